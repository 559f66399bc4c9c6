import numpy as np
import pytest
from hard_problems import tail
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from sfem.reliability.results import DesignPoint
from sfem.reliability.systems import series_system


def points(betas, alphas):
    return [
        DesignPoint(beta=beta, u=beta * alpha, alpha=alpha)
        for beta, alpha in zip(betas, alphas, strict=True)
    ]


@pytest.mark.parametrize("count", [1, 2, 5, 30])
@pytest.mark.parametrize("rho", [0.0, 0.5, 0.95])
@pytest.mark.parametrize("beta", [-1.0, 2.0, 9.0])
def test_equally_correlated_margins_against_one_integral(count, rho, beta):
    betas = beta + np.linspace(0, 0.3, count)
    alphas = np.column_stack([np.full(count, rho**0.5), (1 - rho) ** 0.5 * np.eye(count)])
    common = np.linspace(-10, 16, 5201)
    safe = special.log_ndtr((betas - rho**0.5 * common[:, None]) / (1 - rho) ** 0.5).sum(axis=1)
    exact = integrate.trapezoid(-np.expm1(safe) * stats.norm.pdf(common), common)
    system = series_system(points(betas, alphas))
    assert system.pf == pytest.approx(exact, rel={30: 5e-3, 5: 3e-4}.get(count, 1e-8), abs=0)
    assert system.pf_bounds[0] * (1 - 1e-8) <= exact <= system.pf_bounds[1] * (1 + 1e-8)


def test_more_planes_than_variables():
    angles = np.arange(8) * np.pi / 4
    octagon = series_system(
        points(np.full(8, 3.0), np.column_stack([np.cos(angles), np.sin(angles)]))
    )
    exact = (
        integrate.quad(lambda angle: np.exp(-4.5 / np.cos(angle) ** 2), 0, np.pi / 8)[0] * 8 / np.pi
    )
    assert octagon.pf == pytest.approx(exact, rel=1e-3)


def test_equal_and_opposite_planes():
    one = np.ones(1)
    assert series_system(points([3.0, 3.0, 3.5], [one, one, one])).pf == pytest.approx(
        tail(3), rel=1e-3
    )
    assert series_system(points([3.0, 2.0], [one, -one])).pf == pytest.approx(tail(3) + tail(2))


@given(st.integers(0, 1000), st.integers(2, 7), st.integers(1, 5))
def test_any_system_against_counting(seed, count, size):
    rng = np.random.default_rng(seed)
    betas, alphas = rng.uniform(-0.5, 2.5, count), rng.standard_normal((count, size))
    alphas /= np.linalg.norm(alphas, axis=1, keepdims=True)
    counted = (rng.standard_normal((40_000, size)) @ alphas.T > betas).any(axis=1).mean()
    assert series_system(points(betas, alphas)).pf == pytest.approx(counted, abs=0.011)
