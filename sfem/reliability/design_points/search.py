"""The search for one design point.

It is a quasi-Newton method on the surface ``g = 0``, whose first step is Hasofer and Lind's (1974). It sees only
the unit normal and the distance ``g / |gradient|``, so the units of ``g`` do not matter. Where it stalls on a
kink, cutting planes take over.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.design_points.differences import FINE_STEP, WIDE_STEP, Differences
from sfem.reliability.design_points.within_failure import MOST_TURNED, turned
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import DesignPoint
from sfem.reliability.streams import generator

Linearise: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
Values: TypeAlias = Callable[[Floats], Floats]

FARTHEST = 37.0
"""Beyond this distance from the origin a probability underflows."""

_ITERATIONS, _HALVINGS, _CUTS, _MEMORY = 80, 7, 30, 10
_LONGEST_STEP = 4.0
_MOST_FOR_WIDE, _MOST_BESIDE_GRADIENTS = (
    100,
    20,
)  # variables, for a second try with wide differences
_SAME_DIRECTION = 0.99


@dataclass(frozen=True, kw_only=True, eq=False)
class Search:
    """Where a search ended.

    Attributes
    ----------
    u, beta, alpha
        The last point, the signed distance of its tangent plane, and that plane's unit normal into failure.
    slope
        The length of the gradient there.
    reason
        Why the point is no design point; empty if it is one.
    rough
        Whether the surface has a kink or noise there, so that it has no curvature.
    failing
        The failing point nearest to the origin that the search came upon, if any.
    """

    u: Floats
    beta: float
    alpha: Floats
    slope: float
    reason: str = ""
    rough: bool = False
    failing: Floats | None = None

    @property
    def converged(self) -> bool:
        """Whether `u` is a design point."""
        return not self.reason


def search(
    limit_state: LimitState,
    component: int | None,
    start: Floats,
    tolerance: float = 1e-4,
    differences: Differences = Differences(),  # noqa: B008 - it is frozen
    *,
    persist: bool = True,
) -> Search:
    """`nearest_point` on a limit state; if that fails, and with `persist`, ways past noise, jumps and plateaus."""
    values, size = partial(margins, limit_state, component), limit_state.dimension
    linearise = partial(linearised, limit_state, component, step=differences.step)
    cheaper = None if limit_state.has_gradient else values
    found = nearest_point(
        linearise, start, values=cheaper, tolerance=max(tolerance, differences.tolerance(size))
    )
    most = _MOST_BESIDE_GRADIENTS if limit_state.has_gradient else _MOST_FOR_WIDE
    if found.converged or not persist or size > most or _length(found.u) > FARTHEST:
        return found
    linearise = partial(Differences(WIDE_STEP).linearised, values)
    wide = nearest_point(linearise, start, values=values, tolerance=max(tolerance, 0.03))
    failing = min(
        (each.failing for each in (found, wide) if each.failing is not None),
        key=_length,
        default=None,
    )
    if failing is not None and size <= MOST_TURNED and values(np.zeros((1, size)))[0] > 0:
        return rough_point(turned(values, failing, tolerance), found.slope)
    return replace(wide if wide.converged else found, rough=True, failing=failing)


def rough_point(u: Floats, slope: float = 0.0) -> Search:
    """A failing point that was found without gradients, as a design point."""
    return Search(u=u, beta=_length(u), alpha=u / _length(u), slope=slope, rough=True, failing=u)


def nearest_point(
    linearise: Linearise, start: Floats, *, values: Values | None = None, tolerance: float = 1e-4
) -> Search:
    """The locally nearest point of ``g = 0`` to the origin. The effort is bounded, and a failure is not an error.

    Parameters
    ----------
    linearise
        Maps points (n, d) to margins (n,) and gradients (n, d). Either may be NaN.
    start
        The first point (d,).
    values
        Gives the margins alone, where that is much cheaper.
    tolerance
        How far the point may lie from the normal through the origin. The error of beta is about its square.
    """
    surface, start = _Surface(linearise, values), np.asarray(start, dtype=float)
    with np.errstate(all="ignore"):
        first = surface.first_plane(start)
        if first is None:
            reason = "found no slope to follow: the margin is flat or NaN"
            found = Search(
                u=start, beta=np.nan, alpha=np.zeros_like(start), slope=0.0, reason=reason
            )
        else:
            found = _ended(surface, _descend(surface, first, tolerance), tolerance)
    return replace(found, failing=surface.failing)


def as_design_point(
    limit_state: LimitState, found: Search, component: int | None = None
) -> DesignPoint:
    """A converged search, with the model's names and physical values."""
    u = found.beta * found.alpha
    return DesignPoint(
        beta=found.beta,
        u=u,
        alpha=found.alpha,
        name="" if component is None else limit_state.component_name(component),
        component=component,
        values=limit_state.describe(u),
        details={"rough": True} if found.rough else {},
    )


