"""The Student-t field that stands for a posterior."""

import numpy as np
import pytest
from scipy import special, stats
from synthetic_sites import Site

from sfem.site.covariance import LayerCovariance, Model
from sfem.site.equivalent import equivalent_field
from sfem.site.fit import fit_soundings
from sfem.site.layer import Layer
from sfem.site.likelihood import Likelihood
from sfem.site.posterior import best_parameters, sample_posterior


@pytest.mark.parametrize(("count", "pf"), [(5, 2.389e-2), (10, 8.158e-3), (30, 2.488e-3)])
def test_independent_values_give_students_distribution(count, pf):
    values, model = np.random.default_rng(count).standard_normal(count), Model(trend="constant")
    plan = np.column_stack([100.0 * np.arange(count) ** 1.1, np.zeros(count)])
    layer = Layer(
        tuple(map(str, range(count))), plan, np.arange(count), np.zeros(count), values, 0.0, (-1, 1)
    )
    found, fixed = (
        Likelihood(layer, model),
        {"horizontal": 1e-3, "noise": 0.0, "offset": 0.0, "regional": 0.0},
    )
    posterior = sample_posterior(
        found, best_parameters(found, fixed)[0], fixed, np.random.default_rng(0)
    )
    field = equivalent_field(LayerCovariance(layer, model, 0.0), posterior)
    limit = special.ndtri(1e-3) * values.std(ddof=1)
    assert stats.t.cdf(limit / (field.std * np.sqrt(1 + 1 / count)), field.dof) == pytest.approx(
        pf, rel=2e-3
    )


def test_with_three_soundings_a_stated_pf_is_not_exceeded():
    site, real = Site(count=3, thickness=4), []
    for seed in range(8):
        found = fit_soundings(soundings := site.soundings(seed), site.between)
        real.append(
            [site.real_pf(soundings, found), site.real_pf(soundings, found, uncertainty=False)]
        )
    ours, by_best_values = np.mean(real, axis=0)
    assert ours < 2e-3 and ours < by_best_values / 2
