"""The solution itself and its gradient: by component, or as the length of the vector."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sfem.calculus.tape import Array, evaluate
from sfem.linalg.operator import Operator
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Conduction, Stage
from sfem.models.on_mesh.state import State


class Unknown(Functional):
    """The solution itself: ``displacement`` and its components, or ``value``."""

    continuous = True
    sizes = ("displacement",)

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        """Return ``value`` for a diffusion stage, and otherwise the names of the displacement."""
        return ("value",) if isinstance(stage, Conduction) else vector_names("displacement", stage)

    @cached_property
    def operators(self) -> list[Operator]:
        """The maps from the nodal unknowns to each needed component at the response's points."""
        space = self.stage.space
        axis = self.name.partition("_")[2]
        directions = np.eye(space.dofs)
        if axis:
            directions = directions[["xyz".index(axis)]]
        return [Operator(space.values_along(self.place, direction)) for direction in directions]

    def read(self, state: State) -> Array:
        """Interpolate the solution at the points.

        Returns (n, P) values: one component, or for ``displacement`` the vector's length.
        """
        components = [operator(self.stage.solution(state)) for operator in self.operators]
        return length(components) if self.name in self.sizes else components[0]


class Gradient(Functional):
    """The ``gradient`` of a head or a temperature, and its components."""

    local = True
    sizes = ("gradient",)

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        """Return the names of the gradient for a diffusion stage."""
        return vector_names("gradient", stage) if isinstance(stage, Conduction) else ()

    def read(self, state: State) -> Array:
        """Return one component of the gradient at the points, or its length."""
        gradients = self.stage.strains(state, self.probe)
        axis = self.name.partition("_")[2]
        if axis:
            return gradients[:, "xyz".index(axis)]
        return length([gradients[:, i] for i in range(gradients.shape[1])])


class Strain(Functional):
    """The components of the strain tensor, such as ``strain_xx``. A shear is half the angle."""

    local = True

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        """Return the names of the strains for an elastic stage."""
        components = () if isinstance(stage, Conduction) else stage.space.kinematics.components
        return tuple(f"strain_{component}" for component in components)

    def read(self, state: State) -> Array:
        """Return one component of the strain at the points.

        A shear is that of the tensor, which is half the engineering shear strain.
        """
        component = self.name[-2:]
        number = self.stage.space.kinematics.components.index(component)
        strain = self.stage.strains(state, self.probe)[:, number]
        return strain if component[0] == component[1] else 0.5 * strain


def vector_names(stem: str, stage: Stage) -> tuple[str, ...]:
    """Name a vector's length, and then its component along each axis of the stage."""
    return (stem, *(f"{stem}_{axis}" for axis in stage.mesh.axes))


def length(components: Sequence[Array]) -> Array:
    """The Euclidean length of a vector with these components."""
    named = dict(zip("xyz", components, strict=False))
    squares = " + ".join(f"{axis}*{axis}" for axis in named)
    return evaluate(f"sqrt({squares})", named)
