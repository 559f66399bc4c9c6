"""The search for the slip surface: the weakest at the means, or the one with the least reliability index.

Admissibility depends on the random friction angles, so the critical surface is found together with its point of
failure, in one constrained minimisation over the angles and ``u``. On a fixed surface the package's FORM does the work.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError, InputError
from sfem.models.footing.bearing import Bearing, Soil, Surfaces
from sfem.models.footing.mechanism import Ground, Mechanism
from sfem.models.footing.optimiser import least_margin, nearest_failure
from sfem.reliability.budget import OutOfRuns, require_runs
from sfem.reliability.design_points.search import FARTHEST, search

_CLEARANCE = (
    3e-4  # in radians, between a surface and the edge of admissibility; above the optimiser's slack
)
_ANGLE_UNIT = 0.15  # in radians: matters about as much as one standard deviation
_WIDEST = 1000.0  # in breadths
_RADII = (0.0, 4.0, 8.0, 16.0, FARTHEST)
_ALIKE, _FAR_STRONGER = 1.01, 1.6  # ratios of capacities

_Found = TypeVar("_Found")


class Slip(NamedTuple):
    """A surface, its signed index, and the unit normal into failure among the standard normals of that surface alone.

    The index is infinite, and the normal zero, where the outcome is the same as far out as any probability is left.
    """

    mechanism: Mechanism
    beta: float
    alpha: Floats
    slope: float = 1.0  # the length of the margin's gradient at the design point

    @property
    def u(self) -> Floats:
        """The design point; the origin if there is none."""
        return self.beta * self.alpha if np.isfinite(self.beta) else self.alpha

    def mirrored(self) -> "Slip":
        """The same slip to the other side, in ground that is alike on both."""
        return self._replace(mechanism=self.mechanism.mirrored())


def weakest_surfaces(soil: Soil, starts: Sequence[Mechanism]) -> list[Mechanism]:
    """The admissible mechanism with the least capacity at the physical means, and then any others that rival it."""
    found = _from_each(partial(_weakest_surface, soil), starts)
    first, *others = sorted(
        ((soil.capacity(each), each) for each in found), key=lambda pair: pair[0]
    )
    kept = [first]
    for capacity, mechanism in others:
        if _ALIKE * kept[-1][0] < capacity < _FAR_STRONGER * first[0]:
            kept.append((capacity, mechanism))
    return [mechanism for _, mechanism in kept]


def critical_slip(bearing: Bearing, starts: Sequence[Mechanism]) -> Slip:
    """The admissible mechanism with the least signed reliability index."""
    slips = _from_each(partial(_critical_slip, bearing), starts)
    # A stage that fails leaves the last stage's surface, so make sure that none failed for want of runs.
    require_runs(2 * (bearing.soil.dimension(starts[0]) + starts[0].angles.size))
    return min(slips, key=lambda slip: slip.beta)


def fixed_slip(bearing: Bearing, mechanism: Mechanism, start: Floats | None = None) -> Slip:
    """The Hasofer-Lind index of one fixed surface."""
    surface = Surfaces(bearing, [mechanism])
    origin = np.zeros(surface.dimension)
    found = search(surface, 0, origin if start is None else start)
    if found.converged:
        return Slip(mechanism, found.beta, found.alpha, found.slope)
    if np.linalg.norm(found.u) > FARTHEST:
        if surface(origin)[0] <= 0:
            return Slip(mechanism, -np.inf, origin)
        if found.failing is None or np.linalg.norm(found.failing) > FARTHEST:
            return Slip(mechanism, np.inf, origin)
    raise AnalysisError(f"the search for a design point {found.reason}")


def _from_each(find: Callable[[Mechanism], _Found], starts: Sequence[Mechanism]) -> list[_Found]:
    """What is found from those starts that lead anywhere. If none does, the first one's error is raised."""
    found, errors = [], []
    for start in starts:
        try:
            found.append(find(start))
        except OutOfRuns:
            raise
        except (AnalysisError, InputError) as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def _weakest_surface(soil: Soil, start: Mechanism) -> Mechanism:
    if np.isinf(unit := abs(soil.capacity(start)) / 100):
        raise AnalysisError("the first mechanism cannot move")

    def outputs(x: Floats) -> Floats:
        mechanisms = _at(start, x)
        ground = soil.ground(mechanisms, soil.means(mechanisms))
        level = np.arcsinh(np.minimum(mechanisms.capacity(ground) / unit, 1e20))
        return np.column_stack([level, mechanisms.clearances(ground.friction) - _CLEARANCE])

    return _at(start, least_margin(outputs, start.angles / _ANGLE_UNIT)[0])


