"""A continuum model as its limit states see it: a chain of stages on one mesh, and its inputs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Bools, Ints
from sfem.calculus.tape import value_of
from sfem.linalg.solver import Solver
from sfem.models.continuum.responses import responses_of
from sfem.models.continuum.stage import Stage
from sfem.models.names import Names
from sfem.models.on_mesh.quantities import Binding, Quantity
from sfem.models.on_mesh.state import State


class Chain(Checked):
    """The last `stage`, whose solution is checked, and all the `stages` up to it.

    Attributes
    ----------
    kind
        The type of model in a case file.
    names
        Its random inputs.
    parts
        The arguments that describe it, with expressions for values.
    free
        The (nodes, dofs) mask of the unknowns that no support holds.
    """

    kind: ClassVar[str]
    limit_state: Callable[..., Any]

    def __init__(self, names: Names, parts: dict[str, Any], stage: Stage) -> None:
        self.names = names
        self.parts = parts
        self.stage = stage
        self.stages = (*stage.earlier, stage)
        self.mesh = stage.mesh
        self.space = stage.space
        self.free: Bools = stage.free

    @property
    def regions(self) -> dict[str, Ints]:
        """The cells of each material."""
        return {name: region.cells for name, region in self.stage.materials.regions.items()}

    @property
    def response_names(self) -> tuple[str, ...]:
        """The responses that a limit may name."""
        return tuple(responses_of(self.stage))

    @property
    def quantities(self) -> list[Quantity]:
        """Every value of the materials, loads and supports."""
        return [quantity for stage in self.stages for quantity in stage.quantities]

    @property
    def solver(self) -> Solver:
        """The linear solver of the last stage."""
        return self.stage.equations.solver

    @cached_property
    def binding(self) -> Binding:
        """The model's random inputs, with each field discretised. A limit may add inputs."""
        return Binding(self.space, self.names, self.quantities)

    def obstacle_to_affine(self, binding: Binding) -> str | None:
        """Say why the last stage's K is not affine in the reduced variables, or return None.

        Those are the fields' Karhunen-Loève variables and the scalar variables; K is the stiffness
        matrix.
        """
        regions = self.stage.materials.regions
        for name, region in regions.items():
            obstacle = region.obstacle_to_affine(binding)
            if obstacle:
                return f"in the material '{name}', {obstacle}"
        varying = [spring for spring in self.stage.equations.springs.quantities if spring.random]
        thickness = self.stage.thickness
        if thickness and thickness.random:
            if any(region.random_constants for region in regions.values()):
                return "both the thickness and a modulus are random"
            varying.append(thickness)
        return next(filter(None, map(binding.obstacle_to_affine, varying)), None)

    def affine_matrices(self, binding: Binding) -> list[sparse.csr_array]:
        """Assemble [K⁽⁰⁾, K⁽¹⁾, …] of the stiffness matrix ``K = K⁽⁰⁾ + Σ K⁽ˢ⁾ yₛ`` by scikit-fem.

        y are the reduced variables: the fields' Karhunen-Loève variables, and then the physical
        values of the scalar variables. K must be affine in them.
        """
        # Evaluate the coefficients at y = 0, and then at each unit vector.
        size = binding.random.reduced_dimension
        state = State(binding, binding.random.values_at(np.eye(size + 1, size, -1)))
        coefficients = [
            np.broadcast_to(value_of(values), (size + 1, values.shape[1]))
            for values in self.stage.coefficients(state)
        ]
        assemble = self.stage.equations.matrix
        matrices = [assemble([values[0] for values in coefficients])]
        for s in range(1, size + 1):
            matrices.append(assemble([values[s] - values[0] for values in coefficients]))
        return matrices
