"""One start of the method: a failure mode, followed to a design point or until it is abandoned.

A start's rivals are the starts that have found a design point of the same component.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from sfem.basics.errors import AnalysisError
from sfem.reliability.design_points.search import Search, linearised, margins, same_point
from sfem.reliability.limit_state import LimitState
from sfem.reliability.mcfm.cone import cone_angle
from sfem.reliability.mcfm.mode import Mode
from sfem.reliability.mcfm.orders import Iterate, first_order, idealised_point, zeroth_order

Stage = Literal["idealised", "zeroth", "corrected", "first"]
STAGES: tuple[Stage, ...] = ("idealised", "zeroth", "corrected", "first")

_SETTLED = 0.1  # how far beta may yet move, in a start that is abandoned
_FARTHEST_PROBE = 9.0
_WEAKER = (0.85, 0.7, 0.5)  # the factors ν to try on an idealised model that cannot fail
# A surface is one face if it lies within this fraction of the way from the chord between two of its
# points to their tangent planes.
_FLAT = 0.25


@dataclass(frozen=True)
class Start:
    """How far one failure mode has come.

    Attributes
    ----------
    betas
        The index that each stage reached, or settled at before it was abandoned.
    last
        The latest estimate; None where the idealised model has no design point.
    state
        ``"found"`` if `last` is a design point of this start's own.
    reason
        Why it is not, or why it is that of an earlier stage.
    angle
        Between the two surfaces at the zeroth-order point, in radians, where that was measured.
    """

    mode: Mode
    betas: dict[Stage, float] = field(default_factory=dict)
    last: Iterate | None = None
    state: Literal["found", "abandoned", "failed"] = "found"
    reason: str = ""
    angle: float | None = None

    @property
    def estimate(self) -> Iterate:
        """The latest design point, with its factor ν and its error. There must be one."""
        assert self.last is not None
        return self.last

    @property
    def point(self) -> Search:
        """The latest estimate of the design point."""
        return self.estimate.point

    def reached(self, stage: Stage, estimate: Iterate) -> "Start":
        """Return a copy of this search, marked as found, with `estimate` as its design point.

        Its β is recorded under `stage`: the idealised model, zeroth order, the angle correction or
        first order.
        """
        return replace(
            self,
            betas=self.betas | {stage: estimate.point.beta},
            last=estimate,
            state="found",
            reason="",
        )

    def abandoned(self, reason: str) -> "Start":
        """Return a copy of this search, marked as not worth pursuing for a `reason`."""
        return replace(self, state="abandoned", reason=reason)

    def failed(self, reason: object) -> "Start":
        """Return a copy of this search, marked as failed for a `reason`."""
        return replace(self, state="failed", reason=str(reason))

    def record(self) -> dict[str, Any]:
        """This search's mode, β at each stage, ν, angle in degrees and outcome, as plain values."""
        return {
            "name": self.mode.name,
            **{stage: self.betas.get(stage) for stage in STAGES},
            "nu": self.estimate.nu if self.state != "failed" else None,
            "angle": None if self.angle is None else math.degrees(self.angle),
            "outcome": self._outcome(),
        }

    def _outcome(self) -> str:
        """Say in words what became of the start."""
        if self.state == "found":
            return f"kept at zeroth order: {self.reason}" if self.reason else "converged"
        return f"{self.state}: {self.reason}"


def reach(rivals: Sequence[Start]) -> float:
    """The distance beyond which a design point adds under 0.1% to the Pf of the points found.

    `rivals` are the searches that found those points.

    Where the origin fails, the points bound the safe set, and the nearest alone counts.
    """
    nearest = min((rival.point.beta for rival in rivals), key=abs)
    return math.sqrt(nearest**2 + 14) if nearest >= 0 else -nearest


def begin(mode: Mode, dimension: int) -> Start:
    """Run FORM on the uncorrected idealised model.

    If that cannot fail, as with bounded variables, a weaker one is tried.
    """
    origin = np.zeros(dimension)
    point = idealised_point(mode, origin)
    if point.converged:
        return Start(mode).reached("idealised", Iterate(point, 1.0, math.inf))
    for nu in _WEAKER:
        weaker = idealised_point(mode, origin, nu)
        if weaker.converged:
            return Start(mode, last=Iterate(weaker, nu, math.inf))
    return Start(mode).failed(f"the search for the idealised design point {point.reason}")


