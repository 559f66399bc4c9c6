"""Problems that break reliability methods, each with its exact probability."""

from functools import cache

import numpy as np
from known_problems import standard
from scipy import integrate, stats

from sfem.models.formula import Formula
from sfem.models.function import Function
from sfem.probability.marginals import Gumbel, Normal, Weibull
from sfem.reliability.limit_state import LimitState

tail = stats.norm.sf


def assert_near(result, pf, error=0.0, answered=True):
    """Within 3.5 standard errors, and within a factor of 1.6 however large those are said to be."""
    assert result.answered == answered
    assert abs(result.pf - pf) < 3.5 * np.hypot(result.cov * result.pf, error)
    assert 1 / 1.6 < result.pf / pf < 1.6


class Quadratic(LimitState):
    """Components ``offsets - u @ slopes.T``, plus a common ``u**2 @ bends / 2``."""

    def __init__(self, offsets, slopes, bends=0.0):
        self.offsets, self.slopes, self.dimension = offsets, slopes, slopes.shape[1]
        self.bends = np.broadcast_to(bends, self.dimension)
        self.inputs = {"first": slice(0, 1), "field": slice(1, self.dimension)}

    def _components(self, u):
        return self.offsets - u @ self.slopes.T + (u**2 @ self.bends)[:, None] / 2

    def _gradient(self, u, component):
        margins = self._components(u)
        chosen = margins.argmin(axis=1) if component is None else np.full(len(u), component)
        return margins[np.arange(len(u)), chosen], u * self.bends - self.slopes[chosen]


def black_box(function, count, **options):
    """A vectorised function of (n, count) standard normals, with no gradient and no components."""
    return Function(function, [Normal(mean=0.0, std=1.0)] * count, vectorized=True, **options)


def total(first, last, term="x{}"):
    return "(" + " + ".join(term.format(i) for i in range(first, last + 1)) + ")"


def expected(function, distribution=stats.norm):
    return integrate.quad(
        lambda x: function(x) * distribution.pdf(x), *distribution.interval(1 - 1e-15), limit=300
    )[0]


def _islands():
    centres, radii = np.array([[3.0, 1.5], [-2.5, 2.5], [-0.5, -3.6]]), np.array([0.4, 0.5, 0.6])
    pf = stats.ncx2.cdf(radii**2, 2, (centres**2).sum(axis=1)).sum()
    return black_box(
        lambda u: (np.linalg.norm(u[:, None] - centres, axis=2) - radii).min(axis=1), 2
    ), pf


def _noisy():
    def margin(u):
        return 3.5 - u.sum(axis=1) / 2 + 0.2 * np.sin(1e7 * u[:, 0] + 3e6 * u[:, 1])

    pf = tail(3.5 + 0.2 * np.sin(np.linspace(0, 2 * np.pi, 200, endpoint=False))).mean()
    return black_box(margin, 4), pf


def _tail_of(marginal, side):
    limit = float(marginal.from_normal(np.array(10.0 * side)))
    return Formula(f"{side} * ({limit!r} - x)", {"x": marginal}), tail(10)


_MAKERS = {
    "islands": _islands,
    "noisy": _noisy,
    "gumbel": lambda: _tail_of(Gumbel(mean=10.0, cov=0.3), 1),
    "weibull": lambda: _tail_of(Weibull(mean=10.0, cov=0.3), -1),
    # The slope at the origin leads to the far region; the near one shows only when it is almost
    # reached.
    "decoy": lambda: (
        black_box(lambda u: np.minimum(5 - u[:, 0], 40 * (3.8 - u[:, 1])), 10),
        tail(5) + tail(3.8) - tail(5) * tail(3.8),
    ),
    "decoy in 100": lambda: (
        black_box(
            lambda u: np.minimum(
                4.5 - u[:, :50].sum(1) / 50**0.5, 40 * (4 - u[:, 50:].sum(1) / 50**0.5)
            ),
            100,
        ),
        tail(4.5) + tail(4) - tail(4.5) * tail(4),
    ),
    "hidden island": lambda: (
        black_box(
            lambda u: np.where(np.hypot(u[:, 0] + 2.4, u[:, 1] - 1.8) < 0.3, -1.0, 3.2 - u[:, 0]), 2
        ),
        tail(3.2) + stats.ncx2.cdf(0.09, 2, 9),
    ),
    "yes or no": lambda: (
        black_box(lambda u: np.where(u.sum(axis=1) > 4 * 3**0.5, -1.0, 1.0), 3),
        tail(4),
    ),
    "stairs": lambda: (
        black_box(lambda u: np.floor(4.5 - u.sum(axis=1) / 5**0.5) + 0.5, 5),
        tail(4.5),
    ),
    "plateau": lambda: (standard("where(x1 + x2 < 3, 2, 5 - x1 - x2)", 2), tail(5 / 2**0.5)),
    "ring": lambda: (standard("25 - x1**2 - x2**2", 2), stats.chi2.sf(25, 2)),
    "shell in 20": lambda: (standard(f"60 - {total(1, 20, 'x{}**2')}", 20), stats.chi2.sf(60, 20)),
    "ball in 10": lambda: (standard(f"{total(1, 10, 'x{}**2')} - 1", 10), stats.chi2.cdf(1, 10)),
    "corner of 5": lambda: (
        standard("max(1.5 - x1, 1.5 - x2, 1.5 - x3, 1.5 - x4, 1.5 - x5)", 5),
        tail(1.5) ** 5,
    ),
    "slab": lambda: (standard("abs(x1 - 3) - 0.02", 3), tail(2.98) - tail(3.02)),
    "any of 50": lambda: (
        black_box(lambda u: 4.2 - u.max(axis=1), 50),
        -np.expm1(50 * np.log1p(-tail(4.2))),
    ),
    "200 components": lambda: (
        black_box(lambda u: 4.5 - u, 200),
        -np.expm1(200 * np.log1p(-tail(4.5))),
    ),
    "two sides in 100": lambda: (standard(f"40 - abs{total(1, 100)}", 100), 2 * tail(4)),
    "plane in 1000": lambda: (
        black_box(lambda u: 3.5 - u.sum(axis=1) / 1000**0.5, 1000),
        tail(3.5),
    ),
    "concave in 30": lambda: (
        standard(f"6 - x1 - 0.05 * {total(2, 30, 'x{}**2')}", 30),
        expected(lambda q: tail(6 - 0.05 * q), stats.chi2(29)),
    ),
    "waves": lambda: (
        standard("4 - x2 + sin(5 * x1)", 2),
        expected(lambda x: tail(4 + np.sin(5 * x))),
    ),
    "product": lambda: (standard("8 - x1 * x2", 2), 2 * expected(lambda x: tail(8 / max(x, 1e-9)))),
    "beta 15": lambda: (standard("15 - (x1 + x2 + x3 + x4) / 2", 4), tail(15)),
}
NAMES = tuple(_MAKERS)


@cache
def hard(name):
    """The limit state and its probability."""
    return _MAKERS[name]()
