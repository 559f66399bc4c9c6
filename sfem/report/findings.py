"""What the figures and the VTU file of a continuum model show, computed once for both.

The solves made here are for display only. They are few, the fewer the larger the model, and no result rests on them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sfem.basics.arrays import Floats
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.continuum.problem import ContinuumProblem
from sfem.models.continuum.views import Snapshot
from sfem.reliability.results import (
    DesignPoint,
    MomentsResult,
    ProbabilityResult,
    Result,
    SamplingResult,
)
from sfem.reliability.streams import normals
from sfem.runtime.parallel import Batch, map_batches

_FEWEST_SOLVES, _MOST_SOLVES = 12, 500
_UNKNOWNS_AFFORDED = {1: 2e6, 2: 1.2e6, 3: 3e5}
_SOLVES_IN_A_TASK = 4  # in the solver's batches


class Scatter(NamedTuple):
    """A mean and a standard deviation at each place, from so many samples."""

    mean: Floats
    std: Floats
    samples: int


class Design(NamedTuple):
    """The nearest design point, the analysis that found it, and the solution there."""

    analysis: str
    point: DesignPoint
    snapshot: Snapshot


class Failures(NamedTuple):
    """Some failing samples: the share of them that pass a limit in each cell, and each field's mean over them."""

    analysis: str
    samples: int
    shares: Floats
    fields: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Findings:
    """What is shown of a model. Fields are given at their sites, and responses at their places.

    Attributes
    ----------
    realisation
        The fields in one sample.
    at_means
        The solution at the physical means.
    solution, responses
        The scatter of the (nodes, axes) solution, and of each limit's response; left out where nothing is random.
    design, failures
        Where an analysis has them.
    """

    realisation: dict[str, Floats]
    at_means: Snapshot
    solution: Scatter | None
    responses: dict[str, Scatter]
    design: Design | None
    failures: Failures | None


_known: WeakKeyDictionary[ContinuumProblem, tuple[dict[str, Result], Findings]] = (
    WeakKeyDictionary()
)


def findings(problem: ContinuumProblem, analyses: Mapping[str, Result]) -> Findings:
    """The findings of these analyses; they are remembered for as long as the problem lives."""
    if problem not in _known or _known[problem][0] != dict(analyses):
        _known[problem] = dict(analyses), _found(problem.limit_state, analyses)
    return _known[problem][1]


def _found(limit_state: ContinuumLimitState, analyses: Mapping[str, Result]) -> Findings:
    model = limit_state.model
    solves = int(
        np.clip(
            _UNKNOWNS_AFFORDED[model.mesh.dimension] / model.space.size,
            _FEWEST_SOLVES,
            _MOST_SOLVES,
        )
    )
    u = normals(0, 0, solves, limit_state.dimension) if limit_state.dimension else np.empty((1, 0))
    values = limit_state.random.values(u[:1])
    solution, responses = _scatter(limit_state, u) if limit_state.dimension else (None, {})
    for result in analyses.values():
        if isinstance(result, MomentsResult) and result.samples > solves:
            responses |= {
                name: Scatter(*each, result.samples) for name, each in result.places.items()
            }
    return Findings(
        realisation={name: values[name][0] for name in limit_state.random.fields},
        at_means=limit_state.snapshot(),
        solution=solution,
        responses=responses,
        design=_design(limit_state, analyses),
        failures=_failures(limit_state, analyses, solves),
    )


def _scatter(
    limit_state: ContinuumLimitState, u: Floats
) -> tuple[Scatter | None, dict[str, Scatter]]:
    solved = _solved(limit_state, u)
    if (count := len(solved["solution"])) < 2:
        return None, {}

    def of(samples: Floats) -> Scatter:
        return Scatter(samples.mean(axis=0), samples.std(axis=0, ddof=1), count)

    responses = {
        name: of(solved["responses"][:, part]) for name, part in limit_state.limit_states.items()
    }
    return of(solved["solution"].reshape(count, -1, limit_state.model.space.dofs)), responses


def _design(limit_state: ContinuumLimitState, analyses: Mapping[str, Result]) -> Design | None:
    """From an analysis of the model itself where there is one, which FORM always is."""
    found = {
        name: each
        for name, each in analyses.items()
        if isinstance(each, ProbabilityResult) and each.design_points
    }
    if not found:
        return None
    name = min(found, key=lambda name: isinstance(found[name], SamplingResult))
    point = found[name].design_points[0]
    return Design(name, point, limit_state.snapshot(point.u))


def _failures(
    limit_state: ContinuumLimitState, analyses: Mapping[str, Result], solves: int
) -> Failures | None:
    found = {
        name: each.failure_points
        for name, each in analyses.items()
        if isinstance(each, SamplingResult) and each.failure_points is not None
    }
    if not found:
        return None
    name = max(found, key=lambda name: len(found[name]))
    solved = _solved(limit_state, found[name][:solves])
    failing = solved["passed"].any(axis=1)  # a point that failed only on a surrogate does not
    if not failing.any():
        return None
    values = limit_state.random.values(solved["u"][failing])
    fields = {each: values[each].mean(axis=0) for each in limit_state.random.fields}
    return Failures(
        name, int(failing.sum()), _shares(limit_state, solved["passed"][failing]), fields
    )


def _shares(limit_state: ContinuumLimitState, passed: np.ndarray) -> Floats:
    """A node that passes its limit counts for the cells around it. A flow belongs to no cell."""
    mesh = limit_state.model.mesh
    cells = np.zeros((len(passed), mesh.cell_count), dtype=bool)
    for name, check in limit_state.checks.items():
        samples, places = np.nonzero(passed[:, limit_state.limit_states[name]])
        if check.place.kind == "nodes":
            nodes = np.zeros((len(passed), len(mesh.points)), dtype=bool)
            nodes[samples, np.asarray(check.place.nodes)[places]] = True
            cells |= np.hstack([nodes[:, block.nodes].any(axis=2) for block in mesh.blocks])
        elif check.place.kind != "whole":
            cells[samples, check.place.cells[places]] = True
    return cells.mean(axis=0)


def _solved(limit_state: ContinuumLimitState, u: Floats) -> Batch:
    """The points that have an answer, with their solutions and responses, and where they pass their limits."""
    size = _SOLVES_IN_A_TASK * limit_state.model.stage.batch_size
    batches = list(
        map_batches(
            _solve, limit_state, (u[start : start + size] for start in range(0, len(u), size))
        )
    )
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def _solve(limit_state: ContinuumLimitState, u: Floats) -> Batch:
    responses = limit_state.responses(state := limit_state.state(limit_state.random.values(u)))
    solution, margins = (
        limit_state.model.stage.solution(state),
        limit_state.margins(state, responses),
    )
    found = {
        "u": u,
        "solution": solution,
        "responses": np.hstack(list(responses.values())),
        "passed": margins <= 0,
    }
    valid = np.broadcast_to(np.isfinite(margins).all(axis=1), len(u))
    return {
        name: np.broadcast_to(each, (len(u), each.shape[1]))[valid] for name, each in found.items()
    }
