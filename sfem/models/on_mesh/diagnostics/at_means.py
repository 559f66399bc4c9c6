"""What a check may read of a model on a mesh, whether it is elastic, diffusion or collapse."""

from collections.abc import Mapping
from dataclasses import dataclass

from sfem.basics.arrays import Bools, Floats
from sfem.mesh.mesh import Mesh
from sfem.models.description.part import Part


@dataclass(frozen=True, eq=False)
class MaterialAtMeans:
    """One material at the mean inputs.

    Attributes
    ----------
    points
        The (P, dimension) points at which the material takes its values.
    values
        The (P,) values of each key that the material gives and the model reads. Angles are in
        degrees.
    submerged
        The (P,) mask of the points at which pore pressure acts against the material's weight.
    """

    points: Floats
    values: Mapping[str, Floats]
    submerged: Bools


@dataclass(frozen=True, eq=False)
class ModelAtMeans:
    """A model on a mesh at the mean inputs.

    Attributes
    ----------
    mesh
        The mesh as it was given.
    materials
        The values of each material, by its name.
    supports, loads
        The parts as they were given, with expressions for their values.
    water_unit_weight
        γw, or None if no pore pressure acts on the materials.
    """

    mesh: Mesh
    materials: Mapping[str, MaterialAtMeans]
    supports: Mapping[str, Part]
    loads: Mapping[str, Part]
    water_unit_weight: float | None
