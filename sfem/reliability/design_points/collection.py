"""The design points found so far, and the failing points that none of them accounts for."""

from dataclasses import replace

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.design_points.differences import Differences
from sfem.reliability.design_points.search import Search, as_design_point, same_point, search
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import DesignPoint
from sfem.reliability.settings import SETTINGS


class Collection:
    """Runs a design point search from any given start, and keeps what it finds.

    Attributes
    ----------
    origin
        The (k,) margins of the components at the origin.
    many
        Whether the components are too many to search each one.
    points
        The distinct design points, the nearest first.
    planes
        The end point of every search that converged, duplicates included.
    dominated
        The design points that lie in the failure domain of another component.
    jumps
        For a design point at which the margin is discontinuous, the variables that cause the jump.
    strays
        Failing points within `reach` that belong to no design point. A sampler centres a density on
        each such stray, as it does on a design point.
    nearest_failure
        The least distance from the origin at which any point was seen to fail.
    finds
        How often a new region was found, or a known point replaced by a clearly nearer one.
    reasons
        Why the search of a component failed. The key -1 is for a search that met no failing point.
    gradients
        Whether gradients are worth their runs. If not, no search is run, and probes give only
        strays.
    """

    def __init__(self, limit_state: LimitState, tolerance: float, *, for_sampling: bool) -> None:
        self.limit_state = limit_state
        self.for_sampling = for_sampling
        self.origin = limit_state.components(np.zeros((1, limit_state.dimension)))[0]
        if np.isnan(self.origin).any():
            # The margin may be undefined only at the origin itself, as 0 / 0 is.
            beside_origin = np.linspace(1e-4, 2e-4, limit_state.dimension)
            self.origin = limit_state.components(beside_origin)[0]
        self.many = len(self.origin) > SETTINGS.few_components
        self.tolerance = max(tolerance, 0.01) if self.many else tolerance
        self.differences = Differences()
        self.gradients = True
        self.points: list[DesignPoint] = []
        self.planes: list[DesignPoint] = []
        self.dominated: set[DesignPoint] = set()
        self.jumps: dict[DesignPoint, Ints] = {}
        self.strays: list[Floats] = []
        self.nearest_failure = np.inf
        self.finds = 0
        self.reasons: dict[int, str] = {}

    @property
    def regions(self) -> int:
        """The number of separate failure regions that are known."""
        return len(set(self.points) - self.dominated) + len(self.strays)

    @property
    def centres(self) -> Floats:
        """The (m, d) centres for sampling: the design points, then failing points that have none.

        A design point with β < 0.3, as where the origin fails, is moved to 0.3 α.
        """
        points = [max(point.beta, 0.3) * point.alpha for point in self.points]
        return np.reshape([*points, *self.strays], (-1, self.limit_state.dimension))

    @property
    def reach(self) -> float:
        """The distance beyond which a design point would add a negligible amount to Pf.

        It is √(β² + `SETTINGS.reach`) for the least β, taken as at least 0; or 10 if no point is
        known.
        """
        if not self.points:
            return 10.0
        return float(np.sqrt(max(self.points[0].beta, 0) ** 2 + SETTINGS.reach))

    def has_plane_in(self, part: slice) -> bool:
        """True if a design point search converged for any component in the index range `part`."""
        return any(
            point.component is not None and part.start <= point.component < part.stop
            for point in self.planes
        )

    def split(self, point: DesignPoint) -> tuple[Floats, Floats]:
        """Split a design point's u into two (d,) terms: the variables where g jumps, the rest."""
        variables = self.jumps.get(point, np.empty(0, dtype=int))
        jump = np.zeros(len(point.u))
        jump[variables] = point.u[variables]
        return jump, point.u - jump

    def depths(self, point: DesignPoint, u: Floats) -> Floats:
        """The (n,) signed distances of (n, d) points into the failure region of a design point.

        The region lies beyond the tangent plane and past each of the point's jumps. A rare load is
        no larger further out in the tail of its occurrence, so distance past a jump makes up for no
        other input.
        """
        if point not in self.jumps:
            return u @ point.alpha - point.beta
        variables = self.jumps[point]
        at_jumps = point.u[variables]
        past_jumps = ((u[:, variables] - at_jumps) * np.sign(at_jumps)).min(axis=1)
        _, rest = self.split(point)
        if not rest.any():
            return past_jumps
        return np.minimum(past_jumps, (u - rest) @ rest / np.linalg.norm(rest))

    def search_from(self, start: Floats, component: int | None = None) -> bool:
        """Search a component, by default the governing one, and return whether the point is new.

        The search starts at `start`, and its design point is kept. False is also returned if it
        does not converge.
        """
        if component is None:
            margins = self.limit_state.components(start)[0]
            component = int(margins.argmin())
            if np.isnan(margins[component]):
                return False
        found = self.search(start, component)
        return found.converged and self.add(found, component)[0]

    def search(self, start: Floats, component: int, *, persist: bool = True) -> Search:
        """Run one search, and record only its failing points and any reason for giving up.

        With `persist`, a search that fails is retried by the slower methods of `search.search`.
        """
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
        """Keep a design point, and return whether it is new and the (k,) margins at it.

        With few components the margins are not needed, and those at the origin are returned.
        """
        duplicates = [point for point in self.points if same_point(point, found)]
        margins = self.limit_state.components(found.u)[0] if self.many else self.origin
        point = as_design_point(self.limit_state, found, component)
        self.planes.append(point)
        self.finds += all(found.beta < duplicate.beta - 0.05 for duplicate in duplicates)

        # The nearest of several duplicates stands for them all.
        if all(found.beta < duplicate.beta - 1e-6 for duplicate in duplicates):
            others = [other for other in self.points if other not in duplicates]
            self.points = sorted([*others, point], key=lambda kept: kept.beta)
            if self.many and margins.min() < min(margins[component], 0) - 1e-3 * found.slope:
                self.dominated.add(point)
        return not duplicates, margins

    def saw_failing(self, u: Floats) -> None:
        """Update `nearest_failure` with failing points (n, d)."""
        nearest = np.linalg.norm(u, axis=1).min(initial=np.inf)
        self.nearest_failure = min(self.nearest_failure, nearest)
