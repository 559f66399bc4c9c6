from itertools import pairwise

import numpy as np
import pytest
from known_problems import standard

from sfem.reliability.limit_state import LimitState
from sfem.reliability.moments import moments
from sfem.reliability.streams import normals


class Places(LimitState):
    """Three places far from zero, the last of which has no answer for large ``u``."""

    dimension, batch_size = 2, 70

    def _components(self, u):
        return 1e9 + np.column_stack(
            [u[:, 0], 2 * u[:, 1], np.where(u[:, 0] < 2, u.sum(axis=1), np.nan)]
        )

    def _responses(self, u):
        return {"sag": (self._components(u).max(axis=1), self._components(u))}


def test_moments_are_those_of_the_samples_that_have_an_answer():
    result, table = (
        moments(Places(), samples=1000, seed=2),
        Places().components(normals(2, 0, 1000, 2)),
    )
    table = table[~np.isnan(table).any(axis=1)]
    sag, std = result.responses["sag"], table.max(axis=1).std(ddof=1)
    assert sag.mean == pytest.approx(table.max(axis=1).mean(), abs=1e-5)
    assert (sag.std, sag.standard_error) == pytest.approx((std, std / len(table) ** 0.5))
    assert result.places["sag"][1] == pytest.approx(table.std(axis=0, ddof=1))
    assert result.model_runs == 1000
    assert result.warnings[0].startswith(f"{1000 - len(table)} of 1,000 samples")


def test_a_formula_gives_the_moments_of_its_margin():
    found = moments(standard("3 + x1 * x2", 2)).responses["g"]
    assert found.mean == pytest.approx(3, abs=3.5 * found.standard_error)
    assert found.std == pytest.approx(1, rel=0.05)


def test_no_answers_give_no_moments():
    result = moments(standard("sqrt(-1 - x1**2)", 1), samples=10)
    assert not result.answered
    assert not result.responses


@pytest.mark.parametrize("width", [1, 7, 40_000])
def test_rows_do_not_depend_on_how_they_are_cut(width):
    count = 100_000 // width + 3
    cuts = [0, 1, count // 2, count]
    pieces = [normals(5, start, end - start, width) for start, end in pairwise(cuts)]
    assert np.array_equal(np.vstack(pieces), normals(5, 0, count, width))
    assert len(np.unique(np.vstack(pieces))) == count * width
