"""A small subset simulation (Au and Beck, 2001) that fixes the levels.

It needs neither gradients nor smoothness. Two of its rules are this project's own:

Where there are several limit states, a level has a threshold for each, at the same rank in each
one's margins. So units do not matter, and no limit state is left behind because another falls
faster.

Where one margin hides a mode behind another, a level also holds the points u with ``g(s u) <= 0``,
for a stretch s that falls to one. That takes only the sign of g.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.reliability.budget import OutOfRuns, runs_left
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.scoring import settled
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, generator
from sfem.runtime.parallel import stage

_LEAST_PROBABILITY = 1e-30
_RETRIES = 4  # on a plateau
_NUMBERS = 2**24  # the most in one population
_PLACES = 32  # more components than this are places on a mesh, and not failure modes
_CHAIN_FACTOR = 3.0  # by which the correlation within the chains multiplies a level's variance
_LEVELS_EXPECTED = 8
_LONGEST_STRETCH = 10.0
_HALVINGS = 8  # of the bracket of a stretch


class Level(NamedTuple):
    """One level: the points with any margin at or below its threshold, or with g(stretch u) ≤ 0.

    Each starts a chain of `length` points, with steps of `step`.
    """

    thresholds: Floats
    length: int
    step: float
    stretch: float = 1.0

    @property
    def runs(self) -> float:
        """The approximate number of runs for each point of the level."""
        return 1 - 1 / self.length + (1.5 if self.stretch > 1 else 0.0)

    def holds(self, limit_state: LimitState, points: "Population") -> Bools:
        """Mask (n,) of the points that lie in the level."""
        inside = points.within(self.thresholds)
        if self.stretch > 1:
            inside[~inside] = _fail(limit_state, self.stretch * points.u[~inside])
        return inside


class Population(NamedTuple):
    """Points (n, d), their (n, k) margins, and which of them had no answer."""

    u: Floats
    g: Floats
    missing: Bools

    def only(self, rows: Bools) -> "Population":
        """Select the points of a mask."""
        return Population(self.u[rows], self.g[rows], self.missing[rows])

    def within(self, thresholds: Floats | float) -> Bools:
        """Mask (n,) of the points with any margin at or below its threshold."""
        return np.asarray((self.g <= thresholds).any(axis=1))


@dataclass(frozen=True, eq=False)
class PilotSubset:
    """What a small subset simulation found.

    Attributes
    ----------
    levels
        Those that were passed on the way.
    failures
        The failing points (n, d) of the last level; none if it did not reach the limit.
    pf
        A rough estimate; zero if it did not reach the limit.
    size
        The number of points in a level.
    cut_short
        Whether the cap on the runs ended it.
    """

    levels: tuple[Level, ...]
    failures: Floats
    pf: float
    size: int
    cut_short: bool = False

    @property
    def work(self) -> float:
        """The approximate runs times cov² that subset simulation takes on these levels."""
        return self._variance * (1 + sum(level.runs for level in self.levels))

    @property
    def scatter(self) -> float:
        """The approximate standard deviation of ln `pf`."""
        return math.sqrt(self._variance / self.size)

    @property
    def _variance(self) -> float:
        """The approximate cov² of `pf`, times the number of points in a level."""
        return _CHAIN_FACTOR * (
            sum(level.length - 1 for level in self.levels) + self.size / max(len(self.failures), 1)
        )


def explore(
    limit_state: LimitState, seed: int, samples: int | None = None, *, stretched: bool = False
) -> PilotSubset:
    """Run a pilot subset simulation, until its thresholds reach zero or plainly never will.

    If `stretched`, each level also holds the points u with g(s u) ≤ 0, for an s that falls to one.

    A user's small number of `samples`, or a cap on the runs, makes the levels small too.
    """
    fewest, _, most = SETTINGS.level_samples
    size = max(min(most, (samples or 5 * most) // 5, _NUMBERS // limit_state.dimension), fewest)
    size = int(min(size, max(runs_left() / _LEVELS_EXPECTED, fewest / 4)))
    levels = list[Level]()
    stretch = _LONGEST_STRETCH if stretched else 1.0
    try:
        with stage("exploring"):
            rng = generator(seed, Stream.EXPLORE)
            points, probability = _descend(limit_state, size, levels, stretch, rng)
    except OutOfRuns:
        return PilotSubset(
            tuple(levels), np.empty((0, limit_state.dimension)), 0.0, size, cut_short=True
        )
    failing = points.within(0.0)
    return PilotSubset(tuple(levels), points.u[failing], probability * float(failing.mean()), size)


def misleads(limit_state: LimitState, pilot: PilotSubset, centres: Floats) -> bool:
    """True if subset simulation would probably miss the region of a failing centre (m, d).

    It would if the margin falls much later on the way there than on the way that the pilot took.
    The measure is the fall ``g(0) - g(u / 2)`` of the mode that fails at u. It is also True if
    there are centres but the pilot ended, within its runs, with no failure. It is False if too few
    runs are left to tell.
    """
    if not len(centres) or not pilot.pf:
        return len(centres) > 0 and not pilot.cut_short
    taken = pilot.failures[:: len(pilot.failures) // SETTINGS.side_by_side + 1]
    u = np.vstack([centres[: SETTINGS.most_searches], taken])
    if runs_left() <= 2 * len(u):
        return False
    g = drawn(limit_state, np.vstack([0 * u[:1], u / 2, u])).g
    origin, halfway, there = np.split(g, [1, 1 + len(u)])
    with np.errstate(all="ignore"):
        modes = np.nan_to_num(there / np.abs(origin), nan=np.inf).argmin(axis=1)
        falls = (origin - halfway)[np.arange(len(u)), modes]
    is_centre = np.arange(len(u)) < len(u) - len(taken)
    for mode in np.unique(modes[is_centre]):
        own = falls[is_centre & (modes == mode)]
        of_pilot = falls[~is_centre & (modes == mode)]
        if own.min() <= SETTINGS.late_fall * (np.median(of_pilot) if len(of_pilot) else own.max()):
            return True
    return False


def drawn(limit_state: LimitState, u: Floats) -> Population:
    """Evaluate the failure modes at points (n, d).

    The modes are the components, or on a mesh the least component of each named limit state.

    A point with a NaN margin is marked as missing. Its margins become -inf, or inf if `on_error` is
    "safe".
    """
    parts = list(limit_state.limit_states.values())
    if parts and limit_state.is_series and parts[-1].stop > _PLACES:
        g = limit_state.named_margins(u)[:, -len(parts) :]
    else:
        g = limit_state.components(u)
    return Population(u, *settled(limit_state, g))


def chains(
    limit_state: LimitState,
    seeds: Population,
    level: Level,
    rng: np.random.Generator,
    *,
    adapt: bool = False,
) -> tuple[Population, float, Bools]:
    """Run Markov chains within a level, by conditional sampling (Papaioannou et al., 2015).

    Returns their points, chain after chain and the seeds included; the last step size; and which
    chains met a point with no answer.
    """
    states = [seeds]
    step = level.step
    met = np.zeros(len(seeds.g), dtype=bool)
    for _ in range(level.length - 1):
        last = states[-1]
        # This proposal leaves the standard normal invariant, in any dimension.
        proposed = math.sqrt(1 - step**2) * last.u + step * rng.standard_normal(last.u.shape)
        trial = drawn(limit_state, proposed)
        moves = level.holds(limit_state, trial)
        met |= trial.missing
        u = np.where(moves[:, None], trial.u, last.u)
        g = np.where(moves[:, None], trial.g, last.g)
        states.append(Population(u, g, np.where(moves, trial.missing, last.missing)))
        if adapt:
            step = float(np.clip(step * math.exp(moves.mean() - SETTINGS.acceptance), 1e-3, 1.0))

    # Reorder from step after step to chain after chain.
    stacks = (np.stack(np.broadcast_arrays(*parts), axis=1) for parts in zip(*states, strict=True))
    return Population(*(stack.reshape(-1, *stack.shape[2:]) for stack in stacks)), step, met


def _descend(
    limit_state: LimitState,
    size: int,
    levels: list[Level],
    stretch: float,
    rng: np.random.Generator,
) -> tuple[Population, float]:
    """Append levels to `levels`, and return the points of the last one and its probability.

    Each level has about `size` points. `stretch` is the largest s for which a level may hold the
    points with g(s u) ≤ 0.
    """
    points = drawn(limit_state, rng.standard_normal((size, limit_state.dimension)))
    probability = 1.0
    step = 0.8
    retries = 0
    while probability > _LEAST_PROBABILITY and retries <= _RETRIES and not _hopeless(levels):
        if points.within(0.0).mean() >= SETTINGS.level_probability:
            break
        wanted = SETTINGS.level_probability / (2 if stretch > 1 else 1)
        thresholds = _thresholds(points.g, levels[-1].thresholds if levels else np.inf, wanted)
        stretch, reached = _stretch(limit_state, points, stretch, wanted)
        inside = points.within(thresholds) | reached
        if not inside.any():  # the margin has a plateau, so look for its edge with new points
            points = _renewed(limit_state, points, levels, rng)
            retries = retries + 1
            continue
        if not thresholds.any() and stretch == 1:
            break

        # Grow a chain from each point inside, to fill the new level.
        probability *= float(inside.mean())
        level = Level(thresholds, max(round(size / inside.sum()), 2), step, stretch)
        points, step, _ = chains(limit_state, points.only(inside), level, rng, adapt=True)
        points = points.only(np.arange(len(points.g)) < 2 * size)
        levels.append(level._replace(step=step))
    return points, probability


def _fail(limit_state: LimitState, u: Floats) -> Bools:
    """Mask (n,) of the points that fail. A NaN counts, as it may lie beyond a failure."""
    return ~(limit_state(u) > 0)


def _stretch(
    limit_state: LimitState, points: Population, last: float, wanted: float
) -> tuple[float, Bools]:
    """Bisect for the factor s ≤ `last` at which g(s u) ≤ 0 for about the `wanted` share of points.

    Returns s, and the mask of the points that fail when scaled by it.

    If `last` is 1, or enough points fail as they are, s is 1.
    """
    short = 1.0
    long = last
    surely = points.within(0.0)
    if last == 1 or surely.mean() >= wanted:
        return 1.0, surely
    maybe = np.ones_like(surely)
    for _ in range(_HALVINGS):
        middle = math.sqrt(short * long)
        fails = surely.copy()
        fails[maybe & ~surely] = _fail(limit_state, middle * points.u[maybe & ~surely])
        if abs(fails.mean() - wanted) < wanted / 4:
            break
        if fails.mean() < wanted:
            short = middle
            surely = fails
        else:
            long = middle
            maybe = fails
    return middle, fails


def _thresholds(g: Floats, last: Floats | float, wanted: float) -> Floats:
    """Choose (k,) thresholds in [0, `last`] that keep about the `wanted` share of the points."""
    ordered = np.sort(g, axis=0)

    def at_rank(rank: int) -> Floats:
        thresholds = ordered[rank]
        # On a plateau, take the last value below it.
        tied = (ordered <= thresholds).mean(axis=0) > 0.7
        below = np.where(ordered[: rank + 1] < thresholds, ordered[: rank + 1], 0.0).max(axis=0)
        return np.clip(np.where(tied, below, thresholds), 0.0, last)

    if g.shape[1] > _PLACES:
        # The modes are too many for each to have its rank, so scale each by its first level.
        scales = np.abs(ordered[len(g) // 2]) if np.isscalar(last) else last
        with np.errstate(all="ignore"):
            scaled = np.where(g <= 0, 0.0, np.nan_to_num(g / scales, nan=np.inf))
        return np.nan_to_num(scales * _thresholds(scaled.min(axis=1, keepdims=True), 1.0, wanted))

    # Bisect for the least common rank that keeps enough points.
    low = 0
    high = int(wanted * len(g)) - 1
    while low < high:
        middle = (low + high) // 2
        if (g <= at_rank(middle)).any(axis=1).mean() >= wanted:
            high = middle
        else:
            low = middle + 1
    return at_rank(low)


def _renewed(
    limit_state: LimitState, points: Population, levels: list[Level], rng: np.random.Generator
) -> Population:
    """Draw a new population of the same size in the last level, or from φ if there is no level."""
    if not levels:
        return drawn(limit_state, rng.standard_normal(points.u.shape))
    longer = chains(limit_state, points, levels[-1]._replace(length=3), rng)[0]
    return longer.only(np.arange(len(longer.g)) % 3 == 2)


def _hopeless(levels: list[Level]) -> bool:
    """True if all thresholds have settled above zero, or fall far too slowly to reach it.

    It is False with fewer than 12 levels.
    """
    if len(levels) < 12:
        return False
    earlier = levels[-4].thresholds
    last = levels[-1].thresholds
    return (
        bool(np.all(100 * (earlier - last) <= last))
        and levels[-1].stretch > 0.99 * levels[-4].stretch
    )
