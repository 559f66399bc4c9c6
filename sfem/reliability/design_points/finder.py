"""Finding every design point that matters: component by component, and from probes whose failure none explains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.reliability.budget import OutOfRuns
from sfem.reliability.design_points.collection import Collection
from sfem.reliability.design_points.differences import Differences, chosen_differences
from sfem.reliability.design_points.probing import Probing
from sfem.reliability.design_points.screening import Screening
from sfem.reliability.limit_state import NOTHING_RANDOM, LimitState
from sfem.reliability.results import DesignPoint
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, normals
from sfem.reliability.systems import contributions
from sfem.runtime.parallel import stage

FEW = SETTINGS.few_components

_CLEARLY = 1e-3  # of the margin at the origin
_USE_AUTO = 'Use method = "auto".'


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey:
    """The design points that were found, the nearest first, and doubts about them.

    `reason` says why they give no index: there are none, or a failing point is known that is nearer than they are.
    """

    points: tuple[DesignPoint, ...]
    warnings: tuple[str, ...] = ()
    reason: str = ""
    differences: Differences = Differences()  # noqa: RUF009 - it is frozen


def find_design_points(
    limit_state: LimitState, *, seed: int = 0, tolerance: float = 1e-4
) -> Survey:
    """All the design points that matter. With exact gradients, the cost does not grow with the size of a field."""
    require_randomness(limit_state)
    with stage("design points"):
        try:
            finder = Finder(limit_state, seed, tolerance)
        except OutOfRuns as error:
            return Survey(points=(), reason=f"no design point: {error}")
        finder.search_all(SETTINGS.wide_probes[1])
        return finder.survey()


def require_randomness(limit_state: LimitState) -> None:
    """Refuse a model that has no random input."""
    if not limit_state.dimension:
        raise InputError(NOTHING_RANDOM)


class Finder(Collection):
    """Chooses where to search, and judges what was found.

    Attributes
    ----------
    unfinished
        Set if more components matter than were searched.
    cut_short
        Whether the cap on the runs ended the searches or the probes.
    """

    def __init__(
        self, limit_state: LimitState, seed: int, tolerance: float, *, for_sampling: bool = False
    ) -> None:
        super().__init__(limit_state, tolerance, for_sampling=for_sampling)
        self._seed, self._typical = seed, np.empty(0)
        self.unfinished: Screening | None = None
        self.cut_short = False

    @cached_property
    def probing(self) -> Probing:
        """The probes, and what they saw."""
        return Probing(self, self._seed)

    @property
    def failing_share(self) -> float:
        """Of the standard normal probes."""
        return float(np.mean(self._typical <= 0)) if len(self._typical) else 0.0

    def search_all(self, wide: int) -> None:
        """Search the components that matter, from the model's own starts, and from tail probes and `wide` others."""
        try:
            self._search_components()
            for start in self.limit_state.starts:
                if np.linalg.norm(start) < self.reach:
                    self.search_from(start)
            if not (self.for_sampling and self.failing_share > 2 * SETTINGS.common):
                known = list(self.points)
                self.probing.probe(0 if self.unfinished else wide)
                self._unbury(
                    [point for point in self.points[: SETTINGS.many_regions] if point not in known]
                )
        except OutOfRuns:
            self.cut_short = True

    def probe_only(self, wide: int, reach: float | None = None) -> None:
        """Probe without searching the components first; see `Probing.probe`."""
        try:
            self.probing.probe(wide, reach)
        except OutOfRuns:
            self.cut_short = True

    def adopt(self, points: Sequence[DesignPoint]) -> None:
        """Take design points that are already known, in place of searching the components."""
        self.points = sorted(points, key=lambda point: point.beta)
        self.planes = list(self.points)

    def survey(self) -> Survey:
        """The points that matter, and what speaks against them."""
        if not self.points:
            reason = next(
                iter(self.reasons.values()), "found no slope to follow: the margin is flat or NaN"
            )
            reason = str(OutOfRuns()) if self.cut_short else f"the search {reason}"
            return Survey(points=(), reason=f"no design point: {reason}")
        points, reason = self._that_matter(), ""
        if self.nearest_failure < points[0].beta - max(0.05, 5 * self.differences.noise):
            reason = (
                f"no design point: a point {self.nearest_failure:.2f} from the origin fails, but the search "
                f"converged only at {points[0].beta:.2f}"
            )
        return Survey(
            points=points,
            warnings=tuple(self._warnings(points)),
            reason=reason,
            differences=self.differences,
        )

    def _search_components(self) -> None:
        probes = normals(
            self._seed, 0, SETTINGS.typical_probes, self.limit_state.dimension, Stream.PROBE
        )
        margins = (
            self.limit_state.components(probes)
            if len(self.origin) > 1
            else self.limit_state(probes)[:, None]
        )
        margins = np.broadcast_to(margins, (len(probes), len(self.origin)))
        self._typical = margins.min(axis=1)
        self.differences = chosen_differences(self.limit_state, probes, margins)
        nudge = probes[0] * (
            0.02 / np.linalg.norm(probes[0])
        )  # off any axis of symmetry, which may hold a saddle
        if not self.many:
            with np.errstate(all="ignore"):
                likeliest_first = np.argsort(self.origin / margins.std(axis=0), kind="stable")
            for component in likeliest_first:
                self.search_from(nudge, int(component))
            return
        screening = Screening(self.limit_state, self._seed, self.origin, margins)
        self._screen(screening, nudge)
        for part in self.limit_state.limit_states.values() if self.limit_state.is_series else ():
            if not self.has_plane_in(part) and (likeliest := screening.likeliest(part)) is not None:
                self.search_from(nudge, likeliest)

    def _unbury(self, points: Sequence[DesignPoint]) -> None:
        """Go on from points that probes led to, wherever another component has failed first and so has a nearer one."""
        for point in points if len(self.origin) > 1 else ():
            with np.errstate(all="ignore"):
                left = np.where(
                    self.origin > 0, self.limit_state.components(point.u)[0] / self.origin, np.inf
                )
            if left.min() < -_CLEARLY and (first := int(left.argmin())) != point.component:
                self.search_from(point.u, first)

    def _screen(self, screening: Screening, nudge: Floats) -> None:
        patience = SETTINGS.fruitless if self.origin.min() > 0 else FEW
        idle = 0  # searches since the last that gave a new region or a nearer point
        for _ in range(SETTINGS.most_searches):
            if (
                self.for_sampling
                and self.limit_state.has_gradient
                and self.regions > SETTINGS.many_regions
            ):
                break  # the rest are cheaper side by side
            screening.widen(SETTINGS.screening_probes[self.regions > SETTINGS.many_regions])
            if (component := screening.best()) is None or idle > patience + self.regions // 2:
                return
            screening.close(component)
            found, regions, least = self.search(nudge, component), self.regions, screening.least
            if found.converged:
                screening.learn(component, found.beta, self.add(found, component)[1])
            if self.for_sampling:
                screening.close_alike(SETTINGS.alike)
            idle = (
                0
                if self.regions > regions or screening.least < least - 1e-3
                else idle + (not screening.following)
            )
        self.unfinished = screening

    def _that_matter(self) -> tuple[DesignPoint, ...]:
        """Leaves out points that add next to nothing, but keeps one for each of a few components."""
        added, seen, kept = contributions(self.points), set(), list[DesignPoint]()
        for point, part in zip(self.points, added, strict=True):
            share = SETTINGS.negligible[point in self.buried]
            if not kept or part > share * added.sum() or not (self.many or point.component in seen):
                kept.append(point)
            seen.add(point.component)
        return tuple(kept)

    def _warnings(self, points: Sequence[DesignPoint]) -> Iterator[str]:
        if self.cut_short:
            yield "'max_runs' ended the search for further design points, so Pf may be too low."
        if self.unfinished:
            yield (
                f"Failure is spread over more places than the {SETTINGS.most_searches} that were searched, so the "
                f"system's probability is too low, and a nearer point may exist. {_USE_AUTO}"
            )
        elif len(points) > FEW or self.probing.exhausted:
            yield f"There are many design points, and more may exist, so Pf may be too low. {_USE_AUTO}"
        if (lost := self.probing.nearest_lost) < points[0].beta + 0.5:
            yield f"Points as near as {lost:.2f} to the origin {self.limit_state.no_answer}; the index leaves them out."
        if self.probing.bends:
            yield f"The limit state bends round the origin, so Pf may be far too low. {_USE_AUTO}"
        found = {point.component for point in self.planes}
        if missed := [
            component for component in self.reasons if component >= 0 and component not in found
        ]:
            names = ", ".join(
                self.limit_state.component_name(component) for component in missed[:3]
            )
            yield f"No design point was found for {names}, which can fail; the probability leaves that out."
        if self.strays:
            yield f"Points fail that no design point accounts for, so Pf may be too low. {_USE_AUTO}"
        if any(point.details.get("rough") for point in points):
            yield "The margin has a kink, a jump or noise at a design point, so a plane is a crude stand-in for it."
        count, failed = len(self._typical), int((self._typical <= 0).sum())
        single = special.ndtr([-point.beta for point in points])
        too_few = special.bdtr(failed, count, single[0]) < 1e-4
        if too_few or (failed and special.bdtrc(failed - 1, count, min(single.sum(), 1.0)) < 1e-4):
            yield (
                f"{failed} of {count} random points fail, which contradicts this probability: the limit state is far "
                f"from linear. {_USE_AUTO}"
            )
