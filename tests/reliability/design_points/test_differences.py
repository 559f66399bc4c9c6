"""The choice of the finite-difference step."""

import numpy as np
import pytest
from hard_problems import black_box
from known_problems import PUBLIC

import sfem

TRUSS = PUBLIC["Truss23_0.12"].limit_state


pytestmark = pytest.mark.usefixtures("one_worker")


@pytest.mark.parametrize("decimals", [4, 5, 6, 7, 9])
def test_the_step_follows_the_noise_of_rounded_output(decimals):
    printed = black_box(lambda u: TRUSS._margins(u).round(decimals), 10)
    first, second = sfem.form(printed), sfem.sorm(printed)
    assert len(first.design_points) == 1 and not first.warnings
    assert first.beta == pytest.approx(sfem.form(TRUSS).beta, abs=10.0 ** max(2 - decimals, -3))
    assert first.model_runs < 1000
    assert second.pf == pytest.approx(sfem.sorm(TRUSS).pf, rel=0.1 if decimals < 6 else 0.03)


def test_the_users_step_is_taken():
    seen = []
    model = black_box(lambda u: seen.append(u.copy()) or 3 - u[:, 0] - 0.05 * u[:, 1] ** 2, 2)
    result = sfem.form(model, difference_step=0.03)
    assert (
        result.beta == pytest.approx(3, abs=1e-4) and result.details["differences"]["step"] == 0.03
    )
    assert any(len(u) == 2 and np.abs(u[0] - u[1]) == pytest.approx([0.03, 0.03]) for u in seen)
    with pytest.raises(sfem.InputError, match="difference_step"):
        sfem.form(model, difference_step=0)
