"""A continuum model as its limit states see it: a chain of stages on one mesh, and the names of its random inputs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Bools, Ints
from sfem.linalg.solver import Solver
from sfem.models.continuum.responses import responses_of
from sfem.models.continuum.stage import Stage
from sfem.models.names import Names
from sfem.models.on_mesh.quantities import Binding, Quantity
from sfem.models.on_mesh.state import State


class Chain(Checked):
    """The last `stage`, whose solution is checked, with those before it.

    Attributes
    ----------
    kind
        The type of model in a case file.
    parts
        The arguments that describe it, with expressions for values.
    free
        Which of the (nodes, dofs) unknowns no support holds.
    """

    kind: ClassVar[str]
    limit_state: Callable[..., Any]

    def __init__(self, names: Names, parts: dict[str, Any], stage: Stage) -> None:
        self.names, self.parts, self.stage, self.stages = (
            names,
            parts,
            stage,
            (*stage.earlier, stage),
        )
        self.mesh, self.space = stage.mesh, stage.space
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
        """That of the last stage."""
        return self.stage.equations.solver

    @cached_property
    def binding(self) -> Binding:
        """The model's own random inputs; a limit may bring more."""
        return Binding(self.space, self.names, self.quantities)

    def obstacle_to_affine(self, binding: Binding) -> str | None:
        """Why the last stage's matrix is not affine in the reduced variables, if it is not."""
        for name, region in self.stage.materials.regions.items():
            if obstacle := region.obstacle_to_affine(binding):
                return f"in the material '{name}', {obstacle}"
        varying = [each for each in self.stage.equations.springs.quantities if each.random]
        if (thickness := getattr(self.stage, "thickness", None)) and thickness.random:
            varying.append(thickness)
            if any(region.random_constants for region in self.stage.materials.regions.values()):
                return "both the thickness and a modulus are random"
        return next(filter(None, map(binding.obstacle_to_affine, varying)), None)

    def affine_matrices(self, binding: Binding) -> list[sparse.csr_array]:
        """K⁽⁰⁾ and each K⁽ˢ⁾ as scikit-fem assembles them, where there is no obstacle."""
        size = binding.random.reduced_dimension
        state = State(binding, binding.random.values_at(np.eye(size + 1, size, -1)))
        every = [
            np.broadcast_to(each, (size + 1, each.shape[1]))
            for each in self.stage.coefficients(state)
        ]
        return [
            self.stage.equations.matrix([c[s] - c[0] if s else c[0] for c in every])
            for s in range(size + 1)
        ]