def further_starts(elaborate: LimitState, starts: Sequence[Start]) -> Iterator[Start]:
    """Yield starts at the idealised modes' other design points, as in the tail of a rare load.

    A search from the origin finds one point of each mode. So each input is also taken alone to both
    ends of the range that can still matter, and a search starts wherever the mode fails there. This
    costs no elaborate run.
    """
    found = [start for start in starts if start.state == "found"]
    if not elaborate.inputs or any(start.point.beta < 0 for start in found):
        return
    directions = np.array([elaborate.input_direction(name) for name in elaborate.inputs])
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    probes = np.vstack([directions, -directions])
    names = [*elaborate.inputs] * 2
    for start in starts:
        if start.state == "abandoned":
            continue
        rivals = [other for other in found if other.mode.component == start.mode.component]
        radius = min(reach(rivals), _FARTHEST_PROBE) if rivals else _FARTHEST_PROBE
        known: list[Search] = []
        for row in np.flatnonzero(start.mode.margin(radius * probes, np.ones(len(probes)))[0] <= 0):
            known = known or [idealised_point(start.mode, np.zeros(elaborate.dimension))]
            point = idealised_point(start.mode, radius * probes[row])
            if (
                point.converged
                and point.beta > 0
                and not any(same_point(point, other) for other in known)
            ):
                known.append(point)
                mode = replace(start.mode, name=f"{start.mode.name}, by {names[row]}")
                yield Start(mode).reached("idealised", Iterate(point, 1.0, math.inf))


def to_zeroth_order(elaborate: LimitState, start: Start, rivals: Sequence[Start]) -> Start:
    """Find a mode's constant correction factor ν and its design point.

    The search is abandoned if it can add nothing to `rivals`, the finished searches of the same
    component.
    """
    return _follow(start, "zeroth", zeroth_order(elaborate, start.mode, start.estimate), rivals)


def to_first_order(elaborate: LimitState, start: Start, rivals: Sequence[Start]) -> Start:
    """Refine a mode's design point with a factor ν linear in u, even if zeroth order failed.

    The search is abandoned if it can add nothing to `rivals`, the finished searches of the same
    component.
    """
    return _follow(start, "first", first_order(elaborate, start.mode, start.estimate), rivals)


def unless_on_a_known_face(elaborate: LimitState, start: Start, rivals: Sequence[Start]) -> Start:
    """Return `start`, abandoned if its point is on the same smooth face of g = 0 as a rival's.

    `rivals` are the finished searches of the same component. Between two faces the elaborate
    surface has a corner, and the middle of the chord between the points is well on the safe side.
    One run just beyond that middle tells the two cases apart.
    """
    for rival in rivals if start.state == "found" else ():
        middle = (start.point.u + rival.point.u) / 2
        depth = max(middle @ point.alpha / point.beta for point in (start.point, rival.point))
        if rival.point.beta > 0 and depth > _FLAT:
            beyond = middle * (1 + _FLAT * (1 / depth - 1))
            if margins(elaborate, start.mode.component, beyond[None])[0] <= 0:
                return start.abandoned(
                    f"it lies on the same face as the point of {rival.mode.name}"
                )
    return start


def by_gradient(elaborate: LimitState, start: Start) -> Start:
    """Replace the zeroth-order point by the nearest point of the elaborate tangent plane there.

    The search is marked as failed if the gradient is zero, not finite, or faces the wrong way.
    """
    gradient = linearised(elaborate, start.mode.component, start.point.u[None])[1][0]
    length = np.linalg.norm(gradient)
    cosine = -gradient @ start.point.alpha / length if 0 < length < np.inf else 0.0
    if cosine <= 0:
        return start.failed("the elaborate model has no usable gradient at the zeroth-order point")
    return _tilted(
        start, math.acos(min(cosine, 1.0)), replace(start.point, alpha=-gradient / length)
    )


def by_cone(elaborate: LimitState, start: Start, samples: int, rng: np.random.Generator) -> Start:
    """Multiply the zeroth-order β by the cosine of the angle that samples on a cone give."""
    try:
        angle = cone_angle(elaborate, start.point.u, samples, rng, start.mode.component)
    except AnalysisError as error:
        return start.failed(f"sampling on the cone gave no angle: {error}")
    return _tilted(start, angle, start.point)


def _tilted(start: Start, angle: float, point: Search) -> Start:
    """Record the corrected point, at β cos(angle) along the normal of `point`."""
    beta = point.beta * math.cos(angle)
    estimate = start.estimate._replace(point=replace(point, beta=beta, u=beta * point.alpha))
    return replace(start.reached("corrected", estimate), angle=angle)


def _follow(
    start: Start, stage: Stage, estimates: Iterator[Iterate], rivals: Sequence[Start]
) -> Start:
    """Run the iterates `estimates` of one `stage` of the method, and return the updated search.

    It stops early if the search can add nothing to `rivals`, the finished searches of the same
    component.
    """
    try:
        for estimate in estimates:
            reason = _needless(estimate, rivals) if estimate.error < _SETTLED else ""
            if reason:
                return start.reached(stage, estimate).abandoned(reason)
    except AnalysisError as error:
        return start.failed(error)
    return start.reached(stage, estimate)


def _needless(estimate: Iterate, rivals: Sequence[Start]) -> str:
    """Why a nearly converged point adds nothing to the searches `rivals`; empty if it may."""
    beta = estimate.point.beta
    error = estimate.error
    for rival in rivals:
        if (
            same_point(estimate.point, rival.point)
            and abs(beta) - error**2 > abs(rival.point.beta) - 0.005
        ):
            return f"it leads to the point of {rival.mode.name}"
    if rivals and abs(beta) - 3 * error > reach(rivals):
        return "it settles far beyond the nearest point"
    return ""