def nearest_beyond(betas: Floats, alphas: Floats) -> Floats | None:
    """The nearest point with ``alphas @ u >= betas``, if there is one within reach (Lawson and Hanson, 1974)."""
    from scipy.optimize import nnls

    system, target = np.vstack([alphas.T, betas]), np.append(np.zeros(alphas.shape[1]), 1.0)
    residual = system @ nnls(system, target, maxiter=200 + 10 * len(betas))[0] - target
    with np.errstate(all="ignore"):
        u = -residual[:-1] / residual[-1]
    return u if abs(residual[-1]) > 1e-9 and _length(u) < FARTHEST else None


def same_point(first: DesignPoint | Search, second: DesignPoint | Search) -> bool:
    """Whether two design points lie in one direction, so that the nearer stands for both."""
    return bool(first.alpha @ second.alpha > _SAME_DIRECTION)


def margins(limit_state: LimitState, component: int | None, u: Floats) -> Floats:
    """The (n,) margins of one component, or of the governing one."""
    if component is None:
        return limit_state(u)
    every = limit_state.components(u)
    return every[
        :, min(component, every.shape[1] - 1)
    ]  # a batch with no answer may have a single column


def linearised(
    limit_state: LimitState, component: int | None, u: Floats, step: float = FINE_STEP
) -> tuple[Floats, Floats]:
    """The (n,) margins and (n, d) gradients: exact where the model has them, else by differences."""
    if limit_state.has_gradient:
        return limit_state.gradient(u, component)
    return Differences(step).linearised(partial(margins, limit_state, component), u)


def tangent_planes(
    limit_state: LimitState, u: Floats, components: Ints, step: float = FINE_STEP
) -> tuple[Floats, Floats]:
    """The (n,) signed distances and (n, d) unit normals of each point's own component, linearised there; or NaN."""
    if limit_state.has_gradient:
        g, gradients = (each[:, 0] for each in limit_state.jacobian(u, components[:, None]))
    else:
        rows = [
            linearised(limit_state, int(each), u[row : row + 1], step)
            for row, each in enumerate(components)
        ]
        g, gradients = (np.concatenate(parts) for parts in zip(*rows, strict=True))
    with np.errstate(all="ignore"):
        slopes = np.linalg.norm(gradients, axis=1)
        return (g - np.einsum("ij,ij->i", gradients, u)) / slopes, -gradients / slopes[:, None]


def _length(u: Floats) -> float:
    return float(np.linalg.norm(u))


class _Plane(NamedTuple):
    """The tangent plane seen from `u`, which lies `gap` ahead along `alpha`."""

    u: Floats
    gap: float
    alpha: Floats
    slope: float

    @property
    def beta(self) -> float:
        return float(self.alpha @ self.u + self.gap)

    def along(self, vector: Floats) -> Floats:
        """The part of a vector that lies in the plane."""
        return vector - (vector @ self.alpha) * self.alpha

    def is_nearest(self, tolerance: float) -> bool:
        return abs(self.gap) < tolerance / 10 and bool(
            np.linalg.norm(self.along(self.u)) < tolerance
        )


class _Surface:
    """Evaluates the margin one point at a time, and keeps note of the nearest failure."""

    def __init__(self, linearise: Linearise, values: Values | None) -> None:
        self._linearise, self._values = linearise, values
        self._last: tuple[Floats, tuple[Floats, Floats]] | None = None
        self._first = 0.0
        self.failing: Floats | None = None

    def value(self, u: Floats) -> float:
        return self._noted(u, (self._values(u[None]) if self._values else self._both(u)[0])[0])

    def plane(self, u: Floats) -> _Plane | None:
        g, gradient = (each[0] for each in self._both(u))
        scale = np.abs(gradient).max(initial=0.0)
        slope = float(scale * np.linalg.norm(gradient / scale))
        gap = np.divide(self._noted(u, g), slope)
        return (
            _Plane(u, float(gap), -gradient / slope, slope)
            if np.isfinite([gap, slope]).all()
            else None
        )

    def first_plane(self, start: Floats) -> _Plane | None:
        """The plane at `start`; or, if the margin is flat or NaN there, at the first point nearby that has one."""
        if (plane := self.plane(start)) and abs(plane.gap) < 1e6:
            return plane
        rng = generator(0)
        for radius in (0.3, 1.0, 2.0, 3.0, 5.0):
            step = rng.standard_normal(len(start))
            step *= radius / np.linalg.norm(step)
            if other := self.plane(start + step) or self.plane(start - step):
                return other
        return plane

    def crosses(self, plane: _Plane) -> bool:
        """Whether the margin really is zero near a point, and not merely steep with noise."""
        g = plane.gap * plane.slope
        return (
            abs(g) < 1e-3 * self._first
            or self.value(plane.u + np.copysign(0.02, g) * plane.alpha) * g <= 0
        )

    def _both(self, u: Floats) -> tuple[Floats, Floats]:
        if self._last is None or self._last[0] is not u:
            self._last = u, self._linearise(u[None])
        return self._last[1]

    def _noted(self, u: Floats, g: float) -> float:
        if g <= 0 and (self.failing is None or u @ u < self.failing @ self.failing):
            self.failing = u
        if not self._first and np.isfinite(g):
            self._first = abs(g)
        return float(g)


