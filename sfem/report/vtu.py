"""The fields and responses of a continuum model, as a file for ParaView."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

from sfem.basics.arrays import Floats
from sfem.mesh.write import write_mesh
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.continuum.problem import ContinuumProblem
from sfem.models.continuum.views import Snapshot
from sfem.reliability.results import Result
from sfem.report.findings import Findings, findings

_MOST_MODES = 12

_Array: TypeAlias = tuple[str, str, Floats]
"""A name, "nodes" or "cells", and the values there."""


def write_vtu(
    problem: ContinuumProblem, analyses: Mapping[str, Result], folder: Path
) -> list[Path]:
    """Write ``results.vtu``, and return its path in a list. An array is NaN outside its field's or limit's place."""
    limit_state, found = problem.limit_state, findings(problem, analyses)
    arrays = [
        *_fields(limit_state, found),
        *_solution(found.at_means, "at_means"),
        *_scatter(limit_state, found),
    ]
    if found.design:
        arrays += _solution(found.design.snapshot, "design_point")
    if found.failures:
        arrays.append(("failure_share", "cells", found.failures.shares))
    on = {
        kind: {name: values for name, at, values in arrays if at == kind}
        for kind in ("nodes", "cells")
    }
    write_mesh(path := Path(folder) / "results.vtu", problem.mesh, on["nodes"], on["cells"])
    return [path]


def _fields(limit_state: ContinuumLimitState, found: Findings) -> Iterator[_Array]:
    for name, field in limit_state.random.fields.items():
        arrays = {"mean": field.mean, "realisation": found.realisation[name]}
        if field.modes is not None:
            arrays |= {
                f"mode_{number:02}": mode
                for number, mode in enumerate(field.modes[:_MOST_MODES], 1)
            }
        if found.design:
            arrays["design_point"] = found.design.snapshot.values[name][0]
        if found.failures:
            arrays["mean_at_failure"] = found.failures.fields[name]
        for label, values in arrays.items():
            yield f"field_{name}_{label}", "cells", limit_state.field_on_cells(name, values)


def _solution(snapshot: Snapshot, label: str) -> Iterator[_Array]:
    for at, arrays in ("nodes", snapshot.nodal), ("cells", snapshot.cellwise):
        yield from ((f"{name}_{label}", at, values) for name, values in arrays.items())


def _scatter(limit_state: ContinuumLimitState, found: Findings) -> Iterator[_Array]:
    for moment in "mean", "std":
        if found.solution:
            [(name, like)] = found.at_means.nodal.items()
            yield f"{name}_{moment}", "nodes", getattr(found.solution, moment).reshape(like.shape)
        for name, scatter in found.responses.items():
            if limit_state.checks[name].place.kind != "whole":
                yield (
                    f"response_{name}_{moment}",
                    *limit_state.on_mesh(name, getattr(scatter, moment)),
                )
