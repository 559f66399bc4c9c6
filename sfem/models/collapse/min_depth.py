"""The search for the weakest slide that reaches `min_depth`.

The skin, which is the soil above `min_depth`, gets a cohesion c_s that fades with depth. It acts as
the Lagrange multiplier of the constraint on the depth: it is raised until the mechanism is deep
enough, and no further. A deep slide must still cut through the skin, and the multipliers give what
that adds to its factor. So the factor that is reported::

    F - c_s dF/dc_s

is that of the same mechanism in the soil as it is.

The skin adds more to a slide that only just reaches `min_depth` than to a far deeper one, and so
could hide it. Where c_s had to be raised and a far deeper slide then governs, there is a second
search with the deep soil held still. The lower result counts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sfem.basics.arrays import Floats
from sfem.models.collapse.factors import Solution

HELD_BELOW = 2.5
"""In the second search, the soil deeper than so many times `min_depth` does not move."""

_FIRST_SKIN_COHESION = 0.02  # of the overburden at `min_depth`
_MOST_RAISES = 10  # for one sample
_LEAST_RAISE = 1.4  # the factor on c_s from one try to the next
_GREATEST_RAISE = 4.0
_FAR_DEEPER = 1.6  # times `min_depth`: a slide so deep calls for the second search
_EXCESS_SKIN_SHARE = 0.06  # of the lower bound, beyond that of the upper bound

SkinSolver = Callable[[Floats, Floats], tuple[Solution, Floats]]
"""From (n, columns) properties and (n,) c_s to the solution and its (n,) `depth_reached`."""


def weakest_deep_slide(
    solve: SkinSolver,
    solve_held: SkinSolver,
    rows: Floats,
    min_depth: float,
    overburden: Floats,
    first_cohesion: float,
) -> Solution:
    """Find the weakest slide that reaches `min_depth`, for (n, columns) properties.

    Parameters
    ----------
    solve, solve_held
        Solve the body as it is, and with the soil below `HELD_BELOW` times `min_depth` held still.
    overburden
        The (n,) vertical stress at `min_depth`, which sets the least c_s.
    first_cohesion
        The c_s from which each sample starts, if that is more.
    """
    least = _FIRST_SKIN_COHESION * overburden
    solution = _raise_until_deep(solve, rows, min_depth, np.maximum(first_cohesion, least))

    was_raised = solution.skin_cohesion >= _LEAST_RAISE * least
    may_hide = np.flatnonzero(was_raised & (solution.depths > _FAR_DEEPER * min_depth))
    if not len(may_hide):
        return solution
    cohesion = solution.skin_cohesion[may_hide]
    second = _raise_until_deep(solve_held, rows[may_hide], min_depth, cohesion)
    return solution.replaced(may_hide, solution.subset(may_hide).or_weaker(second))


def depth_reached(
    depths: Floats, lower_share: Floats, upper_share: Floats, min_depth: float
) -> Floats:
    """The (n,) depths that the failures of both bounds reach, given the upper bound's `depths`.

    `lower_share` and `upper_share` are the fractions of each bound that are due to the cohesion
    added above `min_depth`. A lower bound that owes much more to it is held back by a shallow
    failure that the upper bound lacks. Its depth is then capped at 0.7 `min_depth`; the other
    depths are unchanged.
    """
    is_held_back = lower_share > upper_share + _EXCESS_SKIN_SHARE
    return np.where(is_held_back, np.minimum(depths, 0.7 * min_depth), depths)


def _raise_until_deep(
    solve: SkinSolver, rows: Floats, min_depth: float, skin_cohesion: Floats
) -> Solution:
    """Raise each sample's added cohesion above `min_depth` until its mechanism is that deep.

    `rows` are the (n, columns) properties, and `skin_cohesion` is the (n,) first value to try.
    Returns the last solution, which may still be too shallow after ten raises.
    """
    solution, reached = solve(rows, skin_cohesion)
    for _ in range(_MOST_RAISES):
        shallow = np.flatnonzero(reached < min_depth)
        if not len(shallow):
            break
        cohesion = _next_cohesion(solution.skin_cohesion[shallow], reached[shallow], min_depth)
        deeper, reached[shallow] = solve(rows[shallow], cohesion)

        # Remember the depth and the factor of the last slide that was too shallow.
        last = np.column_stack([solution.depths, solution.estimate])[shallow]
        set_aside = np.where(last[:, :1] < min_depth, last, solution.set_aside[shallow])
        solution = solution.replaced(shallow, replace(deeper, set_aside=set_aside))
    return solution


def _next_cohesion(cohesion: Floats, depths: Floats, min_depth: float) -> Floats:
    """The next cohesion to add above `min_depth`, for slides that reached only `depths`.

    The depth grows about as the square root of that cohesion, so the present one is multiplied by
    (min_depth / depth)², clipped to between 1.4 and 4.
    """
    wanted = (min_depth / np.maximum(depths, 1e-3 * min_depth)) ** 2
    return cohesion * np.clip(wanted, _LEAST_RAISE, _GREATEST_RAISE)
