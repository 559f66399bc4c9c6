"""The probability of failure along straight lines, for line sampling and directional sampling."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.scoring import Scores, answered

_ROOT_STEPS, _ROOT_TOLERANCE = 16, 1e-3
_PARTS = 16


@dataclass(frozen=True, eq=False)
class Rays:
    """Lines ``origin + t * direction``, on which t has a known distribution.

    Attributes
    ----------
    origins, directions
        Both (n, d).
    grid
        The rising values of t at which each line is first evaluated.
    tail, inverse_tail
        The probability of exceeding t, and its inverse.
    first
        The (n,) values of t below which failures are not counted.
    """

    origins: Floats
    directions: Floats
    grid: Floats
    tail: Callable[[Floats], Floats]
    inverse_tail: Callable[[Floats], Floats]
    first: Floats

    def at(self, rows: Ints, t: Floats) -> Floats:
        """The points at `t` on the given lines."""
        return self.origins[rows] + t[:, None] * self.directions[rows]


def ray_scores(
    limit_state: LimitState, rays: Rays, weights: Floats, rng: np.random.Generator
) -> Scores:
    """Each line's probability of failure, times its weight."""
    scan = _Scan(limit_state, rays)
    high, rows, points = scan.probabilities(rng)
    low = high.copy()
    if limit_state.on_error == "bracket" and (met := scan.met).any():
        again = replace(
            rays, origins=rays.origins[met], directions=rays.directions[met], first=rays.first[met]
        )
        low[met] -= _Scan(limit_state, again, only_missing=True).probabilities(rng)[0]
    return Scores(
        high * weights, low * weights, int(scan.met.sum()), points, (high * weights)[rows], rows
    )


class _Scan:
    """Finds where lines cross the limit. The grid cuts each line into pieces, the outer two without end.

    With `only_missing`, it measures the points that have no answer in place of those that fail.
    """

    def __init__(self, limit_state: LimitState, rays: Rays, *, only_missing: bool = False) -> None:
        self._limit_state, self._rays, self._only_missing = limit_state, rays, only_missing
        self._rows = np.arange(len(rays.first))
        self.met = np.zeros(len(rays.first), dtype=bool)

    def probabilities(self, rng: np.random.Generator) -> tuple[Floats, Ints, Floats]:
        """The (n,) probabilities; and the lines that fail somewhere, with a point of each, drawn by probability."""
        rays, count = self._rays, len(self._rows)
        g = np.column_stack([self._margins(self._rows, np.full(count, t)) for t in rays.grid])
        fails = g <= 0
        before, after = np.hstack([fails[:, :1], fails]), np.hstack([fails, fails[:, -1:]])
        edges = np.tile(np.hstack([-np.inf, rays.grid, np.inf]), (count, 1))
        roots = edges[:, 1:].copy()
        rows, pieces = np.nonzero((before != after) & (edges[:, 1:] > rays.first[:, None]))
        ends = edges[rows, pieces], edges[rows, pieces + 1], g[rows, pieces - 1], g[rows, pieces]
        roots[rows, pieces] = self._roots(rows, *ends)
        tails, cuts = (rays.tail(np.maximum(t, rays.first[:, None])) for t in (edges, roots))
        masses = np.hstack([before * (tails[:, :-1] - cuts), after * (cuts - tails[:, 1:])])
        failing = np.flatnonzero(masses.sum(axis=1) > 0)
        t = self._drawn(masses[failing], np.hstack([cuts, tails[:, 1:]])[failing], rng)
        correction = self._spot_check(edges, roots, before, after, rng)
        return masses.sum(axis=1) + correction, failing, rays.at(failing, t)

    def _drawn(self, masses: Floats, beyond: Floats, rng: np.random.Generator) -> Floats:
        """On each line a t among its failing stretches, which have these masses and so much probability beyond."""
        rows, totals = np.arange(len(masses)), np.cumsum(masses, axis=1)
        chosen = (totals > rng.random((len(rows), 1)) * totals[:, -1:]).argmax(axis=1)
        tail = beyond[rows, chosen] + masses[rows, chosen] * rng.uniform(
            0.01, 0.99, len(rows)
        )  # clear of the roots
        return self._rays.inverse_tail(np.clip(tail, 1e-300, 1 - 1e-16))

    def _spot_check(
        self, edges: Floats, roots: Floats, before: Bools, after: Bools, rng: np.random.Generator
    ) -> Floats:
        """One random point on each line makes good, on average, whatever lay unseen between the grid's points."""
        rays, rows, count = self._rays, self._rows, roots.shape[1]
        pieces = rng.integers(count, size=len(rows))
        ends, parts = np.array([edges[rows, pieces], edges[rows, pieces + 1]]), np.ones(len(rows))
        # These are cut further, so that the far end is tried as often as the near.
        inner = np.isfinite(ends).all(axis=0)
        steps = (rng.integers(_PARTS, size=inner.sum()) + np.arange(2)[:, None]) / _PARTS
        ends[:, inner], parts[inner] = (
            ends[0, inner] + steps * (ends[1, inner] - ends[0, inner]),
            _PARTS,
        )
        near, far = rays.tail(np.maximum(ends, rays.first))
        beyond = np.clip(far + (near - far) * rng.random(len(rows)), 1e-300, 1 - 1e-16)
        rows, pieces, t = (
            rows[near > far],
            pieces[near > far],
            rays.inverse_tail(beyond[near > far]),
        )
        expected = np.where(t < roots[rows, pieces], before[rows, pieces], after[rows, pieces])
        correction = np.zeros(len(parts))
        correction[rows] = (self._margins(rows, t) <= 0) - 1.0 * expected
        return correction * (near - far) * parts * count

    def _roots(self, rows: Ints, a: Floats, b: Floats, g_a: Floats, g_b: Floats) -> Floats:
        """The crossings within brackets, by false position (Illinois), else bisection."""
        t, active = _between(a, b, g_a, g_b), np.arange(len(rows))
        for step in range(_ROOT_STEPS):
            if not len(active):
                break
            g = self._margins(rows[active], t[active])
            crossed = (g <= 0) != (g_b[active] <= 0)
            a[active] = np.where(crossed, b[active], a[active])
            g_a[active] = np.where(crossed, g_b[active], g_a[active] / (2 if step else 1))
            b[active], g_b[active] = t[active], g
            t[active] = _between(a[active], b[active], g_a[active], g_b[active])
            moved = np.abs(t[active] - b[active])
            settled = (np.abs(b - a)[active] < _ROOT_TOLERANCE) | (
                moved < _ROOT_TOLERANCE / (1 if step else 100)
            )
            active = active[~settled]
        return t

    def _margins(self, rows: Ints, t: Floats) -> Floats:
        g, missing = answered(self._limit_state, self._rays.at(rows, t))
        self.met[rows[missing]] = True
        return np.where(missing, -np.inf, np.inf) if self._only_missing else g


def _between(a: Floats, b: Floats, g_a: Floats, g_b: Floats) -> Floats:
    """Where the chord crosses zero; the middle, if the margins differ so much in size that the chord says little."""
    with np.errstate(all="ignore"):
        fraction = g_a / (g_a - g_b)
    useful = np.isfinite(g_a) & np.isfinite(g_b) & (g_a != 0) & (g_b != 0) & (fraction > 1e-3)
    return a + (b - a) * np.where(useful, fraction, 0.5)
