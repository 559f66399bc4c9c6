"""The probability of failure along straight lines, for line sampling and directional sampling."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.scoring import Scores, answered

_ROOT_STEPS = 16
_ROOT_TOLERANCE = 1e-3
_PARTS = 16  # into which a piece of a line is cut for the spot check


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
    met = scan.met
    if limit_state.on_error == "bracket" and met.any():
        # Take off the probability of the stretches that have no answer.
        again = replace(
            rays, origins=rays.origins[met], directions=rays.directions[met], first=rays.first[met]
        )
        low[met] -= _Scan(limit_state, again, only_missing=True).probabilities(rng)[0]
    return Scores(
        high * weights, low * weights, int(scan.met.sum()), points, (high * weights)[rows], rows
    )


class _Scan:
    """Finds where lines cross g = 0. The grid cuts each line into pieces, the outer two unbounded.

    With `only_missing`, it measures the points that have no answer in place of those that fail.
    `met` marks the lines that met such a point.
    """

    def __init__(self, limit_state: LimitState, rays: Rays, *, only_missing: bool = False) -> None:
        self._limit_state = limit_state
        self._rays = rays
        self._only_missing = only_missing
        self._rows = np.arange(len(rays.first))
        self.met = np.zeros(len(rays.first), dtype=bool)

    def probabilities(self, rng: np.random.Generator) -> tuple[Floats, Ints, Floats]:
        """Integrate along each line.

        Returns the (n,) probabilities, the rows of the lines that fail somewhere, and a failing
        point of each of those, drawn by probability.

        The probabilities include a random correction for crossings between the grid's points, so
        one may be negative.
        """
        rays = self._rays
        count = len(self._rows)

        # Find whether each piece fails at its start and at its end.
        g = np.column_stack([self._margins(self._rows, np.full(count, t)) for t in rays.grid])
        fails = g <= 0
        before = np.hstack([fails[:, :1], fails])
        after = np.hstack([fails, fails[:, -1:]])

        # Locate the root in each piece whose ends differ.
        edges = np.tile(np.hstack([-np.inf, rays.grid, np.inf]), (count, 1))
        roots = edges[:, 1:].copy()
        rows, pieces = np.nonzero((before != after) & (edges[:, 1:] > rays.first[:, None]))
        ends = edges[rows, pieces], edges[rows, pieces + 1], g[rows, pieces - 1], g[rows, pieces]
        roots[rows, pieces] = self._roots(rows, *ends)

        # The probability of the failing stretches, before and after each root.
        tails = rays.tail(np.maximum(edges, rays.first[:, None]))
        cuts = rays.tail(np.maximum(roots, rays.first[:, None]))
        masses = np.hstack([before * (tails[:, :-1] - cuts), after * (cuts - tails[:, 1:])])
        failing = np.flatnonzero(masses.sum(axis=1) > 0)
        t = self._drawn(masses[failing], np.hstack([cuts, tails[:, 1:]])[failing], rng)
        correction = self._spot_check(edges, roots, before, after, rng)
        return masses.sum(axis=1) + correction, failing, rays.at(failing, t)

    def _drawn(self, masses: Floats, beyond: Floats, rng: np.random.Generator) -> Floats:
        """Draw a failing position t on each line, by probability.

        `masses` holds the probability of each failing interval, and `beyond` that of exceeding its
        far end.
        """
        rows = np.arange(len(masses))
        totals = np.cumsum(masses, axis=1)
        chosen = (totals > rng.random((len(rows), 1)) * totals[:, -1:]).argmax(axis=1)
        fractions = rng.uniform(0.01, 0.99, len(rows))  # clear of the roots
        tail = beyond[rows, chosen] + masses[rows, chosen] * fractions
        return self._rays.inverse_tail(np.clip(tail, 1e-300, 1 - 1e-16))

    def _spot_check(
        self, edges: Floats, roots: Floats, before: Bools, after: Bools, rng: np.random.Generator
    ) -> Floats:
        """The (n,) unbiased corrections for whatever lies unseen between the grid's points.

        Each comes from one random point on its line.

        `edges` bound the grid's intervals, and `roots` are the crossings of g = 0 in them. `before`
        and `after` say whether an interval fails on either side of its root.
        """
        rays = self._rays
        rows = self._rows
        count = roots.shape[1]
        pieces = rng.integers(count, size=len(rows))
        ends = np.array([edges[rows, pieces], edges[rows, pieces + 1]])
        parts = np.ones(len(rows))

        # Bounded pieces are cut further, so that the far end is tried as often as the near.
        inner = np.isfinite(ends).all(axis=0)
        steps = (rng.integers(_PARTS, size=inner.sum()) + np.arange(2)[:, None]) / _PARTS
        ends[:, inner] = ends[0, inner] + steps * (ends[1, inner] - ends[0, inner])
        parts[inner] = _PARTS

        # Draw a point in the part by probability, and compare it with what the scan assumed.
        near, far = rays.tail(np.maximum(ends, rays.first))
        beyond = np.clip(far + (near - far) * rng.random(len(rows)), 1e-300, 1 - 1e-16)
        rows = rows[near > far]
        pieces = pieces[near > far]
        t = rays.inverse_tail(beyond[near > far])
        expected = np.where(t < roots[rows, pieces], before[rows, pieces], after[rows, pieces])
        correction = np.zeros(len(parts))
        correction[rows] = (self._margins(rows, t) <= 0) - 1.0 * expected
        return correction * (near - far) * parts * count

    def _roots(self, rows: Ints, a: Floats, b: Floats, g_a: Floats, g_b: Floats) -> Floats:
        """Find the roots in the brackets [a, b] by false position (Illinois) or bisection."""
        t = _between(a, b, g_a, g_b)
        active = np.arange(len(rows))
        for step in range(_ROOT_STEPS):
            if not len(active):
                break
            g = self._margins(rows[active], t[active])
            crossed = (g <= 0) != (g_b[active] <= 0)
            a[active] = np.where(crossed, b[active], a[active])
            g_a[active] = np.where(crossed, g_b[active], g_a[active] / (2 if step else 1))
            b[active] = t[active]
            g_b[active] = g
            t[active] = _between(a[active], b[active], g_a[active], g_b[active])
            moved = np.abs(t[active] - b[active])
            settled = (np.abs(b - a)[active] < _ROOT_TOLERANCE) | (
                moved < _ROOT_TOLERANCE / (1 if step else 100)
            )
            active = active[~settled]
        return t

    def _margins(self, rows: Ints, t: Floats) -> Floats:
        """The margins at `t` on the given lines. Lines that meet a NaN are marked in `met`."""
        g, missing = answered(self._limit_state, self._rays.at(rows, t))
        self.met[rows[missing]] = True
        return np.where(missing, -np.inf, np.inf) if self._only_missing else g


def _between(a: Floats, b: Floats, g_a: Floats, g_b: Floats) -> Floats:
    """The root of the chord; or the midpoint, if the margins differ too much in size."""
    with np.errstate(all="ignore"):
        fraction = g_a / (g_a - g_b)
    useful = np.isfinite(g_a) & np.isfinite(g_b) & (g_a != 0) & (g_b != 0) & (fraction > 1e-3)
    return a + (b - a) * np.where(useful, fraction, 0.5)
