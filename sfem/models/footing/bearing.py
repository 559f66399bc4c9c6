"""The random soil under a footing, and the safety margin on given slip surfaces."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus.expressions import Expression
from sfem.models.footing.mechanism import Ground, Mechanism
from sfem.models.footing.scores import SlipScores
from sfem.models.owned import OwnedLimitState
from sfem.models.soil import LineMeans, correlated_pairs
from sfem.probability.variables import Variables
from sfem.reliability.limit_state import Wrapper

SIDES = {1: "slip to the right", -1: "slip to the left"}

_LOCKED = 40.0
"""The margin of a mechanism whose blocks cannot move."""


@dataclass(frozen=True, eq=False)
class Soil:
    """The ground's properties, as expressions in the fields, the `variables` and the coordinates.

    A point ``u`` holds the standard normals of the fields' `scores`, and then those of the scalar
    variables. `may_be_negative` names those of cohesion and friction that some ``u`` can take below
    zero.
    """

    properties: Mapping[str, Expression]
    scores: SlipScores
    variables: Variables
    may_be_negative: tuple[str, ...]

    def dimension(self, mechanism: Mechanism) -> int:
        """Return the number of standard normals that one surface needs."""
        return self.scores.dimension(mechanism.angles.shape[-1]) + self.variables.dimension

    def capacity(self, mechanism: Mechanism) -> float:
        """Return the capacity of one mechanism at the physical means."""
        return float(mechanism.capacity(self.ground(mechanism, self.means(mechanism))))

    def means(self, mechanism: Mechanism) -> dict[str, Floats]:
        """Return the physical means by name: (..., lines) for a field, and (1,) for a variable."""
        values = {name: np.array([mean]) for name, mean in self.variables.means.items()}
        return values | {
            name: self.scores.mean(name, mechanism.lines) for name in self.scores.fields
        }

    def values(self, mechanism: Mechanism, scores: Floats, u: Floats) -> dict[str, Floats]:
        """Return the physical values by name, at (n, d) standard normal points `u`.

        `scores` holds the fields' (n, fields, lines) normal scores, averaged on the slip lines.
        """
        variables = self.variables.values(u[:, u.shape[1] - self.variables.dimension :])
        values = {name: value[:, None] for name, value in variables.items()}
        for name, z in zip(self.scores.fields, scores.swapaxes(0, 1), strict=True):
            marginal = self.scores.marginal(name, mechanism.lines.reshape(-1, 2, 2))
            physical = marginal.from_normal(z.reshape(-1, mechanism.angles.size))
            values[name] = physical.reshape(z.shape)
        return values

    def ground(self, mechanism: Mechanism, values: Mapping[str, Floats]) -> Ground:
        """Evaluate the strengths on the slip lines, the unit weight and the surcharge.

        `values` holds the fields and variables by name. `mechanism` is one, or a batch of n. Each
        strength is its mean along the line, and the friction is converted from degrees to radians.
        """
        shape = np.broadcast_shapes(
            mechanism.angles.shape, *(value.shape for value in values.values())
        )
        flat = {
            name: np.broadcast_to(value, shape).reshape(-1, mechanism.angles.size)
            for name, value in values.items()
        }
        lines = mechanism.lines.reshape(-1, 2, 2)

        def on_lines(key: str) -> Floats:
            """Average a strength along each slip line, for every sample."""
            means = LineMeans(self.properties[key], lines)(flat)
            return (means + np.zeros((math.prod(shape) // len(lines), 1))).reshape(shape)

        cohesion = on_lines("cohesion")
        friction = on_lines("friction")
        weight = np.atleast_1d(self.properties["unit_weight"].evaluate(values))
        surcharge = np.atleast_1d(self.properties["surcharge"].evaluate(values))
        return Ground(cohesion, np.radians(friction), weight, surcharge)


@dataclass(frozen=True, eq=False)
class Bearing:
    """The soil and the `load` on it. `unit` is a force well below both capacity and load."""

    soil: Soil
    load: Expression
    unit: float

    def margins(self, mechanism: Mechanism, values: Mapping[str, Floats]) -> tuple[Floats, Ground]:
        """Return the margins asinh(capacity / unit) - asinh(load / unit), and the ground.

        That is ln(capacity / load), continued smoothly to where either is negative. A margin is
        capped at 40, which is also that of a mechanism whose blocks cannot move.
        """
        ground = self.soil.ground(mechanism, values)
        capacity = mechanism.capacity(ground)
        load = self.loads(values)
        margins = np.arcsinh(capacity / self.unit) - np.arcsinh(load / self.unit)
        return np.minimum(margins, _LOCKED), ground

    def loads(self, values: Mapping[str, Floats]) -> Floats:
        """Return the (n,) loads, or a single one if the load is not random."""
        return np.atleast_1d(self.load.evaluate(values))[..., 0]


class Surfaces(OwnedLimitState):
    """The limit state of failure on any of some fixed slip surfaces.

    The surfaces are its components, and share the fields. `points` are the design points of the
    first few surfaces, each in the standard normal space of that surface alone.
    """

    batch_size = 2048
    run_cost = 2.0
    no_answer = "lock the mechanism, or give the soil a strength that is not a number"

    def __init__(
        self,
        bearing: Bearing,
        mechanisms: Sequence[Mechanism],
        points: Sequence[Floats] = (),
        warnings: tuple[str, ...] = (),
    ) -> None:
        self.bearing = bearing
        self.mechanisms = tuple(mechanisms)
        self._points = tuple(points)
        self.warnings = warnings
        soil = bearing.soil
        lines = np.concatenate([mechanism.lines for mechanism in mechanisms])
        self._scores = soil.scores.normal_map(lines)
        self._line_count = len(lines)
        self._field_dimension = self._scores.dimension
        self.random_variables = soil.variables
        self.dimension = self._field_dimension + soil.variables.dimension
        self.limit_states = {"bearing": slice(0, len(mechanisms))}
        self.correlated_fields = correlated_pairs(soil.scores.groups)
        self.inputs = soil.scores.layout(len(lines)).sources | {
            name: slice(self._field_dimension + i, self._field_dimension + i + 1)
            for i, name in enumerate(soil.variables.marginals)
        }

    @cached_property
    def starts(self) -> Floats:
        """The design point of each surface alone, as starting points in the joint space."""
        points = [self.embedded(u, component) for component, u in enumerate(self._points)]
        return np.array(points).reshape(-1, self.dimension)

    def embedded(self, u: Floats, component: int) -> Floats:
        """Map a point from one surface's own standard normal space into the joint space, (d,).

        The result is as far from the origin as `u`, and gives that surface the same soil.
        """
        scores = self.bearing.soil.scores
        lines = self.mechanisms[component].lines
        own_map = scores.normal_map(lines)
        own_inputs = scores.layout(len(lines)).sources

        # The fields' uncertain parameters and the scalar variables are the same in both spaces.
        embedded = np.zeros(self.dimension)
        for name in own_inputs.keys() - scores.fields.keys():
            embedded[self.inputs[name]] = u[own_inputs[name]]
        embedded[self._field_dimension :] = u[own_map.dimension :]

        # The fields' own normals are rotated by the isometry that best matches the two maps.
        if scores.fields:
            joint_columns = np.r_[*(self.inputs[name] for name in scores.fields)]
            own_columns = np.r_[*(own_inputs[name] for name in scores.fields)]
            all_scores = self._scores.apply(np.eye(self._field_dimension)[joint_columns])
            by_joint = self._scores_on(component, all_scores).reshape(len(joint_columns), -1)
            by_own = own_map.apply(np.eye(own_map.dimension)[own_columns])
            left, _, right = np.linalg.svd(by_joint @ by_own.T, full_matrices=False)
            embedded[joint_columns] = left @ right @ u[own_columns]
        return embedded

    def values(self, u: Floats, component: int) -> dict[str, Floats]:
        """Return the fields' (n, lines) averages on one surface, and the (n, 1) variables."""
        return next(islice(self._values_by_surface(u), component, None))

    def input_direction(self, name: str) -> Floats:
        """Return the direction in ``u`` that raises a variable, or a field on all the lines."""
        names = list(self.bearing.soil.scores.fields)
        if name not in names:
            return super().input_direction(name)
        gradient = self._scores.transpose(
            np.repeat(np.equal(names, name), self._line_count)[None].astype(float)
        )
        return np.pad(gradient[0], (0, self.dimension - self._field_dimension))

    def component_name(self, component: int) -> str:
        """Name a surface by the side to which it slips."""
        return SIDES[self.mechanisms[component].side]

    def _scores_on(self, component: int, scores: Floats) -> Floats:
        """Select one surface's (n, fields, lines) normal scores from those of all surfaces.

        `scores` is (n, fields × lines), over the lines of all surfaces.
        """
        count = self._line_count // len(self.mechanisms)
        fields = scores.shape[1] // self._line_count
        return scores.reshape(len(scores), fields, len(self.mechanisms), count)[:, :, component]

    def _values_by_surface(self, u: Floats) -> Iterator[dict[str, Floats]]:
        """Yield the physical values on each surface in turn, at (n, d) points."""
        scores = self._scores(u[:, : self._field_dimension])
        return (
            self.bearing.soil.values(mechanism, self._scores_on(component, scores), u)
            for component, mechanism in enumerate(self.mechanisms)
        )

    def _components(self, u: Floats) -> Floats:
        """Return the (n, surfaces) margins, each about ln(capacity / load)."""
        margins = map(self.bearing.margins, self.mechanisms, self._values_by_surface(u))
        return np.column_stack([np.broadcast_to(margin, len(u)) for margin, _ in margins])

    def capacities(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the (n,) least capacity of the surfaces, NaN if all are locked, and the load."""
        capacity = np.full(len(u), np.inf)
        for mechanism, values in zip(self.mechanisms, self._values_by_surface(u), strict=True):
            ground = self.bearing.soil.ground(mechanism, values)
            capacity = np.minimum(capacity, mechanism.capacity(ground))
        capacity[np.isinf(capacity)] = np.nan
        return capacity, self.bearing.loads(values)

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        """Return the least ``capacity``, and ``bearing``, which is that less the load.

        Each is paired with None, since it has no values at nodes or cells.
        """
        capacity, load = self.capacities(u)
        return {"capacity": (capacity, None), "bearing": (capacity - load, None)}


class Observed(Wrapper):
    """An observed expression in the surfaces' `capacity` and the variables, as a limit state."""

    def __init__(self, surfaces: Surfaces, expression: Expression) -> None:
        super().__init__(surfaces)
        self._surfaces = surfaces
        expression.require(["capacity", *surfaces.random_variables.marginals])
        self._expression = expression
        self.limit_states = {}
        self.is_model = True

    def _components(self, u: Floats) -> Floats:
        """Return the (n, 1) values of the observed expression."""
        values = self.random_variables.values(
            u[:, self.dimension - self.random_variables.dimension :]
        )
        capacity = self._surfaces.capacities(u)[0]
        return self._expression.evaluate(values | {"capacity": capacity})[:, None]