def _critical_slip(bearing: Bearing, start: Mechanism) -> Slip:
    origin = np.zeros(bearing.soil.dimension(start))
    angles, margin = least_margin(
        partial(_outputs_at, origin, bearing, start), start.angles / _ANGLE_UNIT
    )
    if margin < 1e-3:
        slips = _from_each(partial(fixed_slip, bearing), [start, _at(start, angles)])
        return _nested(bearing, min(slips, key=lambda slip: slip.beta))
    x = np.concatenate([angles, origin])
    with suppress(AnalysisError):
        return _jointly(bearing, start, x)
    # Failure is too far away for one leap. Follow the weakest point of a growing ball until it fails.
    for held, radius in pairwise(_RADII):
        try:
            x, margin = least_margin(partial(_outputs_within, radius, bearing, start), x)
        except AnalysisError as error:
            known = f"the footing holds in all soil within {held:g} standard deviations, and beyond them "
            raise AnalysisError(f"{known if held else ''}{error}") from None
        if margin <= 0:
            with suppress(AnalysisError):
                return _jointly(bearing, start, x)
            return _nested(bearing, fixed_slip(bearing, _at(start, x), x[start.angles.size :]))
    return Slip(_at(start, x), np.inf, origin)


def _jointly(bearing: Bearing, start: Mechanism, x: Floats) -> Slip:
    x = nearest_failure(partial(_outputs, bearing, start), x, len(x) - start.angles.size)
    mechanism, u = _at(start, x), x[start.angles.size :]
    distance = float(np.linalg.norm(u))
    with suppress(
        AnalysisError
    ):  # the search leaves out the weighting by a varying standard deviation
        if 0 < (polished := fixed_slip(bearing, mechanism, u)).beta < np.inf:
            return polished
    return Slip(mechanism, distance, u / distance)


def _nested(bearing: Bearing, first: Slip) -> Slip:
    """Lessen the index by the angles alone, with FORM at each step. It is slower, but serves where the origin fails."""
    start, passed = first.mechanism, [first]

    def outputs(x: Floats) -> Floats:
        slip = fixed_slip(bearing, _at(start, x[0]), passed[-1].u)
        rows = _outputs_at(slip.u, bearing, start, x)
        if rows[0, 1:].min() > -_CLEARANCE and slip.beta < passed[-1].beta:
            passed.append(slip)
        rows[:, 0] = first.slope * (slip.beta + (rows[:, 0] - rows[0, 0]) / slip.slope)
        return rows

    if np.isfinite(first.beta):
        with suppress(AnalysisError):
            least_margin(outputs, start.angles / _ANGLE_UNIT)
    return passed[-1]


def _outputs_at(u: Floats, bearing: Bearing, start: Mechanism, x: Floats) -> Floats:
    return _outputs(bearing, start, np.hstack([x, np.tile(u, (len(x), 1))]))


def _at(start: Mechanism, x: Floats) -> Mechanism:
    mechanism = replace(start, angles=x[..., : start.angles.size] * _ANGLE_UNIT)
    if not np.abs(mechanism.corners).max() < _WIDEST * start.breadth:
        raise AnalysisError("the mechanism grew without bound")
    return mechanism


def _outputs_within(radius: float, bearing: Bearing, start: Mechanism, x: Floats) -> Floats:
    squares = np.square(x[:, start.angles.size :]).sum(axis=1)
    return np.column_stack([_outputs(bearing, start, x), 1 - squares / radius**2])


def _outputs(bearing: Bearing, start: Mechanism, x: Floats) -> Floats:
    """`Outputs` for points that hold the angles and then ``u``. The steps in ``u`` all share the first geometry."""
    count, soil = start.angles.size, bearing.soil
    moved, u = _at(start, x[: count + 1]), x[:, count:]
    scores = soil.scores.moved(moved.lines, u)

    def part(mechanism: Mechanism, rows: slice) -> Floats:
        margins, ground = bearing.margins(mechanism, soil.values(mechanism, scores[rows], u[rows]))
        strengths = _strengths(soil, ground, 10 * bearing.unit / start.breadth)
        columns = margins[:, None], mechanism.clearances(ground.friction) - _CLEARANCE, strengths
        return np.hstack(
            [np.broadcast_to(each, (len(u[rows]), each.shape[-1])) for each in columns]
        )

    first = part(moved, slice(count + 1))
    return (
        first
        if len(x) == len(first)
        else np.vstack([first, part(_at(start, x[0]), slice(count + 1, None))])
    )


def _strengths(soil: Soil, ground: Ground, cohesion_unit: float) -> Floats:
    """Clearances from negative strength. A line that gave out energy would draw the search to endless slip on it."""
    scaled = {"cohesion": ground.cohesion / cohesion_unit, "friction": ground.friction}
    return np.hstack([ground.friction[:, :0], *(scaled[key] for key in soil.may_be_negative)])
