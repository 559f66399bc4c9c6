"""What `compare` and `convergence` study, and how much work they may take on. That never depends on the machine."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sfem.basics.errors import InputError
from sfem.models.collapse.limit_state import CollapseLimitState
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.reliability.design_points.finder import require_randomness
from sfem.reliability.general_system import System, with_failure
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.run import check_counts
from sfem.study.case import CaseLike, open_case
from sfem.study.methods import AnalysisTable

Meshed = ContinuumLimitState | CollapseLimitState

_SAMPLES = (50_000, 20_000, 10_000, 5_000, 2_000, 1_000)
_BUDGET = 4e8
"""The work of one estimate, which is a few seconds of one core."""


@dataclass(frozen=True)
class Subject:
    """A model on a mesh, from a case or from Python. `failure` joins its limit states, unless they are in series."""

    model: Meshed
    failure: str | None
    title: str = ""
    seed: int = 0
    analyses: Mapping[str, AnalysisTable] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def event(self, model: LimitState | None = None) -> LimitState:
        """The event of failure of the model, or of a variant of it."""
        return with_failure(model or self.model, self.failure)


def subject_of(
    given: "CaseLike | LimitState",
    overrides: Mapping[str, Any] | None,
    seed: int | None,
    study: str,
    *,
    collapse: bool,
) -> Subject:
    """What a study was given, or the reason why it does not apply. `collapse` says whether it serves such models."""
    if isinstance(given, LimitState):
        if overrides:
            raise InputError("are for a case; change the model itself", "overrides")
        check_counts(None, seed or 0)
        return replace(_checked(given, study, collapse), seed=seed or 0)
    case = (source := open_case(given, overrides, seed)).checked()
    with source.blamed():
        if source.kind not in ("continuum", "collapse"):
            raise _refusal(study, collapse)
        subject = _checked(with_failure(case.problem().limit_state, case.failure), study, collapse)
    warnings = ("This study is of Pf before the case's observations.",) if case.observations else ()
    return replace(
        subject, title=case.title, seed=case.seed, analyses=case.analyses, warnings=warnings
    )


def work(model: ContinuumLimitState, refinements: int = 0) -> float:
    """The cost of one FE run, as a share of an estimate's budget, after halving the cells so many times."""
    dimension = model.mesh.dimension
    unknowns = model.model.space.size * 2 ** (dimension * refinements)
    return float(max(unknowns ** ((dimension + 2) / 3), 5 * unknowns) / _BUDGET)


def default_samples(model: Meshed) -> int:
    """The samples that suit the mesh."""
    if isinstance(model, CollapseLimitState):
        return _SAMPLES[-1]
    return next((count for count in _SAMPLES if count * work(model) <= 1), _SAMPLES[-1])


def _checked(event: LimitState, study: str, collapse: bool) -> Subject:
    model, failure = (event.model, event.failure) if isinstance(event, System) else (event, None)
    if not isinstance(model, Meshed) or (isinstance(model, CollapseLimitState) and not collapse):
        raise _refusal(study, collapse)
    require_randomness(model)
    return Subject(model, failure)


def _refusal(study: str, collapse: bool) -> InputError:
    last = ", diffusion and collapse" if collapse else " and diffusion"
    return InputError(
        f"{study} is for plane_stress, plane_strain, axisymmetric, solid{last} models", "model.type"
    )
