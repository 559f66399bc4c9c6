"""The two orders of the method for one failure mode, each as a sequence of ever better estimates.

A sequence ends when it has converged, and raises `AnalysisError` when it cannot. Its reader may stop sooner.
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

_ZEROTH_TOLERANCE, _FIRST_TOLERANCE = (
    2e-4,
    5e-3,
)  # of beta, and of the point, on which beta depends quadratically
_TRIALS, _ITERATIONS = 50, 15
_LONGEST_STEP, _WIDEST = math.log(2), math.log(1000)  # of log(nu)
_SHORTEST_FIRST_STEP = 1e-3


class Estimate(NamedTuple):
    """A design point of the corrected idealised model, its factor, and how far beta may yet move."""

    point: Search
    nu: float
    error: float


def idealised_point(
    mode: Mode, start: Floats, nu: float = 1.0, slopes: Floats | None = None
) -> Search:
    """FORM on the idealised model, with a factor that is `nu` at `start` and changes by `slopes` along each axis."""
    tilt = np.zeros_like(start) if slopes is None else slopes

    def linearise(u: Floats) -> tuple[Floats, Floats]:
        g, by_u, by_nu = mode.margin(u, nu + (u - start) @ tilt)
        return g, by_u + np.outer(by_nu, tilt)

    return nearest_point(linearise, start)


def zeroth_order(elaborate: LimitState, mode: Mode, start: Estimate) -> Iterator[Estimate]:
    """Find the constant factor that puts the idealised design point on the elaborate surface.

    The unknown is ``log(nu)``, and each trial costs one elaborate run. The first step is the plain fixed-point update;
    then come secant steps, kept inside the bracket once there is one.
    """
    trials: list[tuple[float, float]] = []
    point, log_nu = start.point, math.log(start.nu)
    for _ in range(_TRIALS):
        nu = math.exp(log_nu)
        gap = float(margins(elaborate, mode.component, point.u[None])[0])
        if not math.isfinite(gap):
            raise AnalysisError(
                f"the elaborate model has no answer at the idealised design point for nu = {nu:.3g}"
            )
        ideal, _, by_nu = (
            float(np.ravel(each)[0]) for each in mode.margin(point.u[None], np.array([nu]))
        )
        if not by_nu:
            yield _without_resistance(elaborate, mode, point)
            return
        trials.append((log_nu, (gap - ideal) * np.sign(by_nu)))
        step = _step(trials, abs(by_nu) * nu)
        error = abs(step * by_nu * nu) / point.slope
        yield Estimate(point, nu, error if len(trials) > 1 else math.inf)
        if error < _ZEROTH_TOLERANCE and (len(trials) > 1 or not step):
            return
        if (moved := _moved(mode, point, log_nu, step)) is None:
            break
        point, log_nu = moved
    raise AnalysisError(
        f"there is no fixed point: for each nu from {start.nu:.3g} to {math.exp(trials[-1][0]):.3g} the elaborate "
        f"model {'is safe' if gap > 0 else 'fails'} at the idealised design point"
    )


def first_order(elaborate: LimitState, mode: Mode, start: Estimate) -> Iterator[Estimate]:
    """Expand the factor linearly about the last point, find the design point anew, and repeat.

    Each round costs one gradient of the elaborate model. Where the rounds do not close in, as at a kink of its surface,
    FORM on the elaborate model takes over from the last point.
    """
    u, nu, moves = start.point.u, start.nu, [math.inf, math.inf]
    for _ in range(_ITERATIONS):
        expansion = _expanded(elaborate, mode, u, nu)
        if expansion is None or not (point := idealised_point(mode, u, *expansion)).converged:
            break
        moves.append(float(np.linalg.norm(point.u - u)))
        if moves[-1] > 0.8 * moves[-3]:
            break
        u, nu = point.u, _factor_through(mode, point.u, nu)
        yield Estimate(point, nu, moves[-1])
        if moves[-1] < _FIRST_TOLERANCE:
            return
    point = search(elaborate, mode.component, u, _FIRST_TOLERANCE)
    if not point.converged:
        raise AnalysisError(
            f"the first-order iteration diverged, and FORM from its last point {point.reason}"
        )
    yield Estimate(point, _factor_through(mode, point.u, nu), 0.0)


def _step(trials: list[tuple[float, float]], ideal_slope: float) -> float:
    """The next change of ``log(nu)``, from the trials' values of it and margins. The margin falls as it rises."""
    (at, gap), earlier = trials[-1], trials[:-1]
    if not gap:
        return 0.0
    if not earlier:
        return math.copysign(
            np.clip(abs(gap) / ideal_slope, _SHORTEST_FIRST_STEP, _LONGEST_STEP / 2), gap
        )
    last, last_gap = earlier[-1]
    secant = gap * (at - last) / (last_gap - gap) if last_gap != gap else math.inf
    across = [other - at for other, other_gap in earlier if other_gap * gap < 0]
    if not across:
        return math.copysign(
            min(abs(secant), _LONGEST_STEP) if secant * gap > 0 else _LONGEST_STEP, gap
        )
    width = min(across, key=abs)
    closing = abs(gap) < abs(last_gap) / 2 or len(trials) == 2
    return secant if closing and 0 < secant / width < 1 else width / 2


def _moved(mode: Mode, point: Search, log_nu: float, step: float) -> tuple[Search, float] | None:
    """The design point and ``log(nu)`` after a step, which is cut short if the idealised model has no such point."""
    for reached in log_nu + step / 2.0 ** np.arange(4):
        if (
            abs(reached) < _WIDEST
            and (found := idealised_point(mode, point.u, math.exp(reached))).converged
        ):
            return found, float(reached)
    return None


def _without_resistance(elaborate: LimitState, mode: Mode, point: Search) -> Estimate:
    """A mode on which the factor has no effect is of use only if it is already right."""
    either_side = point.u + np.outer([-1e-3, 1e-3], point.alpha)
    if not np.prod(margins(elaborate, mode.component, either_side)) <= 0:
        raise AnalysisError(
            "there is no fixed point: the idealised margin has no resistance for nu to act on"
        )
    return Estimate(point, 1.0, 0.0)


def _expanded(
    elaborate: LimitState, mode: Mode, u: Floats, nu: float
) -> tuple[float, Floats] | None:
    """The factor at `u` and its slopes, which give the idealised model the elaborate one's tangent plane.

    The elaborate margin is first scaled to the idealised one's steepness, so that their units do not matter.
    """
    g, gradient = (each[0] for each in linearised(elaborate, mode.component, u[None]))
    ideal, by_u, by_nu = (each[0] for each in mode.margin(u[None], np.array([nu])))
    with np.errstate(all="ignore"):
        scale = np.linalg.norm(by_u) / np.linalg.norm(gradient)
        factor = nu + (scale * g - ideal) / by_nu
        if not 0 < factor < math.inf:
            return None
        _, by_u, by_nu = (each[0] for each in mode.margin(u[None], np.array([factor])))
        slopes = (scale * gradient - by_u) / by_nu
    return (float(factor), slopes) if np.isfinite(slopes).all() else None


def _factor_through(mode: Mode, u: Floats, nu: float) -> float:
    """The constant factor that makes the idealised surface pass through `u`, by Newton's method from `nu`."""
    for _ in range(8):
        g, _, by_nu = (float(np.ravel(each)[0]) for each in mode.margin(u[None], np.array([nu])))
        if not by_nu or not math.isfinite(step := g / by_nu) or abs(step) < 1e-8:
            break
        nu = max(nu - step, nu / 10)
    return nu
