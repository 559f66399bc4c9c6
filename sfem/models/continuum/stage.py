"""A stage: one solve in a model's chain. It asks the stages before it for what it needs, and the tape follows."""

from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np

from sfem.basics.arrays import Bools
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array, value_of
from sfem.fem.space import Probe, Space
from sfem.models.continuum.boundary import (
    AnyLoad,
    AnySupport,
    Load,
    Sum,
    Support,
    body_terms,
    load_of,
    load_terms,
    support_of,
)
from sfem.models.continuum.equations import Equations, System
from sfem.models.continuum.materials import Materials
from sfem.models.description.keys import DIFFUSION
from sfem.models.description.material import Material
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State, remembered


class Stage:
    """Linear equations on a space, from parts whose values are expressions.

    Attributes
    ----------
    keys
        Those of a material that it reads.
    body_load
        The one of them that acts on volumes, and its sense along the last unknown.
    materials, supports, loads
        Each on its cells, nodes or facets.
    earlier
        The stages whose solutions it needs.
    obstacle_to_projection
        What keeps its solution from being that of one linear system, if anything does.
    water
        Its source of pore pressure, if it has one.
    no_answer, unsolved
        Why an admissible sample may have no solution, and why the means may have none.
    """

    keys: ClassVar[tuple[str, ...]]
    body_load: ClassVar[tuple[str, float]]
    earlier: tuple["Stage", ...] = ()
    obstacle_to_projection: str | None = None
    water: Any = None
    no_answer: str | None = None
    unsolved = (
        "the equations are singular at the means: check that the supports hold every part, and that no material is "
        "more than about 1e12 times stiffer than another"
    )

    def __init__(
        self,
        space: Space,
        materials: Materials,
        supports: Mapping[str, AnySupport],
        loads: Mapping[str, AnyLoad],
        thickness: Expression | None = None,
    ) -> None:
        self.space, self.mesh, self.materials = space, space.mesh, materials
        self.supports = {
            name: support_of(space, f"supports.{name}", part) for name, part in supports.items()
        }
        self.loads = self._placed_loads(loads)
        self.supports |= self._implied_supports()
        self.equations = Equations(space, materials.basis, self.supports, self.loads)
        terms = [
            *load_terms(space, self.loads),
            *body_terms(space, materials, *self.body_load, thickness),
        ]
        self.free, self.external = self.equations.free, Sum(terms, space.size)
        if len(self.equations.footings.motions):
            self.obstacle_to_projection = "a rigid footing"

    def _placed_loads(self, loads: Mapping[str, AnyLoad]) -> dict[str, Load]:
        """The loads on their points."""
        return {name: load_of(self.space, f"loads.{name}", part) for name, part in loads.items()}

    def _implied_supports(self) -> dict[str, Support]:
        """The supports that follow from its other supports and its loads."""
        return {}

    @property
    def quantities(self) -> list[Quantity]:
        """Every value of its materials, loads and supports."""
        loads = (quantity for load in self.loads.values() for quantity, _ in load.components)
        prescribed = (
            quantity for support in self.supports.values() for quantity in support.values.values()
        )
        others = (
            *self.equations.springs.quantities,
            *(term.quantity for term in self.external.terms),
        )
        return [
            *self.materials.quantities,
            *loads,
            *prescribed,
            *others,
            *(self.water.quantities if self.water else ()),
        ]

    @cached_property
    def batch_size(self) -> int:
        """How many samples suit one solve."""
        return self.equations.solver.batch_size

    @cached_property
    def method(self) -> str:
        """How it is solved, in words."""
        return self.equations.solver.description

    def prepare(self, means: State) -> None:
        """Learn what helps to solve the samples from the state at the means."""
        self.equations.expect(self.coefficients(means))

    def require_solution(self, means: State) -> None:
        """Raise `InputError` if it has no solution at the means, and otherwise `prepare`."""
        for quantity in self.quantities:
            quantity.require_finite(means[quantity])
        for region in self.materials.regions.values():
            region.require_admissible({key: means[each] for key, each in region.given.items()})
        for spring in self.equations.springs.quantities:
            if means[spring].min() < 0:
                raise InputError(
                    f"cannot be negative, but it is {means[spring].min():.6g}", spring.key
                )
        if not np.isfinite(self.solution(means)).all():
            raise InputError(self.unsolved, "supports")
        self.prepare(means)

    def admissible(self, state: State) -> Bools:
        """(n,) whether each sample can be solved, as far as that is known without a solve."""
        springs = (
            value_of(state[each]).min(axis=1) >= 0 for each in self.equations.springs.quantities
        )
        return reduce(np.logical_and, springs, self.materials.admissible(state))

    def coefficients(self, state: State) -> list[Array]:
        """What its matrix is linear in."""
        springs = [state[each] for each in self.equations.springs.quantities]
        return [self.materials.values(state, term) for term in self.materials.terms] + springs

    def prescribed(self, state: State) -> Array | None:
        """The (n, unknowns) values of the constrained unknowns, unless all are zero."""
        return self.equations.prescribed(state) if self.equations.prescribed.terms else None

    @remembered
    def system(self, state: State) -> System:
        """The equations of a batch."""
        return System(self.coefficients(state), self.external(state), self.prescribed(state))

    @remembered
    def solution(self, state: State) -> Array:
        """The (n, unknowns) solutions, with rows of NaN where there is none."""
        return self.marked(state, self.equations.solve(self.system(state)))

    def marked(self, state: State, solution: Array) -> Array:
        """Solutions with NaN for the samples that are not admissible."""
        admissible = self.admissible(state)
        return (
            solution if admissible.all() else solution + np.where(admissible, 0.0, np.nan)[:, None]
        )

    @remembered
    def strains(self, state: State, probe: Probe) -> Array:
        """The (n, S, P) strains, or gradients, at some points."""
        return probe.strains(self.solution(state))

    @remembered
    def stresses(self, state: State, probe: Probe) -> Array:
        """The (n, S, P) stresses, or fluxes with their sign turned."""
        return self.materials.stresses(state, probe, self.strains(state, probe))


class Conduction(Stage):
    """Steady seepage or heat flow: ``-div(k grad u) = source``."""

    keys = Material.keys_read_by(DIFFUSION)
    body_load = ("source", 1.0)
