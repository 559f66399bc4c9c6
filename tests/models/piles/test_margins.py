"""Piles in the continuous field, for any marginal, with and without readings."""

import numpy as np
import pytest
from scipy import special, stats

import sfem
from sfem.fields.integrals import FieldOnLines, score_covariance
from sfem.fields.readings import Readings
from sfem.models.piles.layout import Layer, Pile
from sfem.models.piles.problem import Piles
from sfem.models.soil import conditionings, field_groups

KERNEL = sfem.Exponential(length=[50.0, 0.5])


def pile(field, load, tip_factor=0.0, **more):
    return Piles(
        piles={"shaft": Pile(diameter=1 / np.pi, length=10.0, tip_factor=tip_factor)},
        layers={"clay": Layer(top=0.0, bottom=10.0, cohesion=field)},
        limit_states={"bearing": f"shaft - {load}"},
        **more,
    )


def along_the_chain(transform, load, steps=400):
    """P(∫ T(z) ≤ load) for the Markov process z, by inverting its Laplace transform on a line
    through the saddle.
    """
    z, keep = np.linspace(-7, 7, 225), np.exp(-20 / steps)
    moves = stats.norm.pdf(z, keep * z[:, None], np.sqrt(1 - keep**2)) * (z[1] - z[0])

    def integrand(s):
        factors = np.exp(-np.outer(s, 10 * transform(z) - load) / steps)
        density = stats.norm.pdf(z) * (z[1] - z[0]) * factors
        for _ in range(steps - 1):
            density = density @ moves * factors
        return density.sum(axis=1) / s

    real = np.geomspace(0.5, 40, 20)
    saddle = real[integrand(real).argmin()]
    imaginary = np.linspace(0, 4 * saddle, 41)
    return np.trapezoid(integrand(saddle + 1j * imaginary).real, imaginary) / np.pi


@pytest.mark.parametrize(
    ("marginal", "load", "known"),
    [
        (sfem.Weibull(mean=1.0, cov=0.5227), 4.245, 9.5e-6),
        (sfem.TruncatedNormal(mean=1.0, cov=0.75551, lower=0), 2.665, 9.7e-6),
        (sfem.Weibull(mean=1.0, cov=0.12), 8.25, None),
        (sfem.Uniform(lower=0.0, upper=2.0), 3.3, None),
        (sfem.LogNormal(mean=1.0, cov=1.0), 3.0, None),
    ],
    ids=str,
)
def test_the_samplers_see_the_continuous_field_for_any_marginal(marginal, load, known):
    expected = along_the_chain(marginal.from_normal, load)
    assert expected == pytest.approx(known or expected, rel=0.05)
    result = sfem.importance_sampling(
        pile(sfem.RandomField(marginal, KERNEL), load).limit_state, target_cov=0.01
    )
    assert result.pf == pytest.approx(expected, rel=0.04)


def test_an_exact_reading_leaves_the_average_around_it_uncertain():
    data = Readings([[0.0, 0.25]], [1.0])
    field = sfem.RandomField(
        sfem.Normal(mean=0.0, std=1.0), sfem.Exponential(scale_of_fluctuation=0.5), data=data
    )
    conditioning = conditionings(field_groups({"f": field}, {}, 0.0, 0.0))["f"]
    cell = FieldOnLines(field, np.array([[[0.0, 0.0], [0.0, 0.5]]]), None, conditioning)
    variance = cell.update.variance(score_covariance([cell], np.eye(1))[0])
    assert (cell.update.mean[0], np.sqrt(variance[0])) == pytest.approx(
        (0.632121, 0.409989), abs=1e-4
    )


def soundings(**options):
    """Two soundings beside the pile, in site coordinates; the ground is at 20."""
    levels = 19.75 - 0.5 * np.arange(20)
    points = np.array(
        [[x, y, level] for x, y in ((103.0, 204.0), (95.0, 199.0)) for level in levels]
    )
    values = np.exp(0.25 * np.sin(3 * points[:, 2]) + 0.03 * (15 - points[:, 2]) - 0.1)
    return Readings(points, values, 0.1, line=[[100, 200], [110, 200]], datum=20.0, **options)


@pytest.mark.parametrize(
    "options", [{}, {"height": 0.5, "trend": "linear", "dof": 8, "relation_error": 0.05}], ids=str
)
@pytest.mark.parametrize(
    "marginal", [sfem.LogNormal(mean=1.0, cov=0.3), sfem.Gamma(mean=1.0, cov=0.3)], ids=str
)
def test_a_conditioned_pile_agrees_with_the_field_point_by_point(marginal, options):
    kernel, depths = sfem.SeparableExponential(length=[8.0, 0.5]), (np.arange(200) + 0.5) / 20
    on_a_mesh = sfem.RandomField(marginal, kernel, data=soundings(**options))
    capacity = 10 * on_a_mesh.sample(np.column_stack([0 * depths, -depths]), 20_000).mean(axis=1)
    model = pile(
        sfem.RandomField(marginal, kernel, data=soundings(**options)),
        "P",
        variables={"P": sfem.Normal(mean=7.5, std=0.5)},
    )
    given = special.ndtr((7.5 - capacity) / 0.5)
    result = sfem.importance_sampling(model.limit_state, target_cov=0.01)
    assert result.pf == pytest.approx(
        given.mean(), abs=3.5 * np.hypot(given.std() / 20_000**0.5, 0.01 * result.pf)
    )
    assert model.totals["shaft"] == pytest.approx(capacity.mean(), rel=3e-3)
    first_order = model.form()
    assert first_order.beta == pytest.approx(result.beta, abs=0.3)
    assert model.mcfm(order=1).beta == pytest.approx(first_order.beta, abs=0.005)
    assert ("clay_cohesion.relation" in first_order.importance) == bool(options)
    assert not result.warnings


def test_the_gradient_of_a_conditioned_pile_is_exact():
    data = soundings(trend="linear", dof=8, relation_error=0.1)
    model = pile(
        sfem.RandomField(sfem.Gamma(mean=1.0, cov=0.3), KERNEL, data=data), 7, tip_factor=9.0
    ).limit_state
    u, step = (
        np.random.default_rng(3).standard_normal(model.dimension),
        1e-3 * np.eye(model.dimension),
    )
    np.testing.assert_allclose(
        model.gradient(u)[1][0], (model(u + step) - model(u - step)) / 2e-3, atol=1e-4
    )


def test_soundings_need_the_level_of_the_ground():
    data = Readings([[0.0, 0.0, 5.0]], [1.0], line=[[0, 0], [1, 0]])
    with pytest.raises(sfem.InputError, match=r"data\.datum: is missing"):
        pile(sfem.RandomField(sfem.LogNormal(mean=1.0, cov=0.3), KERNEL, data=data), 5)