def _descend(surface: _Surface, plane: _Plane, tolerance: float) -> _Plane:
    """Quasi-Newton steps, until the point is found or the steps no longer help."""
    pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    crawling = 0
    for _ in range(_ITERATIONS):
        if plane.is_nearest(tolerance) or np.linalg.norm(plane.u) > FARTHEST or crawling > 4:
            break
        step = plane.gap * plane.alpha - plane.along(_inverse_hessian(pairs, plane.along(plane.u)))
        step *= min(1.0, _LONGEST_STEP / float(np.linalg.norm(step)))
        following = _line_search(surface, plane, step)
        if following is None:
            if not pairs:
                break
            pairs.clear()
            continue
        moved = following.u - plane.u
        crawling += bool(np.linalg.norm(moved) < np.linalg.norm(step) / 10)
        shift = following.along(moved)
        change = following.along(
            moved - (following.u @ following.alpha) * (following.alpha - plane.alpha)
        )
        if shift @ shift > moved @ moved / 2 and shift @ change > 0.02 * (shift @ shift):
            pairs.append((shift, change))
        plane = following
    return plane


def _inverse_hessian(pairs: deque[tuple[Floats, Floats]], vector: Floats) -> Floats:
    """The limited-memory BFGS product, starting from the identity, which is exact for a plane."""
    factors = []
    for shift, change in reversed(pairs):
        factors.append(shift @ vector / (shift @ change))
        vector = vector - factors[-1] * change
    for (shift, change), factor in zip(pairs, reversed(factors), strict=True):
        vector = vector + (factor - change @ vector / (shift @ change)) * shift
    return vector


def _line_search(surface: _Surface, plane: _Plane, step: Floats) -> _Plane | None:
    """The first point along `step` that has a plane and lessens the distance plus a penalty on the margin."""
    penalty = 2 * max(np.linalg.norm(plane.u), np.linalg.norm(plane.u + step))
    merit = plane.u @ plane.u / 2 + penalty * abs(plane.gap)
    for halving in range(_HALVINGS):
        u = plane.u + step / 2**halving
        gap = surface.value(u) / plane.slope
        if (
            not halving
            and u @ u / 2 + penalty * abs(gap) >= merit
            and abs(gap) < np.linalg.norm(step) / 2
        ):
            u = (
                u + gap * plane.alpha
            )  # a good step along a curved surface leaves it, and is brought back
            gap = surface.value(u) / plane.slope
        if u @ u / 2 + penalty * abs(gap) < merit and (following := surface.plane(u)):
            return following
    return None


def _ended(surface: _Surface, plane: _Plane, tolerance: float) -> Search:
    found = Search(u=plane.u, beta=plane.beta, alpha=plane.alpha, slope=plane.slope)
    if np.linalg.norm(plane.u) > FARTHEST:
        return replace(found, reason=f"found no limit within {FARTHEST:g} standard deviations")
    if plane.is_nearest(max(tolerance, 0.01)) and surface.crosses(plane):
        return found
    return _corner(surface, plane, tolerance) or replace(
        found, reason="stalled before it reached one"
    )


def _corner(surface: _Surface, plane: _Plane, tolerance: float) -> Search | None:
    """The nearest point beyond the latest few tangent planes, again and again: it settles in a corner."""
    side, planes = np.copysign(1.0, plane.beta), deque([plane], maxlen=min(2 * len(plane.u), 12))
    for _ in range(_CUTS):
        u = nearest_beyond(
            side * np.array([p.beta for p in planes]), side * np.array([p.alpha for p in planes])
        )
        if u is None or not (distance := _length(u)) or (following := surface.plane(u)) is None:
            return None
        if abs(following.gap) < tolerance and np.linalg.norm(u - planes[-1].u) < max(
            tolerance, 1e-3
        ):
            inward = (1.0005 * (u + 0.05 * (each.beta * each.alpha - u)) for each in planes)
            if any(_length(v) < distance and side * surface.value(v) < 0 for v in inward):
                return None  # the planes belong to pieces that do not meet
            if not surface.crosses(following):
                return None
            rough = not following.is_nearest(0.05)
            return Search(
                u=u,
                beta=float(side * distance),
                alpha=side * u / distance,
                slope=plane.slope,
                rough=rough,
            )
        planes.append(following)
    return None
