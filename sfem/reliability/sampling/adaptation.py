"""Learning a sampling density, with as much care as the problem shows that it needs.

The design points give the first density, and a pilot sample tests it. If the limit is as smooth as they suggest, that
pilot is the start of the counted sample. Otherwise a pilot subset simulation looks at the failure domain in a second
way, and the density is fitted to the failing points of every source.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.reliability.budget import OutOfRuns, capped, runs_left
from sfem.reliability.design_points.finder import Finder
from sfem.reliability.design_points.per_component import (
    points_from_random_starts,
    points_per_component,
)
from sfem.reliability.limit_state import LimitState, runs_per_unit_work
from sfem.reliability.plan import Plan
from sfem.reliability.results import DesignPoint, failure_probability
from sfem.reliability.sampling.curved import bend_inwards, fitted_by_chains
from sfem.reliability.sampling.estimator import Tally
from sfem.reliability.sampling.fitting import (
    Failures,
    around,
    calibrated,
    defensive_mixture,
    fitted,
    narrowed,
    widened,
)
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.sampling.monte_carlo import point_scores
from sfem.reliability.sampling.pilot_pool import PilotPool
from sfem.reliability.sampling.pilot_subset import PilotSubset, explore, misleads
from sfem.reliability.sampling.scoring import Scores
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, generator
from sfem.runtime.parallel import stage

_SEARCH_GRADIENTS = 20  # about what all the searches of one analysis take
_FEWEST_PILOTS = 32
_NUMBERS = 2**22  # the most in one pilot sample


@dataclass(frozen=True, kw_only=True, eq=False)
class Learnt:
    """A sampling density, and what it rests on.

    Attributes
    ----------
    density, core
        The whole mixture, and its part that follows the failures, if any.
    failures
        None if no pilot sample failed.
    finder, pilot_subset
        The search for design points, and the pilot subset simulation if there was one.
    head
        The scores of the last pilot sample, if it came from `density` and found nothing wrong with it.
    scattered
        Whether so many regions of failure were found that there may well be more.
    rough
        Whether the limit is so far from its tangent planes that the weights have a heavy tail.
    misled
        Whether the margin alone would lead the levels past a known region of failure.
    """

    density: Mixture
    core: Mixture | None = None
    failures: Failures | None = None
    finder: Finder | None = None
    pilot_subset: PilotSubset | None = None
    head: Scores | None = None
    scattered: bool = False
    rough: bool = False
    misled: bool = False


def surveyed(
    model: LimitState, plan: Plan, *, worth: float = np.inf, pf: float = 0.0
) -> Finder | None:
    """The design points of the pilot model, unless the cap leaves no room for even one run.

    If gradients would cost more than `worth` runs, there are only probes, as far out as `pf` calls for.
    """
    limit_state, allowed = model.pilot_model, SETTINGS.stage_share * runs_left()
    with stage("design points"), capped(1.5 * allowed):
        try:
            finder = Finder(limit_state, plan.seed, SETTINGS.sampling_tolerance, for_sampling=True)
        except OutOfRuns:
            return None
        wide = _wide_probes(limit_state, plan, allowed)
        if model.known_design_points:
            finder.adopt(model.known_design_points)
            finder.probe_only(wide)
        elif search_runs(limit_state) < min(worth, 4 * allowed if limit_state.is_model else np.inf):
            finder.search_all(wide)
        else:
            finder.gradients = False
            finder.probe_only(wide, _reach(pf) if pf else None)
    return finder


def surveyed_after(model: LimitState, plan: Plan, pilot: PilotSubset) -> Finder | None:
    """`surveyed`, with gradients only if they cost less than subset simulation on the pilot's levels would."""
    worth = (
        pilot.work / (plan.target_cov or SETTINGS.default_cov) ** 2
        if pilot.levels or not pilot.pf
        else 0.0
    )
    return surveyed(model, plan, worth=worth, pf=pilot.pf)


def search_runs(limit_state: LimitState) -> float:
    """About how many runs the gradients of a search for design points take."""
    return _SEARCH_GRADIENTS * (1 if limit_state.has_gradient else limit_state.dimension)


