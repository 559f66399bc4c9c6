"""The distinct design points that searches have reached, and the failing points that they have not accounted for."""

from dataclasses import replace

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.design_points.differences import Differences
from sfem.reliability.design_points.search import Search, as_design_point, same_point, search
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import DesignPoint
from sfem.reliability.settings import SETTINGS


class Collection:
    """Runs a search from any start that it is given, and keeps what it finds.

    Attributes
    ----------
    origin, many
        The (k,) margins at the origin, and whether they are too many to search each.
    points, planes
        The distinct design points, the nearest first; and the end of every search that converged, twins too.
    buried
        The points that lie where another component has already failed.
    jumps
        For a point at which the margin jumps, the variables that make it do so.
    strays
        Failing points within reach that belong to no design point.
    nearest_failure
        The least distance from the origin at which any point was seen to fail.
    finds
        How often something new was found, or a known point replaced by one that is clearly nearer.
    reasons
        Why a component's search failed; under -1, for one that met no failure.
    gradients
        Whether gradients are worth their runs. If not, there are no searches, and probes give strays alone.
    """

    def __init__(self, limit_state: LimitState, tolerance: float, *, for_sampling: bool) -> None:
        self.limit_state, self.for_sampling = limit_state, for_sampling
        self.origin = limit_state.components(np.zeros((1, limit_state.dimension)))[0]
        if np.isnan(self.origin).any():  # perhaps only there, as for 0 / 0
            self.origin = limit_state.components(np.linspace(1e-4, 2e-4, limit_state.dimension))[0]
        self.many = len(self.origin) > SETTINGS.few_components
        self.tolerance = max(tolerance, 0.01) if self.many else tolerance
        self.differences, self.gradients = Differences(), True
        self.points: list[DesignPoint] = []
        self.planes: list[DesignPoint] = []
        self.buried: set[DesignPoint] = set()
        self.jumps: dict[DesignPoint, Ints] = {}
        self.strays: list[Floats] = []
        self.nearest_failure, self.finds = np.inf, 0
        self.reasons: dict[int, str] = {}

    @property
    def regions(self) -> int:
        """How many separate regions of failure are known."""
        return len(set(self.points) - self.buried) + len(self.strays)

    @property
    def centres(self) -> Floats:
        """The (m, d) design points, or where the origin fails points a little further into failure; and the strays."""
        points = [max(point.beta, 0.3) * point.alpha for point in self.points]
        return np.reshape([*points, *self.strays], (-1, self.limit_state.dimension))

    @property
    def reach(self) -> float:
        """The distance beyond which a design point would add next to nothing."""
        return (
            float(np.sqrt(max(self.points[0].beta, 0) ** 2 + SETTINGS.reach))
            if self.points
            else 10.0
        )

    def has_plane_in(self, part: slice) -> bool:
        """Whether a search converged for any of some components."""
        return any(
            point.component is not None and part.start <= point.component < part.stop
            for point in self.planes
        )

    def split(self, point: DesignPoint) -> tuple[Floats, Floats]:
        """A point as the sum of two (d,): its part in the variables at which the margin jumps, and the rest."""
        jump, held = np.zeros(len(point.u)), self.jumps.get(point, np.empty(0, dtype=int))
        jump[held] = point.u[held]
        return jump, point.u - jump

    def depths(self, point: DesignPoint, u: Floats) -> Floats:
        """How far (n, d) points lie within the region of a design point: beyond its plane, and past each of its jumps.

        A rare load is no larger further out in the tail of its occurrence, so that makes up for no other input.
        """
        if point not in self.jumps:
            return u @ point.alpha - point.beta
        held, rest = self.jumps[point], self.split(point)[1]
        past = ((u[:, held] - point.u[held]) * np.sign(point.u[held])).min(axis=1)
        return np.minimum(past, (u - rest) @ rest / np.linalg.norm(rest)) if rest.any() else past

    def search_from(self, start: Floats, component: int | None = None) -> bool:
        """Search one component, by default the one that governs at `start`. True if that gave a new point."""
        if component is None:
            margins = self.limit_state.components(start)[0]
            if np.isnan(margins[component := int(margins.argmin())]):
                return False
        found = self.search(start, component)
        return found.converged and self.add(found, component)[0]

    def search(self, start: Floats, component: int, *, persist: bool = True) -> Search:
        """One search, of which only the failing points and the reason for giving up are kept."""
        own = None if len(self.origin) == 1 else component
        found = search(
            self.limit_state, own, start, self.tolerance, self.differences, persist=persist
        )
        if found.failing is not None:
            self.saw_failing(found.failing[None])
        if found.converged and found.beta * np.sign(self.origin[component]) < -1e-3:
            found = replace(found, reason="came to the far side of a failure region")
        if persist and not found.converged and (found.failing is not None or not self.reasons):
            self.reasons[-1 if found.failing is None else component] = found.reason
        return found

    def add(self, found: Search, component: int) -> tuple[bool, Floats]:
        """Keep a design point. Returns whether it is new; and, where there are many components, their margins at it."""
        twins = [point for point in self.points if same_point(point, found)]
        there = self.limit_state.components(found.u)[0] if self.many else self.origin
        self.planes.append(point := as_design_point(self.limit_state, found, component))
        self.finds += all(found.beta < twin.beta - 0.05 for twin in twins)
        if all(found.beta < twin.beta - 1e-6 for twin in twins):
            others = (each for each in self.points if each not in twins)
            self.points = sorted([*others, point], key=lambda each: each.beta)
            if self.many and there.min() < min(there[component], 0) - 1e-3 * found.slope:
                self.buried.add(point)
        return not twins, there

    def saw_failing(self, u: Floats) -> None:
        """Note failing points (n, d)."""
        self.nearest_failure = min(
            self.nearest_failure, np.linalg.norm(u, axis=1).min(initial=np.inf)
        )
