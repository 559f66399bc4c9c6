"""``K(coefficients) u = loads`` on a space with supports: set up once, and solved for each batch."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats
from sfem.calculus.tape import Array, Traced, derived, take, value_of
from sfem.fem.laws.law import stresses
from sfem.fem.space import Probe, Space
from sfem.linalg.choose import make_solver
from sfem.linalg.mixed import Mixed
from sfem.linalg.pattern import Form, Pattern
from sfem.linalg.solver import Solver
from sfem.mesh.entities import union
from sfem.models.continuum.boundary import Load, Support, prescribed_values
from sfem.models.continuum.rigid_footings import RigidFootings, Substitute
from sfem.models.continuum.springs import Springs
from sfem.models.on_mesh.rigid_motions import require_held


class System(NamedTuple):
    """The equations of a batch: the coefficients, and the (n, unknowns) loads and prescribed values, if any."""

    coefficients: Sequence[Array]
    loads: Array
    prescribed: Array | None


class Equations:
    """What the systems of all samples share.

    Attributes
    ----------
    basis, widths
        The (terms, S, S) matrices that the coefficients multiply, and each coefficient's number of columns. Those of
        the `springs` come last.
    free, prescribed
        Which of the (nodes, dofs) unknowns no support holds, and the values of the others.
    """

    def __init__(
        self,
        space: Space,
        basis: Floats,
        supports: Mapping[str, Support],
        loads: Mapping[str, Load],
    ) -> None:
        self.space, self.basis, self.springs = space, basis, Springs(space, supports)
        self.widths = [len(space.sites)] * len(basis) + [
            len(each.place) for each in self.springs.quantities
        ]
        self.free, self.prescribed = prescribed_values(space, supports)
        require_held(
            space.mesh, space.kinematics, space.bodies(), self.free & ~self.springs.holding
        )
        self.free &= space.active_nodes[:, None]
        self.footings = RigidFootings(space, loads, self.free)
        self._mixed: Mixed | None = None
        self._moved = space.around(union(each.nodes for each in supports.values() if each.moves))
        self._under_footings = space.around(np.flatnonzero(self.footings.tied.any(axis=1)))

    @cached_property
    def pattern(self) -> Pattern:
        """The cells, their form and the springs, as a solver takes them."""
        form, free = (
            Form(self.space.kinematics.operator, self.basis),
            self.free & ~self.footings.tied,
        )
        blocks = [block for block in self.space.blocks if len(block.nodes)]
        return Pattern(free, self.space.mesh.points, blocks, form, self.springs.entries)

    @cached_property
    def solver(self) -> Solver:
        """Orders and analyses the matrix once, for all samples and all limit states."""
        return make_solver(self.pattern, self.rigid_motions)

    @property
    def rigid_motions(self) -> Floats:
        """The (nodes, dofs, modes) motions that strain nothing."""
        points = self.space.mesh.points
        return self.space.kinematics.rigid_motions(points - points.mean(axis=0))

    def expect(self, typical: Sequence[Floats]) -> None:
        """Say what coefficients are typical. They show whether single precision can serve for the factors."""
        self._mixed = Mixed(self.pattern, self.solver, self._values(typical))

    def matrix(self, coefficients: Sequence[Floats]) -> sparse.csr_array:
        """K of all unknowns as scikit-fem assembles it, for the coefficients of one sample."""
        count, width, size = len(self.basis), len(self.space.sites), self.space.size
        matrix = self.space.matrix(
            self.basis, np.array([np.broadcast_to(each, width) for each in coefficients[:count]])
        )
        for values in self.springs.values([each[None] for each in coefficients[count:]]):
            matrix += sparse.csr_array((values[0], tuple(self.springs.entries)), shape=(size, size))
        return matrix

    def forces(
        self, coefficients: Sequence[Array], vectors: Array, probe: Probe | None = None
    ) -> Array:
        """``K x`` (n, unknowns). With a `probe`, x must be zero outside its cells."""
        probe, count = probe or self.space.integration_points, len(self.basis)
        at_points = [take(each, probe.columns) for each in coefficients[:count]]
        of_cells = probe.forces(stresses(self.basis, at_points, probe.strains(vectors)))
        return self.springs.forces(coefficients[count:], vectors, of_cells)

    def solve(self, system: System, substitute: Substitute | None = None) -> Array:
        """The (n, unknowns) solutions. `substitute` solves with the same matrices, had in another way.

        Their derivatives come from the adjoint: ``du = K⁻¹ d(loads - K u)`` with u held on the right.
        """
        coefficients, loads, prescribed = system
        if prescribed is not None:
            loads = loads - self.forces(coefficients, prescribed, self._moved)
        varying = any(isinstance(each, Traced) for each in coefficients)
        substitute = substitute or self._substitute(
            list(map(value_of, coefficients)), varying or isinstance(loads, Traced)
        )
        solution = substitute(value_of(loads))
        solution = derived(
            solution,
            (loads - self.forces(coefficients, solution) if varying else loads, substitute),
        )
        return solution if prescribed is None else solution + prescribed

    def _substitute(self, coefficients: list[Floats], again: bool) -> Substitute:
        """Factors are kept only if they are to be used `again`, or by a footing."""
        values = self._values(coefficients)
        if not len(self.footings.motions):
            return (
                self.solver.factorise(values).solve
                if again
                else partial((self._mixed or self.solver).solve, values)
            )
        forces = partial(self.forces, coefficients, probe=self._under_footings)
        return self.footings.bordered(self.solver.factorise(values).solve, forces)

    def _values(self, coefficients: Sequence[Floats]) -> list[Floats]:
        count, sites = len(self.basis), self._sites_in_use
        return [each[:, :sites] for each in coefficients[:count]] + self.springs.values(
            coefficients[count:]
        )

    @cached_property
    def _sites_in_use(self) -> int:
        return self.pattern.sites
