"""Checks for a material's value that is probably given in the wrong unit or convention."""

from collections.abc import Iterator

from sfem.basics.diagnostics import Diagnostic, Message
from sfem.models.on_mesh.diagnostics.at_means import ModelAtMeans

_LEAST_DEGREES = 1.0  # a smaller friction angle looks like radians
_HEAVIEST = 10.0  # times the unit weight of water; steel has 8

FRICTION_IN_RADIANS = Message(
    "material.friction_in_radians",
    "Material {name}: the friction angle {angle:.3g} is read in degrees, not in radians.",
)
BUOYANT_UNIT_WEIGHT = Message(
    "material.buoyant_unit_weight",
    "Material {name} has a unit_weight of {weight:.4g}, under water whose own is {water:.4g}.",
    "Give the total weight, not the buoyant one, and water.unit_weight in the same units.",
)


def friction_in_radians(model: ModelAtMeans) -> Iterator[Diagnostic]:
    """Warn of each material whose friction angle is positive, but nowhere reaches one degree."""
    for name, material in model.materials.items():
        angles = material.values.get("friction")
        if angles is not None and 0 < angles.max() < _LEAST_DEGREES:
            yield FRICTION_IN_RADIANS(name=name, angle=float(angles.max()))


def buoyant_unit_weights(model: ModelAtMeans) -> Iterator[Diagnostic]:
    """Warn of each submerged material that is lighter than water, or far heavier than steel."""
    water = model.water_unit_weight
    for name, material in model.materials.items():
        if water is None or "unit_weight" not in material.values or not material.submerged.any():
            continue
        weight = float(material.values["unit_weight"][material.submerged].mean())
        if not water <= weight <= _HEAVIEST * water:
            yield BUOYANT_UNIT_WEIGHT(name=name, weight=weight, water=water)
