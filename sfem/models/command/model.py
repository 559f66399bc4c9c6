"""A user's program as a limit state."""

import copy
import hashlib
import os
import uuid
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError, InputError, at_key
from sfem.calculus.expressions import Expression, check_name
from sfem.calculus.quadrature import Quadrature
from sfem.fields.inputs import RandomInputs
from sfem.fields.random_field import RandomField
from sfem.mesh.centroids import cell_quadrature, mesh_quadrature
from sfem.mesh.read import as_mesh
from sfem.models.arguments import as_expression, by_name, margin_formulas
from sfem.models.command.output import Output
from sfem.models.command.processes import side_by_side
from sfem.models.command.program import Outcome, PathLike, Program
from sfem.models.command.template import CELL, Names
from sfem.models.command.workspace import Workspace
from sfem.models.description.description import Description, describe, digest
from sfem.models.description.facts import DIMENSION, Fact
from sfem.models.function import BlackBoxStrategy
from sfem.models.problem import Problem
from sfem.probability.variables import Correlations
from sfem.reliability.limit_state import LimitState, OnError, checked_on_error
from sfem.reliability.results import Cost, MeanValueResult
from sfem.runtime import parallel


class Command(LimitState):
    """Your own program as a limit state: each sample is one run, in a folder of its own. Failure is ``g <= 0``.

    Parameters
    ----------
    command
        The program and its arguments, such as ``["ccx", "-i", "job"]``. No shell reads them.
    responses
        For each name, the `Output` that says where its number stands.
    g
        An expression in the responses and variables; or several by name, which form a series system.
    variables, fields, correlations
        The distributions and the random fields by name, and the physical correlation of pairs of them.
    templates
        Input files in which ``{{ E }}`` or ``{{ 2 * E : .6e }}`` stands for a sample's value, as it may in an argument.
        The lines between ``{{ for each cell }}`` and ``{{ end }}`` are repeated for every cell. There a field's name
        is its value, ``cell`` the cell's number, and ``x``, ``y``, ``z`` its centroid.
    files
        Files and folders that are copied as they are. So is a file that an argument names.
    stdin
        The name of the template or file that the program reads as its standard input.
    cells, weights
        Where the fields take their values: a mesh, whose cells keep the order and numbers of its file; or points, as
        for `ExternalModel`.
    definitions
        Further names for the templates: numbers, or expressions in the variables, fields and coordinates.
    timeout
        The seconds after which a run is ended, and counts as failed.
    error_text
        A text, or several, that marks a run as failed whatever its exit code. It is looked for, in any letter case,
        in what the program prints and in the text files that it writes.
    on_error
        What a run counts as if the program is missing, crashes, passes its time limit or gives no number:
        ``"bracket"`` (a failure, with an interval that covers both scores), ``"fail"``, ``"safe"``, or ``"raise"``.
    folder
        Where the runs take place, the folders of failed ones stay, and finished ones are recorded. By default they
        take place in the system's temporary folder, and are not recorded.
    resume
        Repeat no run that is on record in `folder`.
    home
        The folder from which relative paths count.
    """

    batch_size = 8
    run_cost = 512.0
    strategy = BlackBoxStrategy()
    no_answer = "are runs that failed"
    _definitions: dict[str, Expression]

    def __init__(
        self,
        command: Sequence[PathLike],
        responses: Mapping[str, Output],
        g: str | Mapping[str, str],
        variables: Mapping[str, Any] | None = None,
        *,
        templates: PathLike | Sequence[PathLike] = (),
        files: PathLike | Sequence[PathLike] = (),
        stdin: str | None = None,
        fields: Mapping[str, RandomField] | None = None,
        cells: Any = None,
        weights: ArrayLike | None = None,
        correlations: Correlations | None = None,
        definitions: Mapping[str, float | str] | None = None,
        timeout: float | None = None,
        on_error: OnError = "bracket",
        folder: PathLike | Workspace | None = None,
        resume: bool = False,
        home: PathLike = ".",
        error_text: str | Sequence[str] | None = None,
    ) -> None:
        variables, fields = by_name(variables, "variables"), by_name(fields, "fields")
        self.on_error = checked_on_error(on_error)
        self._warns_of_errors = error_text is None
        self._set_up_inputs(variables, fields, correlations, cells, weights)
        self._set_up_margins(by_name(responses, "responses", Output), g, list(variables))
        names = self._set_up_names(by_name(definitions, "definitions"))
        self.program = Program(
            command,
            _listed(templates),
            _listed(files),
            responses,
            stdin=stdin,
            timeout=timeout,
            error_text=error_text,
            home=Path(home),
            names=names,
        )
        self._definitions = {
            name: each for name, each in self._definitions.items() if name in self.program.names
        }
        self._reaching = self.program.names.union(
            *(each.names for each in self._definitions.values())
        )
        if self._reaching.isdisjoint([*variables, *fields]):
            raise InputError(
                "nothing random reaches the program: write a variable as {{ NAME }} in a template or an argument"
            )
        self._workspace = (
            folder if isinstance(folder, Workspace) else Workspace.within(folder, resume=resume)
        )
        # What a failed run is remarked under. It is the same in a resumed run, whose checkpoint holds the remark.
        model = repr(
            (self.program.hash, variables, fields, g, self._workspace.folder or uuid.uuid4())
        )
        self._topic = hashlib.sha256(model.encode()).hexdigest()[:16]

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """Doubts about the input and, once a run has failed, that run's own message."""
        used = self._reaching.union(*(formula.names for formula in self._formulas.values()))
        found = list(self.random_inputs.warnings)
        if unused := [name for name in self.random_inputs.slices if name not in used]:
            found.append(f"No template and no limit state uses {', '.join(unused)}.")
        if fault := parallel.first_remark(self._topic):
            found.append(f"The first run that failed: {fault}")
        doubt = parallel.first_remark(f"{self._topic} passed")
        if doubt and self._warns_of_errors:
            found.append(
                f'A run that ended with exit code 0, and was counted as sound, said: "{doubt}". If such a run has '
                "failed, give its message as error_text; if not, give error_text = []."
            )
        return tuple(found)

    def input_direction(self, name: str) -> Floats:
        return self.random_inputs.direction(name)

    def component_name(self, component: int) -> str:
        return list(self._formulas)[component]

    def _problem(self) -> "CommandProblem":
        return CommandProblem(self)

    def _components(self, u: Floats) -> Floats:
        return np.column_stack(list(self._solve(self.random_inputs.values(u))[0].values()))

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        margins, responses = self._solve(self.random_inputs.values(u))
        return {name: (each, None) for name, each in (margins | responses).items()}

    def _solve(self, values: Mapping[str, Floats]) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The (n,) margins and responses by name, from (n, 1) variables and (n, p) fields; NaN for a failed run."""
        count = len(next(iter(values.values())))
        samples = [
            {name: each[row] for name, each in values.items()} | self._geometry
            for row in range(count)
        ]
        samples = [
            each | {name: e.evaluate(each) for name, e in self._definitions.items()}
            for each in samples
        ]
        cells = len(self._geometry.get(CELL, ()))
        outcomes = side_by_side(
            [partial(self.program.run, each, cells, self._workspace) for each in samples]
        )
        self._note_faults(outcomes)
        found = {
            name: np.array([outcome.responses.get(name, np.nan) for outcome in outcomes])
            for name in self.program.outputs
        }
        known = found | {name: values[name][:, 0] for name in self.random_variables.marginals}
        failed = np.array([outcome.fault is not None for outcome in outcomes])
        return {
            name: np.where(failed, np.nan, each.evaluate(known))
            for name, each in self._formulas.items()
        }, found

    def _note_faults(self, outcomes: list[Outcome]) -> None:
        if doubt := next((outcome.doubt for outcome in outcomes if outcome.doubt), None):
            parallel.remark(f"{self._topic} passed", doubt)
        if fault := next((outcome.fault for outcome in outcomes if outcome.fault), None):
            if self.on_error == "raise":
                raise AnalysisError(fault)
            parallel.remark(self._topic, fault)

    def _set_up_inputs(
        self,
        variables: Any,
        fields: Any,
        correlations: Correlations | None,
        cells: Any,
        weights: ArrayLike | None,
    ) -> None:
        self._correlations = dict(correlations or {})
        self._geometry: dict[str, Floats] = {}
        sites = {}
        if cells is not None:
            where, numbers = _cells(
                cells, weights, any(getattr(each, "modes", None) for each in fields.values())
            )
            self._geometry = {CELL: numbers, **dict(zip("xyz", where.points.T, strict=False))}
            sites = dict.fromkeys(fields, where)
        elif fields:
            raise InputError(
                "a field needs the mesh, or the points, at whose cells it takes its values", "cells"
            )
        self.random_inputs = random = RandomInputs(variables, fields, correlations, sites)
        self.dimension, self.inputs, self.fields = random.dimension, random.sources, random.fields
        self.random_variables, self.correlated_fields = random.variables, random.correlated_fields

    def _set_up_names(self, definitions: Mapping[str, Any]) -> Names:
        scalars, of_cells = set(self.random_variables.marginals), {*self.fields, *self._geometry}
        for section, names in (
            ("variables", scalars),
            ("fields", self.fields),
            ("definitions", definitions),
        ):
            for name in names:
                with at_key(f"{section}.{name}"):
                    check_name(name, self._geometry)
        self._definitions = {}
        for name, given in definitions.items():
            with at_key(f"definitions.{name}"):
                check_name(name, self.random_inputs.slices)
                if (
                    expression := as_expression(given)
                ).names <= scalars | of_cells:  # not one in the responses
                    self._definitions[name] = expression
        varying = {name for name, each in self._definitions.items() if each.names & of_cells}
        fixed = {name for name, each in self._definitions.items() if each.names <= {CELL}}
        return Names(
            sorted(scalars | (self._definitions.keys() - varying)),
            sorted(of_cells | varying),
            {CELL, *fixed},
        )

    def _set_up_margins(
        self, responses: Mapping[str, Output], g: str | Mapping[str, str], scalars: list[str]
    ) -> None:
        if not responses:
            raise InputError(
                "name at least one number to read from the program's output", "responses"
            )
        for name in responses:
            with at_key(f"responses.{name}"):
                check_name(name, [*scalars, *self.fields])
        self._formulas = margin_formulas(g, [*responses, *scalars])
        self.limit_states = {
            name: slice(number, number + 1) for number, name in enumerate(self._formulas)
        }


class CommandProblem(Problem):
    """A case that runs a program."""

    kind = "command"
    limit_state: Command

    def __init__(self, command: Command, mesh_hash: str | None = None) -> None:
        self.limit_state, self.fields, self.mesh_hash = command, command.fields, mesh_hash
        self.file_hashes = {"the program's files": command.program.hash}

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.limit_state.warnings

    def mean_value(self) -> MeanValueResult:
        cost, model = Cost(), self.limit_state
        parallel.count_runs(1)
        margins, responses = model._solve(model.random_inputs.means)
        found = {name: float(each[0]) for name, each in (margins | responses).items()}
        if blank := [name for name, value in found.items() if not np.isfinite(value)]:
            status = f"'{blank[0]}' has no value at the means"
            return MeanValueResult(
                method="mean_value", status=status, warnings=self.warnings, **cost.spent()
            )
        return MeanValueResult(
            method="mean_value", responses=found, warnings=self.warnings, **cost.spent()
        )

    def quantity(self, text: str) -> LimitState:
        """The program's responses can be observed too."""
        model = self.limit_state
        if Expression(text).names.isdisjoint(model.program.outputs):
            return super().quantity(text)
        observed = copy.copy(model)
        observed._set_up_margins(
            model.program.outputs, {"observed": text}, list(model.random_variables.marginals)
        )
        return observed

    def description(self) -> Description:
        """Describe the program, how its responses are read, the random inputs and the margins."""
        model = self.limit_state
        return describe(
            self.kind,
            mesh=digest(*model._geometry.values()) if model._geometry else None,
            code=model.program.hash,
            parts={"responses": model.program.outputs, "definitions": model._definitions},
            options={"command": " ".join(model.program.words)},
            fields={name: discrete.field for name, discrete in model.fields.items()},
            variables=model.random_variables.marginals,
            correlations=model._correlations,
            limits=model._formulas,
            failure=self.failure,
        )

    def failure_event(self) -> str:
        return self.joined(
            {name: f"{formula} <= 0" for name, formula in self.limit_state._formulas.items()}
        )

    def assumptions(self) -> tuple[str, ...]:
        program = self.limit_state.program
        return (
            f"The responses are those of '{program.words[0]}'. sfem has not checked its model, units or mesh.",
        )

    def facts(self) -> list[Fact]:
        """State the number of variables, the first files of a run, and the number of cells."""
        model = self.limit_state
        facts = [Fact(DIMENSION, f"{model.dimension:,}")]
        if model.program.inputs:
            facts.append(Fact("In each run's folder", ", ".join(model.program.inputs[:10])))
        if CELL in model._geometry:
            facts.append(Fact("Cells", f"{len(model._geometry[CELL]):,}"))
        return facts


def _cells(cells: Any, weights: ArrayLike | None, truncated: bool) -> tuple[Quadrature, Floats]:
    """The centroids and the numbers of the cells, both as the user's file lists them."""
    if isinstance(cells, np.ndarray | list | tuple) or weights is not None:
        points = cell_quadrature(cells, weights, truncated=truncated)
        return points, np.arange(1.0, len(points) + 1)
    mesh = as_mesh(cells)
    return mesh_quadrature(mesh, mesh.file_order), np.asarray(mesh.file_numbers, dtype=float)


def _listed(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)
