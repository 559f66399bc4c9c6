"""The two orders of the method for one failure mode, each as a sequence of iterates.

A sequence ends when it has converged, and raises `AnalysisError` when it cannot. Its reader may
stop sooner.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError
from sfem.reliability.design_points.search import Search, linearised, margins, nearest_point, search
from sfem.reliability.limit_state import LimitState
from sfem.reliability.mcfm.mode import Mode

_ZEROTH_TOLERANCE = 2e-4  # of β
_FIRST_TOLERANCE = 5e-3  # of the point, on which β depends quadratically
_TRIALS = 50  # at zeroth order
_ITERATIONS = 15  # at first order
_LONGEST_STEP = math.log(2)  # of ln ν
_WIDEST = math.log(1000)  # the greatest |ln ν|
_SHORTEST_FIRST_STEP = 1e-3


class Iterate(NamedTuple):
    """A design point of the corrected idealised model, its factor ν, and how far β may yet move."""

    point: Search
    nu: float
    error: float


def idealised_point(
    mode: Mode, start: Floats, nu: float = 1.0, slopes: Floats | None = None
) -> Search:
    """Run FORM on the idealised model, with the factor ``nu + slopes @ (u - start)``."""
    tilt = np.zeros_like(start) if slopes is None else slopes

    def linearise(u: Floats) -> tuple[Floats, Floats]:
        g, by_u, by_nu = mode.margin(u, nu + (u - start) @ tilt)
        return g, by_u + np.outer(by_nu, tilt)

    return nearest_point(linearise, start)


def zeroth_order(elaborate: LimitState, mode: Mode, start: Iterate) -> Iterator[Iterate]:
    """Find the constant factor that puts the idealised design point on the elaborate surface.

    The unknown is ``log(nu)``, and each trial costs one elaborate run. The first step is the plain
    fixed-point update; then come secant steps, kept inside the bracket once there is one.
    """
    trials: list[tuple[float, float]] = []
    point = start.point
    log_nu = math.log(start.nu)
    for _ in range(_TRIALS):
        nu = math.exp(log_nu)
        gap = float(margins(elaborate, mode.component, point.u[None])[0])
        if not math.isfinite(gap):
            raise AnalysisError(
                f"the elaborate model has no answer at the idealised design point for nu = {nu:.3g}"
            )
        ideal, by_nu = _margin_and_slope(mode, point.u, nu)
        if not by_nu:
            yield _without_resistance(elaborate, mode, point)
            return
        trials.append((log_nu, (gap - ideal) * np.sign(by_nu)))
        step = _step(trials, abs(by_nu) * nu)
        error = abs(step * by_nu * nu) / point.slope
        yield Iterate(point, nu, error if len(trials) > 1 else math.inf)
        if error < _ZEROTH_TOLERANCE and (len(trials) > 1 or not step):
            return
        moved = _moved(mode, point, log_nu, step)
        if moved is None:
            break
        point, log_nu = moved
    raise AnalysisError(
        f"there is no fixed point: for each nu from {start.nu:.3g} to "
        f"{math.exp(trials[-1][0]):.3g} the elaborate model {'is safe' if gap > 0 else 'fails'} "
        "at the idealised design point"
    )


def first_order(elaborate: LimitState, mode: Mode, start: Iterate) -> Iterator[Iterate]:
    """Expand the factor linearly about the last point, find the design point anew, and repeat.

    Each round costs one gradient of the elaborate model. Where the rounds do not close in, as at a
    kink of its surface, FORM on the elaborate model takes over from the last point.
    """
    u = start.point.u
    nu = start.nu
    moves = [math.inf, math.inf]
    for _ in range(_ITERATIONS):
        expansion = _expanded(elaborate, mode, u, nu)
        if expansion is None:
            break
        point = idealised_point(mode, u, *expansion)
        if not point.converged:
            break
        moves.append(float(np.linalg.norm(point.u - u)))
        if moves[-1] > 0.8 * moves[-3]:
            break
        u = point.u
        nu = _factor_through(mode, point.u, nu)
        yield Iterate(point, nu, moves[-1])
        if moves[-1] < _FIRST_TOLERANCE:
            return
    point = search(elaborate, mode.component, u, _FIRST_TOLERANCE)
    if not point.converged:
        raise AnalysisError(
            f"the first-order iteration diverged, and FORM from its last point {point.reason}"
        )
    yield Iterate(point, _factor_through(mode, point.u, nu), 0.0)


def _margin_and_slope(mode: Mode, u: Floats, nu: float) -> tuple[float, float]:
    """The idealised margin at one point (d,), and its derivative by ν."""
    g, _, by_nu = mode.margin(u[None], np.array([nu]))
    return float(np.ravel(g)[0]), float(np.ravel(by_nu)[0])


def _step(trials: list[tuple[float, float]], ideal_slope: float) -> float:
    """The next change of ln ν, from the trials' (ln ν, margin). The margin falls as ν rises.

    `ideal_slope` is the idealised margin's |dg / d ln ν|, which sizes the first step.
    """
    at, gap = trials[-1]
    earlier = trials[:-1]
    if not gap:
        return 0.0
    if not earlier:
        return math.copysign(
            np.clip(abs(gap) / ideal_slope, _SHORTEST_FIRST_STEP, _LONGEST_STEP / 2), gap
        )
    last, last_gap = earlier[-1]
    secant = gap * (at - last) / (last_gap - gap) if last_gap != gap else math.inf

    # Until the root is bracketed, take a secant step of bounded length.
    across = [other - at for other, other_gap in earlier if other_gap * gap < 0]
    if not across:
        return math.copysign(
            min(abs(secant), _LONGEST_STEP) if secant * gap > 0 else _LONGEST_STEP, gap
        )

    # Within the bracket, bisect unless the secant steps are closing in.
    width = min(across, key=abs)
    closing = abs(gap) < abs(last_gap) / 2 or len(trials) == 2
    return secant if closing and 0 < secant / width < 1 else width / 2


def _moved(mode: Mode, point: Search, log_nu: float, step: float) -> tuple[Search, float] | None:
    """The idealised design point and ln ν after a `step` in ln ν; None if none is found.

    The step is halved, up to three times, until FORM converges.
    """
    for reached in log_nu + step / 2.0 ** np.arange(4):
        if not abs(reached) < _WIDEST:
            continue
        found = idealised_point(mode, point.u, math.exp(reached))
        if found.converged:
            return found, float(reached)
    return None


def _without_resistance(elaborate: LimitState, mode: Mode, point: Search) -> Iterate:
    """Accept a mode on which ν has no effect only if its point lies on the elaborate surface."""
    either_side = point.u + np.outer([-1e-3, 1e-3], point.alpha)
    if not np.prod(margins(elaborate, mode.component, either_side)) <= 0:
        raise AnalysisError(
            "there is no fixed point: the idealised margin has no resistance for nu to act on"
        )
    return Iterate(point, 1.0, 0.0)


def _expanded(
    elaborate: LimitState, mode: Mode, u: Floats, nu: float
) -> tuple[float, Floats] | None:
    """The ν at `u`, and its slopes, that give the idealised model the elaborate tangent plane.

    The elaborate margin is first scaled to the idealised one's steepness, so that their units do
    not matter.

    ν is the correction factor on the resistances. None is returned if it is not positive, or if it
    or a slope is not finite.
    """
    g, gradient = (rows[0] for rows in linearised(elaborate, mode.component, u[None]))
    ideal, by_u, by_nu = (rows[0] for rows in mode.margin(u[None], np.array([nu])))
    with np.errstate(all="ignore"):
        scale = np.linalg.norm(by_u) / np.linalg.norm(gradient)
        factor = nu + (scale * g - ideal) / by_nu
        if not 0 < factor < math.inf:
            return None
        _, by_u, by_nu = (rows[0] for rows in mode.margin(u[None], np.array([factor])))
        slopes = (scale * gradient - by_u) / by_nu
    return (float(factor), slopes) if np.isfinite(slopes).all() else None


def _factor_through(mode: Mode, u: Floats, nu: float) -> float:
    """Find the constant ν at which the idealised surface passes through `u`, by Newton's method."""
    for _ in range(8):
        g, by_nu = _margin_and_slope(mode, u, nu)
        step = g / by_nu if by_nu else math.inf
        if not math.isfinite(step) or abs(step) < 1e-8:
            break
        nu = max(nu - step, nu / 10)
    return nu
