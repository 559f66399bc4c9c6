"""Responses that are one number: a reaction, the extreme, mean or integral over a place, and expressions of those."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sfem.basics.arrays import Ints
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array, derived, evaluate, take, total, value_of, widened
from sfem.fem.kinematics import Axisymmetric
from sfem.fem.points import at_nodes, middle_of
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Stage
from sfem.models.continuum.static import Static
from sfem.models.description.limits import Limit, Response
from sfem.models.on_mesh.places import nodes_at, point_of
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State

REDUCTIONS = ("max", "min", "mean", "integral")


class Reaction(Functional):
    """The total force along an axis with which the supports and springs at some `nodes` act on the body."""

    def __init__(self, stage: Static, name: str, nodes: Ints) -> None:
        space, axis = stage.space, "xyz".index(name[-1])
        super().__init__(stage, name, middle_of(at_nodes(stage.mesh, space.sites, nodes)))
        self.nodes = nodes[
            (~stage.free | stage.equations.springs.holding)[nodes, axis] & space.active_nodes[nodes]
        ]
        if not len(self.nodes):
            raise InputError(f"no support holds this place along {name[-1]}")
        self.probe, self._sum = space.around(self.nodes), np.zeros(space.size)
        self._sum[self.nodes * space.dofs + axis] = 1.0

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return (
            tuple(f"reaction_{axis}" for axis in stage.mesh.axes)
            if isinstance(stage, Static)
            else ()
        )

    @classmethod
    def at(cls, stage: Any, part: Limit | Response) -> Self:
        if (point := point_of(part)) is not None:
            return cls(stage, part.response, nodes_at(stage.mesh, point))
        return cls(stage, part.response, stage.mesh.select_nodes(part.on, part.where))

    def read(self, state: State) -> Array:
        internal = self.stage.internal(state, self.probe, self.stage.stresses(state, self.probe))
        return total(internal - self.stage.applied(state), self._sum)


class Derived(Functional):
    """One number that follows from other responses, its `parts`. A limit names it by the name that it was given."""

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return ()


class Reduced(Derived):
    """One of the `REDUCTIONS` of a response over its place."""

    def __init__(
        self, name: str, inner: Functional, reduce: str, *, revolved: bool | None = True
    ) -> None:
        super().__init__(inner.stage, name, middle_of(inner.place))
        self.inner, self.reduce, self.parts, self.warnings = inner, reduce, (inner,), inner.warnings
        place = inner.place
        breadths = inner.stage.space.kinematics.breadth(place.points)
        is_on_axis = np.abs(place.points[:, 0]).max() <= inner.stage.mesh.tolerance
        self._weights = (
            place.weights if revolved is False or is_on_axis else place.weights * breadths
        )

        # A line in a body of revolution has two meanings, so a case that names neither is told which it got.
        matters = reduce == "integral" or (
            reduce == "mean" and np.ptp(place.points[:, 0]) > inner.stage.mesh.tolerance
        )
        if (
            revolved is None
            and matters
            and not is_on_axis
            and isinstance(inner.stage.space.kinematics, Axisymmetric)
        ):
            self.warnings += (
                f"its {reduce} is over the surface that the line sweeps round the axis, and so is weighted by 2πr. Set "
                "revolved = true if that is meant, or false for the line itself",
            )

    @classmethod
    def of(cls, name: str, family: type[Functional], stage: Stage, part: Response) -> "Reduced":
        """The response that a case names. One that has a single value, or is at a point, needs no `reduce`."""
        if part.reduce not in (None, *REDUCTIONS):
            raise InputError(
                f"must be one of {', '.join(REDUCTIONS)}, not {part.reduce!r}", "reduce"
            )
        if part.revolved is not None and (
            part.along is None or not isinstance(stage.space.kinematics, Axisymmetric)
        ):
            raise InputError("belongs to a line 'along' in a body of revolution", "revolved")
        if part.revolved and all(
            abs(point[0]) <= stage.mesh.tolerance for point in part.along or ()
        ):
            raise InputError("a line on the axis sweeps no surface; leave it out", "revolved")
        whole = family.at.__func__ is not Functional.at.__func__  # type: ignore[attr-defined]
        if whole and (part.reduce or part.along is not None):
            raise InputError(
                f"{part.response} is one number already; give only its place", "reduce"
            )
        if whole or (part.at is not None and part.along is None and part.reduce != "integral"):
            return cls(name, family.at(stage, part), part.reduce or "point")
        if part.reduce is None:
            raise InputError(
                f"is missing: over a place, give one of {', '.join(REDUCTIONS)}", "reduce"
            )
        extreme = part.reduce in ("max", "min") and part.along is None
        inner = family.at(stage, part) if extreme else family.over(stage, part)
        return cls(name, inner, part.reduce, revolved=True if part.along is None else part.revolved)

    def read(self, state: State) -> Array:
        values, weights = widened(self.inner.read(state), len(self._weights)), self._weights
        if self.reduce in ("max", "min"):
            plain = value_of(values)
            chosen = (
                np.arange(len(weights))
                == (plain.argmax if self.reduce == "max" else plain.argmin)(1)[:, None]
            )
            return derived(plain[chosen][:, None], (values, lambda seed: seed * chosen))
        if self.reduce == "integral":
            thickness = getattr(self.stage, "thickness", None)
            return total(
                values * take(state[thickness], self.inner.place.sites) if thickness else values,
                weights,
            )
        shares = weights if self.reduce == "mean" else np.ones(len(weights))
        return total(values, shares / shares.sum())


class Combination(Derived):
    """An expression in named responses and variables; `quantities` are those variables."""

    def __init__(
        self, stage: Stage, expression: Expression, named: Mapping[str, Functional], key: str
    ) -> None:
        self.used = {name: each for name, each in named.items() if name in expression.names}
        place = middle_of(next(iter(self.used.values())).place if self.used else stage.space.sites)
        super().__init__(stage, expression.text, place)
        self.expression, self.parts = expression, tuple(self.used.values())
        variables = sorted(expression.names - self.used.keys())
        self.quantities = [Quantity(stage.mesh, Expression(name), place, key) for name in variables]

    def read(self, state: State) -> Array:
        values = {name: each.read(state) for name, each in self.used.items()}
        return evaluate(
            self.expression,
            values | {each.expression.text: state[each] for each in self.quantities},
        )
