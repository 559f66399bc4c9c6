"""Fields carried over to other points."""

import numpy as np
import pytest
from fields.field_points import STANDARD, at, cloud, exact, grid, moments

import sfem
from sfem.fields import vecchia
from sfem.fields.inputs import RandomInputs
from sfem.fields.random_field import RandomField
from sfem.fields.readings import Readings


def refined_covariance(inputs, coarse):
    """Of the coarse scores and then the fine ones."""
    u = np.vstack([np.zeros(inputs.dimension), np.eye(inputs.dimension)])
    scores = np.hstack(
        [*coarse.scores(u[:, : coarse.dimension]).values(), *inputs.scores(u).values()]
    )
    return scores[0], (scores[1:] - scores[0]).T @ (scores[1:] - scores[0])


@pytest.mark.parametrize(("large", "tolerance"), [(False, 1e-5), (True, 0.02)])
@pytest.mark.parametrize("with_data", [False, True])
def test_a_refined_field_is_the_same_field(with_data, large, tolerance, monkeypatch):
    if large:
        monkeypatch.setattr(vecchia, "_HEAD", 64)
    coarse, fine = grid(8, 8), grid(24, 24)  # every coarse point is a fine one too
    data = Readings(
        cloud(5, 2).points, np.linspace(-1, 1, 5), 0.1, trend="linear", relation_error=0.3
    )
    field = RandomField(
        STANDARD, sfem.Exponential(length=[0.6, 0.3]), data=data if with_data else None
    )
    inputs = RandomInputs({}, {"f": field}, None, {"f": coarse})
    found = refined_covariance(inputs.refined({"f": fine}), inputs)
    expected = moments(
        RandomInputs({}, {"f": field}, None, {"f": at(*coarse.points, *fine.points)})
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance)


def test_refined_fields_stay_correlated_through_two_refinements():
    kernel, fine = sfem.Exponential(length=0.2), grid(6, 6)
    fields = dict.fromkeys("ab", RandomField(STANDARD, kernel))
    inputs = RandomInputs({}, fields, {("a", "b"): -0.5}, dict.fromkeys("ab", grid(2, 2)))
    twice = inputs.refined(dict.fromkeys("ab", grid(3, 3))).refined(dict.fromkeys("ab", fine))
    np.testing.assert_allclose(
        moments(twice)[1], np.kron([[1, -0.5], [-0.5, 1]], exact(kernel, fine)), atol=1e-5
    )


@pytest.mark.parametrize("expansion", ["gaussian", "non_gaussian"])
def test_a_truncated_field_is_refined_with_no_new_variables(expansion):
    field = RandomField(
        sfem.LogNormal(mean="2 + x", cov=0.3),
        sfem.Gaussian(length=0.5),
        modes=3,
        expansion=expansion,
    )
    coarse, fine = (
        RandomInputs({"load": STANDARD}, {"f": field}, None, {"f": grid(count)})
        for count in (30, 77)
    )
    refined, u = coarse.refined({"f": grid(77)}), np.random.default_rng(0).standard_normal((4, 4))
    assert refined.dimension == 4
    for name, values in fine.values(u).items():
        np.testing.assert_allclose(refined.values(u)[name], values, rtol=5e-3)
