"""The random quantities under a footing, and the margin that they leave on given slip surfaces."""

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

_LOCKED = 40.0  # the margin of blocks that cannot move


@dataclass(frozen=True, eq=False)
class Soil:
    """The ground's properties as expressions in the fields, the `variables` and the coordinates.

    A point ``u`` holds the variables of the fields' `scores`, and then the scalar ones. `may_be_negative` names those
    of cohesion and friction that some point ``u`` may take below zero.
    """

    properties: Mapping[str, Expression]
    scores: SlipScores
    variables: Variables
    may_be_negative: tuple[str, ...]

    def dimension(self, mechanism: Mechanism) -> int:
        """The number of standard normals that one surface needs."""
        return self.scores.dimension(mechanism.angles.shape[-1]) + self.variables.dimension

    def capacity(self, mechanism: Mechanism) -> float:
        """The load that moves one mechanism at the physical means."""
        return float(mechanism.capacity(self.ground(mechanism, self.means(mechanism))))

    def means(self, mechanism: Mechanism) -> dict[str, Floats]:
        """The values at the physical means: (..., lines) for a field and (1,) for a variable."""
        values = {name: np.array([mean]) for name, mean in self.variables.means.items()}
        return values | {
            name: self.scores.mean(name, mechanism.lines) for name in self.scores.fields
        }

    def values(self, mechanism: Mechanism, scores: Floats, u: Floats) -> dict[str, Floats]:
        """The values at (n, d) points, given the fields' (n, fields, lines) scores there."""
        variables = self.variables.values(u[:, u.shape[1] - self.variables.dimension :])
        values = {name: each[:, None] for name, each in variables.items()}
        for name, z in zip(self.scores.fields, scores.swapaxes(0, 1), strict=True):
            marginal = self.scores.marginal(name, mechanism.lines.reshape(-1, 2, 2))
            values[name] = marginal.from_normal(z.reshape(-1, mechanism.angles.size)).reshape(
                z.shape
            )
        return values

    def ground(self, mechanism: Mechanism, values: Mapping[str, Floats]) -> Ground:
        """The ground that one mechanism meets, or each of n, at these values."""
        shape = np.broadcast_shapes(
            mechanism.angles.shape, *(each.shape for each in values.values())
        )
        flat = {
            name: np.broadcast_to(each, shape).reshape(-1, mechanism.angles.size)
            for name, each in values.items()
        }
        lines = mechanism.lines.reshape(-1, 2, 2)
        means = (LineMeans(self.properties[key], lines)(flat) for key in ("cohesion", "friction"))
        cohesion, friction = (
            (each + np.zeros((math.prod(shape) // len(lines), 1))).reshape(shape) for each in means
        )
        weight, surcharge = (
            np.atleast_1d(self.properties[key].evaluate(values))
            for key in ("unit_weight", "surcharge")
        )
        return Ground(cohesion, np.radians(friction), weight, surcharge)


@dataclass(frozen=True, eq=False)
class Bearing:
    """The soil and the `load` on it. `unit` is a force well below both the capacity and the load."""

    soil: Soil
    load: Expression
    unit: float

    def margins(self, mechanism: Mechanism, values: Mapping[str, Floats]) -> tuple[Floats, Ground]:
        """The logarithm of capacity over load, continued smoothly to where either is negative, and the ground."""
        ground = self.soil.ground(mechanism, values)
        capacity, load = mechanism.capacity(ground), self.loads(values)
        return np.minimum(
            np.arcsinh(capacity / self.unit) - np.arcsinh(load / self.unit), _LOCKED
        ), ground

    def loads(self, values: Mapping[str, Floats]) -> Floats:
        """The (n,) loads, or one if it is not random."""
        return np.atleast_1d(self.load.evaluate(values))[..., 0]


class Surfaces(OwnedLimitState):
    """Failure on any of some fixed slip surfaces, which are its components and share the fields.

    `points` are the design points of the first few surfaces, each among the standard normals of that surface alone.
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
        self.bearing, self.mechanisms, self._points, self.warnings = (
            bearing,
            tuple(mechanisms),
            tuple(points),
            warnings,
        )
        soil, lines = bearing.soil, np.concatenate([each.lines for each in mechanisms])
        self._scores, self._lines = soil.scores.normal_map(lines), len(lines)
        self._first, self.random_variables = self._scores.dimension, soil.variables
        self.dimension, self.limit_states = (
            self._first + soil.variables.dimension,
            {"bearing": slice(0, len(mechanisms))},
        )
        self.correlated_fields = correlated_pairs(soil.scores.groups)
        self.inputs = soil.scores.layout(len(lines)).sources | {
            name: slice(self._first + i, self._first + i + 1)
            for i, name in enumerate(soil.variables.marginals)
        }

    @cached_property
    def starts(self) -> Floats:
        return np.array([self.embedded(u, i) for i, u in enumerate(self._points)]).reshape(
            -1, self.dimension
        )

    def embedded(self, u: Floats, component: int) -> Floats:
        """The (d,) point, as far from the origin, at which one surface meets the soil that `u` gives it alone."""
        scores, lines = self.bearing.soil.scores, self.mechanisms[component].lines
        alone, embedded = scores.normal_map(lines), np.zeros(self.dimension)
        small = scores.layout(len(lines)).sources
        for name in small.keys() - scores.fields.keys():
            embedded[self.inputs[name]] = u[small[name]]
        embedded[self._first :] = u[alone.dimension :]
        if scores.fields:
            here, there = (
                np.r_[*(each[name] for name in scores.fields)] for each in (self.inputs, small)
            )
            own = self._on(component, self._scores.apply(np.eye(self._first)[here])).reshape(
                len(here), -1
            )
            left, _, right = np.linalg.svd(
                own @ alone.apply(np.eye(alone.dimension)[there]).T, full_matrices=False
            )
            embedded[here] = left @ right @ u[there]
        return embedded

    def values(self, u: Floats, component: int) -> dict[str, Floats]:
        """The (n, lines) averages of the fields on one surface, and the (n, 1) variables."""
        return next(islice(self._values(u), component, None))

    def input_direction(self, name: str) -> Floats:
        names = list(self.bearing.soil.scores.fields)
        if name not in names:
            return super().input_direction(name)
        gradient = self._scores.transpose(
            np.repeat(np.equal(names, name), self._lines)[None].astype(float)
        )
        return np.pad(gradient[0], (0, self.dimension - self._first))

    def component_name(self, component: int) -> str:
        return SIDES[self.mechanisms[component].side]

    def _on(self, component: int, scores: Floats) -> Floats:
        """The (n, fields, lines) scores of one surface, from the (n, fields × lines) ones of all."""
        count = self._lines // len(self.mechanisms)
        return scores.reshape(
            len(scores), scores.shape[1] // self._lines, len(self.mechanisms), count
        )[:, :, component]

    def _values(self, u: Floats) -> Iterator[dict[str, Floats]]:
        scores = self._scores(u[:, : self._first])
        return (
            self.bearing.soil.values(each, self._on(i, scores), u)
            for i, each in enumerate(self.mechanisms)
        )

    def _components(self, u: Floats) -> Floats:
        margins = map(self.bearing.margins, self.mechanisms, self._values(u))
        return np.column_stack([np.broadcast_to(each, len(u)) for each, _ in margins])

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        capacity = np.full(len(u), np.inf)
        for mechanism, values in zip(self.mechanisms, self._values(u), strict=True):
            capacity = np.minimum(
                capacity, mechanism.capacity(self.bearing.soil.ground(mechanism, values))
            )
        capacity[np.isinf(capacity)] = np.nan
        return {
            "capacity": (capacity, None),
            "bearing": (capacity - self.bearing.loads(values), None),
        }


class Observed(Wrapper):
    """Its margin is an expression in the `capacity` of the surfaces, and the variables."""

    def __init__(self, surfaces: Surfaces, expression: Expression) -> None:
        super().__init__(surfaces)
        expression.require(["capacity", *surfaces.random_variables.marginals])
        self._expression, self.limit_states, self.is_model = expression, {}, True

    def _components(self, u: Floats) -> Floats:
        values = self.random_variables.values(
            u[:, self.dimension - self.random_variables.dimension :]
        )
        return self._expression.evaluate(
            values | {"capacity": self.model._responses(u)["capacity"][0]}
        )[:, None]
