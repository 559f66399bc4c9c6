"""Every distribution by its native parameters, beside the same one from scipy."""

import pickle

import numpy as np
import pytest
from scipy import stats

from sfem.probability import marginals as m

NATIVE = [
    (m.LogNormal, {"log_mean": 1, "log_std": 0.4}, {"lower": 2}, stats.lognorm(0.4, 2, np.e)),
    (m.Gumbel, {"location": 3, "scale": 2}, {}, stats.gumbel_r(3, 2)),
    (m.GumbelMin, {"location": -3, "scale": 2}, {}, stats.gumbel_l(-3, 2)),
    (m.Weibull, {"shape": 2.5, "scale": 4}, {}, stats.weibull_min(2.5, 0, 4)),
    (m.Frechet, {"shape": 5, "scale": 4}, {"lower": 1}, stats.invweibull(5, 1, 4)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": 0.2}, stats.genextreme(-0.2, 3, 2)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": -0.3}, stats.genextreme(0.3, 3, 2)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": 0.005}, stats.genextreme(-0.005, 3, 2)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": 0}, stats.gumbel_r(3, 2)),
    (m.Gamma, {"shape": 3, "scale": 2}, {}, stats.gamma(3, 0, 2)),
    (m.ShiftedExponential, {"rate": 4}, {}, stats.expon(0, 0.25)),
    (m.Beta, {"alpha": 2, "beta": 5}, {"lower": 0, "upper": 3}, stats.beta(2, 5, 0, 3)),
    (m.Student, {"location": 3, "scale": 2}, {"dof": 5}, stats.t(5, 3, 2)),
    (
        m.TruncatedNormal,
        {"parent_mean": 1, "parent_std": 2},
        {"lower": 0},
        stats.truncnorm(-0.5, np.inf, 1, 2),
    ),
    (m.Triangular, {"mode": 1}, {"lower": 0, "upper": 4}, stats.triang(0.25, 0, 4)),
    (m.Triangular, {"mode": 0}, {"lower": 0, "upper": 4}, stats.triang(0, 0, 4)),
    (m.Triangular, {"mode": 4}, {"lower": 0, "upper": 4}, stats.triang(1, 0, 4)),
    (m.Uniform, {"lower": 1, "upper": 4}, {}, stats.uniform(1, 3)),
    (m.Normal, {"mean": 1, "std": 4}, {}, stats.norm(1, 4)),
]
for_every_native = pytest.mark.parametrize(("kind", "native", "shared", "exact"), NATIVE)
Z = np.linspace(-4.5, 4.5, 19) + 0.0123


def assert_is_a_map(marginal, z=Z):
    rise = (marginal.from_normal(z + 1e-5) - marginal.from_normal(z - 1e-5)) / 2e-5
    np.testing.assert_allclose(marginal.slope(z), rise, rtol=1e-4)
    np.testing.assert_allclose(marginal.to_normal(marginal.from_normal(z)), z, atol=1e-7)
    far = np.linspace(-25, 25, 101)
    assert np.all(np.diff(marginal.from_normal(far)) >= -1e-12)
    assert (
        np.isfinite(marginal.from_normal(2 * far)).all()
        and not np.isnan(marginal.slope(2 * far)).any()
    )
    assert pickle.loads(pickle.dumps(marginal)).from_normal(0.3) == marginal.from_normal(0.3)
