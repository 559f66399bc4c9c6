"""The random quantities under a footing, and the margin that they leave on given slip surfaces."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sfem.arrays import Floats
from sfem.errors import at_key
from sfem.expressions import Expression
from sfem.fields.integrals import NormalAverages
from sfem.models.footing.mechanism import Ground, Mechanism
from sfem.models.soil import LineMeans
from sfem.probability.variables import Variables
from sfem.reliability.limit_state import LimitState

SIDES = {1: "slip to the right", -1: "slip to the left"}

_LOCKED = 40.0  # the margin of blocks that cannot move


@dataclass(frozen=True, eq=False)
class Soil:
    """The ground's properties as expressions in `fields`, `variables` and the coordinates.

    A point ``u`` holds, for each field in turn, one standard normal for each slip line, and then the variables'.
    `mixing` is the lower factor of the correlation between the fields' underlying normals. `may_be_negative` names
    those of cohesion and friction that some point ``u`` may take below zero.
    """

    properties: Mapping[str, Expression]
    fields: Mapping[str, NormalAverages]
    mixing: Floats
    variables: Variables
    may_be_negative: tuple[str, ...]

    def dimension(self, mechanism: Mechanism) -> int:
        """The number of standard normals that one surface needs."""
        return len(self.fields) * mechanism.angles.size + self.variables.dimension

    def capacity(self, mechanism: Mechanism) -> float:
        """The load that moves one mechanism at the physical means."""
        return float(mechanism.capacity(self.ground(mechanism, self.means(mechanism))))

    def means(self, mechanism: Mechanism) -> dict[str, Floats]:
        """The values at the physical means: (..., lines) for a field and (1,) for a variable."""
        values = {name: np.array([mean]) for name, mean in self.variables.means.items()}
        for name, field in self.fields.items():
            with at_key(f"fields.{name}"):
                mean = field.marginal(mechanism.lines.reshape(-1, 2, 2)).mean
            values[name] = mean.reshape(mechanism.angles.shape) if mean.ndim else np.full(mechanism.angles.shape, mean)
        return values

    def mixed(self, u: Floats) -> Floats:
        """The fields' part of (n, d) points as (n, fields, lines), with the correlation between fields put in."""
        own = u[:, : u.shape[1] - self.variables.dimension]
        return self.mixing @ own.reshape(len(u), len(self.fields), own.shape[1] // max(len(self.fields), 1))

    def values(self, mechanism: Mechanism, normals: Sequence[Floats], u: Floats) -> dict[str, Floats]:
        """The values at (n, d) points, given each field's (n, lines) normal averages there."""
        variables = self.variables.values(u[:, u.shape[1] - self.variables.dimension :])
        values = {name: each[:, None] for name, each in variables.items()}
        for (name, field), z in zip(self.fields.items(), normals, strict=True):
            marginal = field.marginal(mechanism.lines.reshape(-1, 2, 2))
            values[name] = marginal.from_normal(z.reshape(-1, mechanism.angles.size)).reshape(z.shape)
        return values

    def ground(self, mechanism: Mechanism, values: Mapping[str, Floats]) -> Ground:
        """The ground that one mechanism meets, or each of n, at these values."""
        shape = np.broadcast_shapes(mechanism.angles.shape, *(each.shape for each in values.values()))
        flat = {name: np.broadcast_to(each, shape).reshape(-1, mechanism.angles.size) for name, each in values.items()}
        lines = mechanism.lines.reshape(-1, 2, 2)
        means = (LineMeans(self.properties[key], lines)(flat) for key in ("cohesion", "friction"))
        cohesion, friction = ((each + np.zeros((math.prod(shape) // len(lines), 1))).reshape(shape) for each in means)
        weight, surcharge = (
            np.atleast_1d(self.properties[key].evaluate(values)) for key in ("unit_weight", "surcharge")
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
        return np.minimum(np.arcsinh(capacity / self.unit) - np.arcsinh(load / self.unit), _LOCKED), ground

    def loads(self, values: Mapping[str, Floats]) -> Floats:
        """The (n,) loads, or one if it is not random."""
        return np.atleast_1d(self.load.evaluate(values))[..., 0]


class Surfaces(LimitState):
    """Failure on any of some fixed slip surfaces, which are its components and share the fields.

    `points` are the design points of the first few surfaces, each among the standard normals of that surface alone.
    """

    batch_size = 2048
    no_answer = "lock the mechanism, or give the soil a strength that is not a number"

    def __init__(
        self,
        bearing: Bearing,
        mechanisms: Sequence[Mechanism],
        points: Sequence[Floats] = (),
        warnings: tuple[str, ...] = (),
    ) -> None:
        self.bearing, self.mechanisms, self._points, self.warnings = bearing, tuple(mechanisms), tuple(points), warnings
        soil, lines = bearing.soil, np.concatenate([each.lines for each in mechanisms])
        roots = (_square_root(field.covariance(lines)) for field in soil.fields.values())
        self._roots = [np.split(root, len(mechanisms), axis=1) for root in roots]
        self._first = len(soil.fields) * len(lines)
        self.dimension = self._first + soil.variables.dimension
        self.inputs = {name: slice(i * len(lines), (i + 1) * len(lines)) for i, name in enumerate(soil.fields)} | {
            name: slice(self._first + i, self._first + i + 1) for i, name in enumerate(soil.variables.marginals)
        }

    @property
    def starts(self) -> Floats:
        return np.array([self.embedded(u, i) for i, u in enumerate(self._points)]).reshape(-1, self.dimension)

    def embedded(self, u: Floats, component: int) -> Floats:
        """The (d,) point, as far from the origin, at which one surface meets the soil that `u` gives it alone."""
        count = self.mechanisms[component].angles.size
        parts = []
        for i, roots in enumerate(self._roots):
            left, _, right = np.linalg.svd(roots[component], full_matrices=False)
            parts.append(left @ right @ u[i * count : (i + 1) * count])
        return np.concatenate([*parts, u[len(parts) * count :]])

    def values(self, u: Floats, component: int) -> dict[str, Floats]:
        """The (n, lines) averages of the fields on one surface, and the (n, 1) variables."""
        mixed = self.bearing.soil.mixed(u)
        normals = [mixed[:, i] @ roots[component] for i, roots in enumerate(self._roots)]
        return self.bearing.soil.values(self.mechanisms[component], normals, u)

    def describe(self, u: Floats) -> dict[str, float]:
        return self.bearing.soil.variables.describe(u[self._first :])

    def component_name(self, component: int) -> str:
        return SIDES[self.mechanisms[component].side]

    def _components(self, u: Floats) -> Floats:
        margins = (self.bearing.margins(each, self.values(u, i))[0] for i, each in enumerate(self.mechanisms))
        return np.column_stack([np.broadcast_to(each, len(u)) for each in margins])

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        capacity = np.full(len(u), np.inf)
        for i, mechanism in enumerate(self.mechanisms):
            values = self.values(u, i)
            capacity = np.minimum(capacity, mechanism.capacity(self.bearing.soil.ground(mechanism, values)))
        capacity[np.isinf(capacity)] = np.nan
        return {"capacity": (capacity, None), "bearing": (capacity - self.bearing.loads(values), None)}


def _square_root(covariance: Floats) -> Floats:
    """The symmetric root, which exists however long the correlation; an inverse would not."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
