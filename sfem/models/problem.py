"""A model with its limit states, as the study layer sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Protocol

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.models.quantity import Observable
from sfem.reliability.design_points.form import form
from sfem.reliability.design_points.sorm import sorm
from sfem.reliability.limit_state import LimitState
from sfem.reliability.mcfm.method import AngleCorrection
from sfem.reliability.moments import moments
from sfem.reliability.results import FormResult, McfmResult, MeanValueResult, MomentsResult, Result

NO_IDEALISED_MODEL = (
    "mcfm needs an idealised model, which only piles and frames have; use form or auto"
)
NO_SECTION = "next_sounding needs a collapse or continuum model on a mesh"


class FieldSummary(Protocol):
    """What a discretisation keeps of a field; `eigenvalues` is None where it is not truncated."""

    @property
    def variance_captured(self) -> float: ...
    @property
    def eigenvalues(self) -> Floats | None: ...


class Problem(ABC):
    """What a case file describes. The samplers need `limit_state` alone; a model overrides what it does better.

    Attributes
    ----------
    kind
        Its name in the registry of model kinds.
    limit_state
        The series system of all the case's limit states.
    fields
        The discretised fields, by name; one that is left out counts as not truncated.
    warnings
        Doubts about the model itself, which hold for every analysis.
    sampling_notes
        Which event the samplers estimate, where that is not the one that FORM works on.
    failure
        How the case joins its limit states, if not in series.
    mesh_hash, file_hashes
        Identify the mesh, where there is one, and by label any other file on which the answers depend.
    """

    kind: ClassVar[str]
    limit_state: LimitState
    fields: Mapping[str, FieldSummary] = MappingProxyType({})
    warnings: tuple[str, ...] = ()
    sampling_notes: tuple[str, ...] = ()
    failure: str | None = None
    mesh_hash: str | None = None
    file_hashes: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def mean_value(self) -> MeanValueResult:
        """Solve once at the physical means."""

    def facts(self) -> dict[str, str]:
        """What the program made of the case, as labelled text for `sfem check` and the report."""
        return {}

    def arguments(self) -> dict[str, Any]:
        """What it was built from, under the keys of a case, for the report of a model that has no case."""
        return {}

    def failure_event(self) -> str:
        """What is counted as failure: a clause in words, with its limit."""
        return ""

    def joined(self, events: Mapping[str, str]) -> str:
        """The events of the limit states, by name, as one clause."""
        if self.failure is None:
            return ", or ".join(events.values())
        return f"{self.failure}, where " + "; ".join(
            f"{name} means that {event}" for name, event in events.items()
        )

    def assumptions(self) -> tuple[str, ...]:
        """The model's main assumptions, in short sentences."""
        return ()

    def quantity(self, text: str) -> LimitState:
        """The limit state, in the same variables, whose margin is the value of an expression that was observed."""
        return Observable(self.limit_state, text)

    def description(self) -> dict[str, str]:
        """The failure event, the assumptions and the facts, as the results keep them."""
        stated = {"Failure": self.failure_event(), "Assumptions": " ".join(self.assumptions())}
        return {label: text for label, text in stated.items() if text} | self.facts()

    def form(self, **options: Any) -> FormResult:
        """The first-order reliability method."""
        return form(self.limit_state, **options)

    def sorm(self, **options: Any) -> FormResult:
        """The second-order reliability method."""
        return sorm(self.limit_state, **options)

    def moments(self, **options: Any) -> MomentsResult:
        """The mean and standard deviation of the responses."""
        return moments(self.limit_state, **options)

    def mcfm(
        self, *, order: int, correction: AngleCorrection, samples: int | None, seed: int
    ) -> McfmResult:
        """The model correction factor method; `samples` is the number of points on the cone."""
        raise InputError(NO_IDEALISED_MODEL, "method")


def own_methods(problem: Problem) -> dict[str, Callable[..., Result]]:
    """Return, by their names in a case, the methods of which a problem may have its own version."""
    return {
        "form": problem.form,
        "sorm": problem.sorm,
        "moments": problem.moments,
        "mcfm": problem.mcfm,
    }


def has_idealised_model(problem: Problem) -> bool:
    """True if the problem implements `Problem.mcfm`, for which it needs an idealised model."""
    return type(problem).mcfm is not Problem.mcfm


def built_limit_state(problem: Problem) -> LimitState | None:
    """Return the problem's limit state if it is stored already, and None if it is made on demand.

    Making one may be slow: a footing has to search for its slip surface first.
    """
    return vars(problem).get("limit_state")
