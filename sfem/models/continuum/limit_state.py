"""The limit state of a continuum model: its limits as a function of standard normal space."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Traced, backward, value_of
from sfem.fields.random_field import RandomField
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.models.continuum import views
from sfem.models.continuum.chain import Chain
from sfem.models.continuum.diagnostics import diagnostics
from sfem.models.continuum.limits import Limits
from sfem.models.continuum.parametric import ContinuumSteps
from sfem.models.continuum.problem import ContinuumProblem
from sfem.models.continuum.responses.reduced import Reduced
from sfem.models.description.limits import Limit, Response
from sfem.models.on_mesh.quantities import Binding
from sfem.models.on_mesh.state import State
from sfem.reliability.limit_state import REFERENCE_RUNS, LimitState

_BATCH_ENTRIES = 2**19
_LARGEST_BATCH = 2048
_INADMISSIBLE = (
    "have an inadmissible material somewhere (a modulus, conductivity or thickness that is not positive, or Poisson's "
    "ratio outside -1 to 0.5), or an expression without a value"
)


class ContinuumLimitState(Limits, LimitState):
    """A series system of limits on one model.

    Attributes
    ----------
    mesh, given_fields, scales
        The model's mesh; each field as it was described; and what each limit's margins are divided by.
    """

    def __init__(
        self,
        model: Chain,
        limits: Mapping[str, Limit | str],
        responses: Mapping[str, Response] | None = None,
        binding: Binding | None = None,
    ) -> None:
        super().__init__(model, limits, responses, binding)
        self.no_answer = ", or ".join(
            [_INADMISSIBLE, *(stage.no_answer for stage in model.stages if stage.no_answer)]
        )
        self.mesh, self.given_fields = model.mesh, self.binding.given_fields
        self.scales = {name: check.scale for name, check in self.checks.items()}
        self.dimension, self.inputs = self.random.dimension, self.random.sources
        self.random_variables, self.correlated_fields = (
            self.random.variables,
            self.random.correlated_fields,
        )
        width, self._chunk = max(len(model.space.sites), model.space.size), model.stage.batch_size
        # Whole chunks of the solver, which together hold a few megabytes of each array.
        self.batch_size = self._chunk * max(
            1, round(min(_BATCH_ENTRIES / width, _LARGEST_BATCH) / self._chunk)
        )
        self.run_cost = REFERENCE_RUNS / self.batch_size
        self.warnings = diagnostics(self) if binding is None else ()

    def parametric(self) -> ContinuumSteps:
        """Its steps, for surrogates."""
        return self._steps

    def rebuilt(
        self, mesh: Mesh | None = None, fields: Mapping[str, RandomField] | None = None
    ) -> "ContinuumLimitState":
        """The same model and limits on another mesh, or with some fields replaced."""
        names, fields = self.names, self.names.fields | dict(fields or {})
        random = {
            "fields": fields,
            "variables": names.variables,
            "correlations": names.correlations,
        }
        kind: Any = type(self.model)
        return kind(mesh or self.mesh, **self.model.parts, **random).limit_state(
            self.given, self.given_responses
        )

    def quantity(self, text: str) -> "ContinuumLimitState":
        """The limit state, in the same variables, whose margin is an expression in the responses and variables.

        The name of a limit stands for the extreme of its response over its place, on the side of the limit.
        """
        responses = dict(self.given_responses)
        for name in (Expression(text).names & self.given.keys()) - responses.keys():
            if isinstance(limit := self.given[name], Expression):
                text = re.sub(rf"(?<![\w.]){name}\b", f"({limit})", text)
            elif isinstance((check := self.checks[name]).response, Reduced):
                responses[name] = responses[limit.response]
            else:
                reduce: Any = (
                    None if check.place.kind == "whole" else "max" if check.sign > 0 else "min"
                )
                responses[name] = Response(
                    limit.response, on=limit.on, where=limit.where, at=limit.at, reduce=reduce
                )
        return ContinuumLimitState(self.model, {"g": text}, responses, self.binding)

    def snapshot(self, u: Floats | None = None) -> views.Snapshot:
        """One solve, at a point (dimension,) or at the physical means, with all that can be drawn of it."""
        if u is not None and np.size(u) != self.dimension:
            raise InputError(
                f"must be a point of {self.dimension:,} standard normal values, such as a design point's u",
                "u",
            )
        values = (
            self.random.means
            if u is None
            else self.random.values(np.asarray(u, dtype=float).reshape(1, -1))
        )
        checked = {leaf.name for check in self.checks.values() for leaf in check.response.leaves()}
        return views.snapshot(
            self.model.stage, state := self.state(values), self.responses(state), checked
        )

    def field_on_cells(self, name: str, values: Floats) -> Floats:
        """A field's (..., points) values as means (..., cells), which are NaN off its region."""
        weights = self.random.fields[name].quadrature.weights
        return views.cell_means(values, self.binding.cells[name], weights, self.mesh.cell_count)

    def on_mesh(self, name: str, values: Floats) -> tuple[str, Floats]:
        """The values at a limit's points, on the ``"nodes"`` or the ``"cells"``; NaN elsewhere."""
        return views.on_mesh(self.mesh, self.checks[name].place, values)

    def input_direction(self, name: str) -> Floats:
        return self.random.direction(name)

    def component_name(self, component: int) -> str:
        name, part = next(
            (name, part) for name, part in self.limit_states.items() if component < part.stop
        )
        place = self.checks[name].place
        return (
            name
            if place.kind == "whole"
            else f"{name} at {spot(place.points[component - part.start])}"
        )

    def _problem(self) -> ContinuumProblem:
        return ContinuumProblem(self)

    @cached_property
    def _steps(self) -> ContinuumSteps:
        return ContinuumSteps(self, self.batch_size)

    def _components(self, u: Floats) -> Floats:
        return np.concatenate(
            [self.margins(state, self.responses(state)) for state in self._states(u)]
        )

    def _margins(self, u: Floats) -> Floats:
        return self._named_margins(u)[:, 0]

    def _named_margins(self, u: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            chunks = (
                [self.checks[n].worst(s, each) for n, each in self.responses(s).items()]
                for s in self._states(u)
            )
            named = np.hstack(list(chunks)).T
        return np.column_stack([named.min(axis=1), named])

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        return self.reported(self.state(self.random.values(u) or {"": u}))

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        g, gradient = self._jacobian(
            u, np.full((len(u), 1), -1 if component is None else component)
        )
        return g[:, 0], gradient[:, 0]

    def _jacobian(self, u: Floats, components: Ints) -> tuple[Floats, Floats]:
        """Component -1 is the governing one. The lanes hold samples, or else many adjoints of one sample."""
        g, gradients = np.empty(components.shape), np.empty((*components.shape, self.dimension))
        points, adjoints = (self._chunk, 1) if len(u) >= components.shape[1] else (1, self._chunk)
        for rows in _slices(len(u), points):
            values = {name: Traced(each) for name, each in self.random.values(u[rows]).items()}
            margins = self.margins(state := self.state(values), self.responses(state))
            plain = value_of(margins)
            for columns in _slices(components.shape[1], adjoints):
                chosen = components[rows, columns]
                chosen = np.where(chosen < 0, plain.argmin(axis=1, keepdims=True), chosen)
                seed = np.zeros((chosen.size, plain.shape[1]))
                seed[np.arange(chosen.size), chosen.ravel()] = 1.0
                at = np.repeat(u[rows], chosen.shape[1], axis=0)
                found = self.random.pullback(at, backward(margins, seed, values))
                g[rows, columns] = np.take_along_axis(plain, chosen, axis=1)
                gradients[rows, columns] = found.reshape(*chosen.shape, self.dimension)
        gradients[np.isnan(g)] = np.nan
        return g, gradients

    def _states(self, u: Floats) -> Iterator[State]:
        """Fields are drawn for the whole batch, which suits matrix products; the rest stays in the cache by chunks."""
        every = self.random.values(u) or {
            "": u
        }  # even with nothing random, each sample has its row
        return (
            self.state({name: each[rows] for name, each in every.items()})
            for rows in _slices(len(u), self._chunk)
        )


def _slices(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))
