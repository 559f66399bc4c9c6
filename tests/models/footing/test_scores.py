"""The scores on the slip lines of a footing, with and without readings."""

from pathlib import Path

import numpy as np
import pytest

import sfem
from sfem.fields.correlation import NormalKernel
from sfem.fields.integrals import FieldOnLines, score_covariance
from sfem.fields.kernels import Exponential
from sfem.fields.random_field import RandomField
from sfem.fields.readings import Readings
from sfem.models.footing.mechanism import Mechanism
from sfem.models.footing.problem import Footing
from sfem.models.footing.scores import covariance_and_changes
from sfem.probability.marginals import Normal

KERNEL = sfem.Exponential(scale_of_fluctuation=[8.0, 3.0])
PLACES = np.array([[2.0, 0.4], [2.0, 1.0], [-2.0, 0.5], [-2.0, 1.2]])
FITTED = {"trend": "constant", "dof": 12, "relation_error": 0.1}


def clay(**options):
    field = sfem.RandomField(
        sfem.LogNormal(mean=50, cov=0.3),
        KERNEL,
        data=Readings(PLACES, [35, 38, 60, 55], 0.1, **options),
    )
    return Footing(breadth=2.0, unit_weight=18.0, cohesion=field, load=300.0, blocks=6)


def frictional():
    fields = {
        "c": sfem.RandomField(
            sfem.Normal(mean=20, std=4), KERNEL, data=Readings(PLACES, [15, 17, 22, 25], 1.0)
        ),
        "phi": sfem.RandomField(
            sfem.Normal(mean=25, std=2), KERNEL, data=Readings(PLACES[:1], [26], 0.5)
        ),
    }
    soil = {
        "cohesion": "c",
        "friction": "phi",
        "fields": fields,
        "correlations": {("c", "phi"): -0.5},
    }
    return Footing(breadth=2.0, unit_weight=18.0, load=600.0, blocks=6, **soil)


def test_scores_on_slip_lines_are_the_averages_of_the_conditioned_field():
    footing, s = clay(**FITTED), (np.arange(40) + 0.5) / 40
    lines = Mechanism.like_prandtls(6, 0.0, 2.0).lines
    points = (lines[:, :1] + s[:, None] * (lines[:, 1:] - lines[:, :1])).reshape(-1, 2)
    logarithms = (
        np.log(footing.soil.scores.fields["cohesion"].sample(points, 20_000))
        .reshape(-1, 11, 40)
        .mean(axis=2)
    )
    scores, marginal = footing.soil.scores.normal_map(lines), sfem.LogNormal(mean=50, cov=0.3)
    ours = np.log(
        marginal.from_normal(
            scores(np.random.default_rng(1).standard_normal((20_000, scores.dimension)))
        )
    )
    np.testing.assert_allclose(ours.mean(axis=0), logarithms.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(np.cov(ours.T), np.cov(logarithms.T), atol=4e-3)


@pytest.mark.parametrize("build", [lambda: clay(**FITTED), frictional])
def test_the_search_follows_the_scores_as_the_mechanism_moves(build):
    scores, rng = build().soil.scores, np.random.default_rng(0)
    start = Mechanism.like_prandtls(6, 0.2, 2.0)
    lines = Mechanism(
        start.angles + 1e-4 * np.vstack([np.zeros(11), rng.standard_normal((2, 11))]), 2.0
    ).lines
    u = rng.standard_normal((1, scores.dimension(11)))
    found = scores.moved(lines, u.repeat(3, axis=0)).reshape(3, -1)
    expected = np.vstack([scores.normal_map(moved)(u) for moved in lines])
    np.testing.assert_allclose(found[0], expected[0], atol=0.01)
    np.testing.assert_allclose(
        found[1:] - found[0], expected[1:] - expected[0], atol=0.1 * np.ptp(expected, axis=0).max()
    )


def test_the_footing_slips_towards_the_weak_readings_and_form_agrees_with_sampling():
    footing = clay(**FITTED)
    result = footing.form()
    assert result.design_points[0].name == "slip to the right"
    assert footing.limit_state.components(result.design_points[0].u)[0, 0] == pytest.approx(
        0, abs=1e-3
    )
    assert result.importance.keys() == {
        "cohesion",
        "cohesion.trend",
        "cohesion.scatter",
        "cohesion.relation",
    }
    assert sfem.importance_sampling(footing.limit_state, target_cov=0.02).beta == pytest.approx(
        result.system.beta, abs=0.1
    )
    assert not result.warnings


def test_a_search_that_runs_out_of_runs_gives_no_half_found_surface():
    case = Path(__file__).parents[3] / "cases" / "footing.toml"
    result = sfem.run(case, overrides={"analyses.form.max_runs": 500}, only="form")["form"]
    assert result.beta is None
    assert "max_runs" in result.status


UNIT = Normal(mean=0.0, std=1.0)


FAN = np.array(
    [
        [[0.0, 0.0], [1.0, 1.5]],
        [[0.0, 0.0], [2.5, 1.0]],
        [[1.0, 1.5], [2.5, 1.0]],
        [[0.2, 1.0], [3.0, 0.0]],
    ]
)


def covariance(kernel, lines):
    return score_covariance([FieldOnLines(RandomField(UNIT, kernel), lines)], np.eye(1))


def test_changes_of_the_covariance_agree_with_differences():
    kernel = Exponential(length=(3.0, 1.0))
    triangle = FAN[:3]  # slip lines meet, but never cross
    moves = 1e-4 * np.random.default_rng(0).standard_normal((3, *triangle.shape))
    expected = [
        (covariance(kernel, triangle + move) - covariance(kernel, triangle - move)) / 2
        for move in moves
    ]
    lines = np.array([triangle, *(triangle + moves)])
    found = covariance_and_changes(kernel, NormalKernel(RandomField(UNIT, kernel), UNIT), lines)
    np.testing.assert_allclose(found[1:], expected, atol=2e-7)
