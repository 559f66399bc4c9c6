"""The search for the slip surface that is weakest at the means, or has the least index β.

Admissibility depends on the random friction angles. So the critical surface is found together with
its design point, in one constrained minimisation over the angles and ``u``. On a fixed surface the
package's FORM finds the design point.

The optimiser's unknowns x are the mechanism's angles in units of `_ANGLE_UNIT`, and then ``u``.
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

_CLEARANCE = 3e-4
"""The radians kept from the limit of admissibility. It exceeds the optimiser's slack."""
_ANGLE_UNIT = 0.15
"""The change in an angle, in radians, that matters about as much as one standard deviation."""
_WIDEST = 1000.0
"""The greatest extent of a mechanism, in breadths of the footing."""
_RADII = (0.0, 4.0, 8.0, 16.0, FARTHEST)
"""The radii in standard normal space within which failure is sought in turn."""
# A further mechanism is kept if its capacity is more than _ALIKE times that of the last one kept,
# and less than _FAR_STRONGER times the least.
_ALIKE = 1.01
_FAR_STRONGER = 1.6

_Found = TypeVar("_Found")


class Slip(NamedTuple):
    """A slip surface with its signed reliability index β and its unit normal α into failure.

    α is in the standard normal space of that surface alone. If the footing holds, or fails, as far
    out as any probability is left, β is infinite and α is zero.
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
        """Return the same slip to the other side, for ground that is symmetric."""
        return self._replace(mechanism=self.mechanism.mirrored())


def weakest_surfaces(soil: Soil, starts: Sequence[Mechanism]) -> list[Mechanism]:
    """Return the admissible mechanisms that are locally weakest at the physical means.

    The weakest comes first. One whose capacity is within 1% of the last one kept, or at least 1.6
    times the least, is left out.
    """
    found = _from_every_start(partial(_weakest_surface, soil), starts)
    first, *others = sorted(
        ((soil.capacity(mechanism), mechanism) for mechanism in found), key=lambda pair: pair[0]
    )
    kept = [first]
    for capacity, mechanism in others:
        if _ALIKE * kept[-1][0] < capacity < _FAR_STRONGER * first[0]:
            kept.append((capacity, mechanism))
    return [mechanism for _, mechanism in kept]


def critical_slip(bearing: Bearing, starts: Sequence[Mechanism]) -> Slip:
    """Return the admissible slip surface with the least signed reliability index."""
    slips = _from_every_start(partial(_critical_slip, bearing), starts)
    # A stage that fails falls back on the previous surface, so check that the runs did not run out.
    require_runs(2 * (bearing.soil.dimension(starts[0]) + starts[0].angles.size))
    return min(slips, key=lambda slip: slip.beta)


def fixed_slip(bearing: Bearing, mechanism: Mechanism, start: Floats | None = None) -> Slip:
    """Find the Hasofer-Lind index of one fixed surface by FORM, from the ``u`` in `start`.

    β is +∞ or −∞ if the footing holds, or fails, out to the radius `FARTHEST`. Any other search
    that does not converge raises `AnalysisError`.
    """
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


def _from_every_start(
    find: Callable[[Mechanism], _Found], starts: Sequence[Mechanism]
) -> list[_Found]:
    """Run `find` from each start, and return the results of those that succeed.

    If none succeeds, the first error is raised.
    """
    found = []
    errors = []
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
    """Minimise the capacity at the physical means over the angles, from one start."""
    unit = abs(soil.capacity(start)) / 100
    if np.isinf(unit):
        raise AnalysisError("the first mechanism cannot move")

    def outputs(x: Floats) -> Floats:
        mechanisms = _mechanism_at(start, x)
        ground = soil.ground(mechanisms, soil.means(mechanisms))
        level = np.arcsinh(np.minimum(mechanisms.capacity(ground) / unit, 1e20))
        return np.column_stack([level, mechanisms.clearances(ground.friction) - _CLEARANCE])

    return _mechanism_at(start, least_margin(outputs, start.angles / _ANGLE_UNIT)[0])


def _critical_slip(bearing: Bearing, start: Mechanism) -> Slip:
    """Minimise the reliability index over the angles, from one start.

    The slip's β is infinite if no failure is found within the radius `FARTHEST`.
    """
    # Find the weakest surface at u = 0. If that fails, or nearly so, use the nested search.
    origin = np.zeros(bearing.soil.dimension(start))
    angles, margin = least_margin(
        partial(_outputs_at, origin, bearing, start), start.angles / _ANGLE_UNIT
    )
    if margin < 1e-3:
        slips = _from_every_start(
            partial(fixed_slip, bearing), [start, _mechanism_at(start, angles)]
        )
        return _nested_search(bearing, min(slips, key=lambda slip: slip.beta))
    # Otherwise go straight for the design point.
    x = np.concatenate([angles, origin])
    with suppress(AnalysisError):
        return _joint_search(bearing, start, x)
    # Failure is too far away for that. Follow the weakest point of a growing ball until it fails.
    for safe_radius, radius in pairwise(_RADII):
        try:
            x, margin = least_margin(partial(_outputs_within, radius, bearing, start), x)
        except AnalysisError as error:
            known = f"the footing holds in all soil within {safe_radius:g} standard deviations"
            prefix = f"{known}, and beyond them " if safe_radius else ""
            raise AnalysisError(f"{prefix}{error}") from None
        if margin <= 0:
            with suppress(AnalysisError):
                return _joint_search(bearing, start, x)
            return _nested_search(
                bearing, fixed_slip(bearing, _mechanism_at(start, x), x[start.angles.size :])
            )
    return Slip(_mechanism_at(start, x), np.inf, origin)


def _joint_search(bearing: Bearing, start: Mechanism, x: Floats) -> Slip:
    """Minimise |u| at failure over the angles and ``u`` together, starting from x.

    x holds the scaled angles and then ``u``. `start` gives the mechanism's breadth and side. The
    surface found is returned with β refined by FORM, or with β = |u| if that fails.
    """
    x = nearest_failure(partial(_outputs, bearing, start), x, len(x) - start.angles.size)
    mechanism = _mechanism_at(start, x)
    u = x[start.angles.size :]
    distance = float(np.linalg.norm(u))
    # The search used unweighted averages, so refine the design point with the exact ones.
    with suppress(AnalysisError):
        refined = fixed_slip(bearing, mechanism, u)
        if 0 < refined.beta < np.inf:
            return refined
    return Slip(mechanism, distance, u / distance)


def _nested_search(bearing: Bearing, first: Slip) -> Slip:
    """Minimise β over the angles alone, with FORM at each step.

    It is slower than `_joint_search`, but also works where the origin fails. Returns the admissible
    slip with the least β that was met, which is `first` if none is better.
    """
    start = first.mechanism
    improving = [first]

    def outputs(x: Floats) -> Floats:
        slip = fixed_slip(bearing, _mechanism_at(start, x[0]), improving[-1].u)
        rows = _outputs_at(slip.u, bearing, start, x)
        if rows[0, 1:].min() > -_CLEARANCE and slip.beta < improving[-1].beta:
            improving.append(slip)
        # The objective is β. Its differences are those of the margin over its slope.
        rows[:, 0] = first.slope * (slip.beta + (rows[:, 0] - rows[0, 0]) / slip.slope)
        return rows

    if np.isfinite(first.beta):
        with suppress(AnalysisError):
            least_margin(outputs, start.angles / _ANGLE_UNIT)
    return improving[-1]


def _outputs_at(u: Floats, bearing: Bearing, start: Mechanism, x: Floats) -> Floats:
    """Return rows of the margin and constraints for a batch `x` of angles, at a fixed `u`."""
    return _outputs(bearing, start, np.hstack([x, np.tile(u, (len(x), 1))]))


def _mechanism_at(start: Mechanism, x: Floats) -> Mechanism:
    """Return `start` with the angles of the optimiser's unknowns x: one mechanism, or a batch.

    x holds them in units of `_ANGLE_UNIT`. Raises `AnalysisError` if the mechanism extends beyond
    1000 breadths.
    """
    mechanism = replace(start, angles=x[..., : start.angles.size] * _ANGLE_UNIT)
    if not np.abs(mechanism.corners).max() < _WIDEST * start.breadth:
        raise AnalysisError("the mechanism grew without bound")
    return mechanism


def _outputs_within(radius: float, bearing: Bearing, start: Mechanism, x: Floats) -> Floats:
    """Return the margins and constraints of `_outputs`, and the constraint |u| ≤ `radius`."""
    squares = np.square(x[:, start.angles.size :]).sum(axis=1)
    return np.column_stack([_outputs(bearing, start, x), 1 - squares / radius**2])


def _outputs(bearing: Bearing, start: Mechanism, x: Floats) -> Floats:
    """Return a row of the margin and the admissibility constraints for each row of `x`.

    A row of `x` holds the scaled angles and then ``u``. The rows are a point and then its finite
    difference steps, and those that step in ``u`` all share the geometry of the first row. `start`
    gives the mechanism's breadth and side.
    """
    count = start.angles.size
    soil = bearing.soil
    moved = _mechanism_at(start, x[: count + 1])
    u = x[:, count:]
    scores = soil.scores.moved(moved.lines, u)

    def part(mechanism: Mechanism, rows: slice) -> Floats:
        """Return the margins and constraints of some rows, on their mechanism or mechanisms."""
        margins, ground = bearing.margins(mechanism, soil.values(mechanism, scores[rows], u[rows]))
        strengths = _strengths(soil, ground, 10 * bearing.unit / start.breadth)
        columns = margins[:, None], mechanism.clearances(ground.friction) - _CLEARANCE, strengths
        return np.hstack(
            [np.broadcast_to(column, (len(u[rows]), column.shape[-1])) for column in columns]
        )

    first = part(moved, slice(count + 1))
    if len(x) == len(first):
        return first
    return np.vstack([first, part(_mechanism_at(start, x[0]), slice(count + 1, None))])


def _strengths(soil: Soil, ground: Ground, cohesion_unit: float) -> Floats:
    """Return the constraints that no slip line has a negative strength.

    Such a line would release energy, and draw the search to endless slip on it. They are the
    cohesions over `cohesion_unit` and the friction angles in radians, each only if it can be
    negative. So there may be no columns.
    """
    scaled = {"cohesion": ground.cohesion / cohesion_unit, "friction": ground.friction}
    return np.hstack([ground.friction[:, :0], *(scaled[key] for key in soil.may_be_negative)])