def trusted_points(finder: Finder | None) -> tuple[DesignPoint, ...]:
    """The design points to report beside a sampled probability."""
    survey = finder.survey() if finder else None
    return survey.points if survey and not survey.reason else ()


def learn(
    model: LimitState, plan: Plan, pilot: PilotSubset | None = None, finder: Finder | None = None
) -> Learnt:
    """The density for a model, given any pilot subset simulation and search. All runs are made on its pilot model."""
    return _Learner(model, plan, pilot, finder).learnt()


class _Learner:
    def __init__(
        self, model: LimitState, plan: Plan, pilot: PilotSubset | None, finder: Finder | None
    ) -> None:
        self.model, self.limit_state, self.plan = model, model.pilot_model, plan
        self.target, self.dimension = plan.target_cov or SETTINGS.default_cov, model.dimension
        self.pool, self.drawn = PilotPool(self.dimension), 0
        self.finder, self.misled = finder, False
        self.pilot_subset: PilotSubset | None = None
        self.failures: Failures | None = None
        self.head: Scores | None = None
        self.core: Mixture | None = None
        self.density = Mixture.centred(self.dimension)
        self.crowd = np.empty((0, self.dimension))
        self.bent: dict[
            DesignPoint, Mixture | None
        ] = {}  # the density of each point examined, if its limit bends
        if pilot:
            self._take(pilot)

    def learnt(self) -> Learnt:
        dear = (
            search_runs(self.limit_state) > SETTINGS.level_samples[2] * 3
        )  # more than the levels that may spare it
        if self.finder is None and dear:
            self.finder = surveyed_after(self.model, self.plan, self._explore())
        elif self.finder is None:
            self.finder = surveyed(self.model, self.plan)
        finder, pf = self.finder, self.pilot_subset.pf if self.pilot_subset else 0.0
        if pf > SETTINGS.common or (finder and finder.failing_share > 2 * SETTINGS.common):
            return Learnt(density=self.density, finder=finder, pilot_subset=self.pilot_subset)
        with stage("adapting"):
            self._start()
            smooth = (
                not any(self.bent.values())
                and self._is_plain_sailing()
                and self._adapt(careful=False)
            )
            smooth = smooth and self._is_plain_sailing() and not self._is_rough()
            if not smooth and not self._is_common():
                self._learn_from_levels()
        if self._is_common():
            return Learnt(
                density=Mixture.centred(self.dimension),
                finder=finder,
                pilot_subset=self.pilot_subset,
            )
        return Learnt(
            density=self.density,
            core=self.core,
            failures=self.failures,
            finder=finder,
            pilot_subset=self.pilot_subset,
            head=self.head if self.limit_state is self.model else None,
            scattered=self._is_scattered(),
            rough=self._is_rough(),
            misled=self.misled,
        )

    def _learn_from_levels(self) -> None:
        """Fit to a pilot subset simulation too; and again to one with stretched levels, if those will be needed."""
        pilot = self.pilot_subset or self._explore()
        self._refit()
        self._adapt(careful=True)
        self.misled = misleads(self.limit_state, pilot, self._centres())
        if self.misled and (self._is_scattered() or self._is_rough()):
            self._explore(stretched=True)
            self._refit()
            self._adapt(careful=True)

    def _explore(self, *, stretched: bool = False) -> PilotSubset:
        samples = self.plan.samples
        if self.finder and self.finder.unfinished and self._is_crowded():
            samples = min(samples or 10**9, 5 * SETTINGS.level_samples[1])
        with capped(SETTINGS.stage_share * runs_left()):
            return self._take(
                explore(self.limit_state, self.plan.seed, samples, stretched=stretched)
            )

    def _take(self, pilot: PilotSubset) -> PilotSubset:
        self.pool.add_chains(pilot)
        self.pilot_subset, self.failures = pilot, self.pool.failures()
        return pilot

    def _is_common(self) -> bool:
        return self.failures is not None and self.failures.pf > 2 * SETTINGS.common

    def _is_crowded(self) -> bool:
        """Whether the centres are too many to fit one by one."""
        return len(self.crowd) > 0 or len(self._centres()) > SETTINGS.most_fitted

    def _is_scattered(self) -> bool:
        finder = self.finder
        if finder and (finder.unfinished or finder.probing.exhausted or finder.probing.ridge):
            return True
        free = len(self.core.shares) - len(self._centres()) if self.core else 0
        return free + (finder.regions if finder else 0) > SETTINGS.many_regions

    def _is_plain_sailing(self) -> bool:
        """Whether a few design points, against which nothing speaks, may be all there is."""
        if self.finder is None or self._is_scattered():
            return False
        survey = self.finder.survey()
        return not (survey.reason or survey.warnings) and survey.points[0].beta > 0

    def _is_rough(self) -> bool:
        if any(self.bent.values()):
            return True
        if not (self.finder and self.finder.points and self.failures and self.drawn):
            return False
        return self.pool.roughness(self.finder.points, self.failures.pf) > SETTINGS.roughest

    def _examine_bends(self) -> None:
        """Look at the design points that are new, if there are a few. A single one is judged by the pilot sample."""
        finder = self.finder
        if not finder or len(self._centres()) < 2 or self._is_crowded() or finder.origin.min() <= 0:
            return
        if not (
            new := [point for point in finder.points if point not in self.bent and point.beta > 1]
        ):
            return
        rng, centres = (
            generator(self.plan.seed, Stream.BENDS, len(self.bent)),
            np.array([point.u for point in new]),
        )
        self.bent |= dict.fromkeys(new)
        with suppress(OutOfRuns), capped(SETTINGS.stage_share * runs_left()):
            bends = bend_inwards(self.limit_state, centres, finder.reach, rng)
            bent = [point for point, bends_in in zip(new, bends, strict=True) if bends_in]
            self.bent |= {point: around(point.u[None]) for point in bent}
            for point in bent[: SETTINGS.many_regions]:
                self.bent[point] = fitted_by_chains(self.limit_state, point.u, rng)

    def _anchors(self) -> Mixture | None:
        """A density at each centre; for a region that bends inwards, the one that its chains gave."""
        if not len(centres := self._centres()):
            return None
        spreads = np.ones(len(centres))
        for row, point in enumerate(self.finder.points if self.finder else ()):
            if own := self.bent.get(point):
                centres[row], spreads[row] = own.means[0], own.spreads[0]
        return replace(around(centres), spreads=spreads)

    def _centres(self) -> Floats:
        return np.vstack([self.finder.centres, self.crowd]) if self.finder else self.crowd

    def _start(self) -> None:
        """The density that the design points alone suggest."""
        finder = self.finder
        if (
            finder
            and finder.unfinished
            and self.limit_state.has_gradient
            and finder.points[0].beta > 1
        ):
            known = sum(failure_probability(point.beta) for point in finder.points)
            self.crowd = points_per_component(self.limit_state, finder.unfinished, known)
        elif (
            finder
            and finder.points
            and self.limit_state.has_gradient
            and (finder.probing.exhausted or finder.probing.ridge)
        ):
            rng = generator(self.plan.seed, Stream.STARTS)
            self.crowd = points_from_random_starts(self.limit_state, self._centres(), rng)
        centres = self._centres()
        self._examine_bends()
        self.core = self._anchors()
        pf = float(special.ndtr(-np.linalg.norm(centres, axis=1)).sum())
        narrow = narrowed(self.core) if self.core and not self._is_crowded() else None
        self.density = defensive_mixture(narrow, self.core, None, widened(self.dimension, pf))

    def _refit(self) -> bool:
        """Fit the density to the failures so far. True if they led to further design points."""
        if self.failures is None:
            return False
        if self._is_crowded():
            if not (self.finder and self.finder.unfinished):
                self.core = calibrated(around(self._centres()), self.failures)
                self.density = defensive_mixture(
                    None, self.core, None, widened(self.dimension, self.failures.pf)
                )
            return False
        before = len(self._centres())
        self._search_further(self.failures)
        self._examine_bends()
        anchors = self._anchors()
        self.core = fitted(self.failures, anchors)
        wide = widened(self.dimension, self.failures.pf)
        self.density = defensive_mixture(
            narrowed(self.core, self.failures), self.core, anchors, wide
        )
        return len(self._centres()) > before

    def _adapt(self, *, careful: bool) -> bool:
        """Sample and fit in turn, until a pilot sample shows nothing new. True if it came to that."""
        most = SETTINGS.pilot_samples[careful]
        most = min(most, self.plan.samples // (5 if careful else 1) if self.plan.samples else most)
        for _ in range(SETTINGS.pilot_rounds[careful]):
            size = max(min(most, _NUMBERS // self.dimension), _FEWEST_PILOTS)
            if (
                self.limit_state is self.model
                and (size := int(min(size, runs_left() / 4))) < _FEWEST_PILOTS / 2
            ):
                return False
            effective = self._sample(size)
            if self.failures is None:
                continue
            if self._is_common():
                return False
            if self._is_crowded():
                return self._refit()
            core, density, before = self.core, self.density, self.failures.work(self.density)
            ample = effective > size / 25
            needed = self.plan.samples if self.plan.target_cov is None else before / self.target**2
            if (
                ample
                and not careful
                and (needed or 0) < 2 * size
                and not self._needs_more_reach(self.failures)
            ):
                return True  # a better density could not make up for losing this sample
            grew, head, self.head = self._refit(), self.head, None
            if ample and not grew and self.failures.work(self.density) > before / 1.5:
                if not careful:
                    self.core, self.density, self.head = core, density, head
                return True
        return False

    def _sample(self, size: int) -> float:
        """One pilot sample. Returns its effective number of failures."""
        u, weights = self.density.draw(self.plan.seed, self.drawn, size, Stream.PILOT)
        scores = point_scores(
            self.limit_state, u, weights, generator(self.plan.seed, Stream.PILOT_BATCH, self.drawn)
        )
        failing = np.zeros(size, dtype=bool)
        failing[scores.rows] = True
        self.pool.add(self.density, u, failing)
        self.drawn += size
        self.failures, self.head = (
            self.pool.failures(),
            scores if self.pilot_subset is None else None,
        )
        return Tally.of(scores.high).effective

    def _needs_more_reach(self, failures: Failures) -> bool:
        """Whether Pf is so far below the first-order value that modes beyond the probes' reach could matter."""
        return self.finder is not None and _reach(failures.pf) > self.finder.probing.reach + 0.5

    def _search_further(self, failures: Failures) -> None:
        """Probe further out if need be, and search from the failing points that weigh most on the variance."""
        if (finder := self.finder) is None:
            return
        allowed = SETTINGS.stage_share * runs_left()
        with capped(allowed):
            if self._needs_more_reach(failures):
                finder.probe_only(
                    _wide_probes(self.limit_state, self.plan, allowed), _reach(failures.pf)
                )
            if finder.gradients and finder.origin.min() > 0 and not finder.cut_short:
                try:
                    self._search_the_heavy(failures, finder)
                except OutOfRuns:
                    finder.cut_short = True

    def _search_the_heavy(self, failures: Failures, finder: Finder) -> None:
        centres = self._centres()
        weights = failures.relative_weights(
            around(centres) if len(centres) else Mixture.centred(self.dimension)
        )
        loads = failures.weights * weights * (weights > SETTINGS.heavy_weight)
        heaviest = np.argsort(-loads, kind="stable")[: 2 * SETTINGS.side_by_side]
        if len(heaviest := heaviest[loads[heaviest] > 1]):
            finder.probing.follow(failures.u[heaviest])


def _reach(pf: float) -> float:
    return float(np.sqrt(special.ndtri(min(pf, 0.5)) ** 2 + SETTINGS.reach))


def _wide_probes(limit_state: LimitState, plan: Plan, allowed: float) -> int:
    """How many. A model that takes small batches is a costly one, and exact gradients leave less to chance."""
    fewest, usual, most = SETTINGS.wide_probes
    share = (
        (runs_per_unit_work(limit_state) / 4096) ** 1.5
        if limit_state.has_gradient
        else (runs_per_unit_work(limit_state) / 128) ** 0.5
    )
    return int(
        min(
            np.clip(share * most, fewest, most),
            max((plan.samples or 2 * most) / 2, usual),
            allowed / 2,
        )
    )
