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
    """``displacement`` and its components, or ``value``."""

    continuous, sizes = True, ("displacement",)

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return ("value",) if isinstance(stage, Conduction) else vector_names("displacement", stage)

    @cached_property
    def operators(self) -> list[Operator]:
        """For each component that it needs, the map from the unknowns."""
        space, axis = self.stage.space, self.name.partition("_")[2]
        ways = np.eye(space.dofs)[["xyz".index(axis)]] if axis else np.eye(space.dofs)
        return [Operator(space.values_along(self.place, way)) for way in ways]

    def read(self, state: State) -> Array:
        components = [operator(self.stage.solution(state)) for operator in self.operators]
        return length(components) if self.name in self.sizes else components[0]


class Gradient(Functional):
    """``gradient`` and its components."""

    local, sizes = True, ("gradient",)

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return vector_names("gradient", stage) if isinstance(stage, Conduction) else ()

    def read(self, state: State) -> Array:
        vectors, axis = self.stage.strains(state, self.probe), self.name.partition("_")[2]
        return (
            vectors[:, "xyz".index(axis)]
            if axis
            else length([vectors[:, i] for i in range(vectors.shape[1])])
        )


class Strain(Functional):
    """``strain_xx`` and its like: the tensor's components, so that a shear is half the change of angle."""

    local = True

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        components = () if isinstance(stage, Conduction) else stage.space.kinematics.components
        return tuple(f"strain_{each}" for each in components)

    def read(self, state: State) -> Array:
        strain = self.stage.strains(state, self.probe)[
            :, self.stage.space.kinematics.components.index(self.name[-2:])
        ]
        return strain if self.name[-2] == self.name[-1] else 0.5 * strain


def vector_names(stem: str, stage: Stage) -> tuple[str, ...]:
    """Of a vector's length, and of its components."""
    return (stem, *(f"{stem}_{axis}" for axis in stage.mesh.axes))


def length(components: Sequence[Array]) -> Array:
    """That of a vector."""
    named = dict(zip("xyz", components, strict=False))
    return evaluate(f"sqrt({' + '.join(f'{axis}*{axis}' for axis in named)})", named)
