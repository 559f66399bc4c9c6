"""The loads of a model on a mesh. The case table of a load follows from `LOADS`."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal, TypeAlias

from sfem.models.description.keys import COLLAPSE, DIFFUSION, ELASTIC, Key, Point, Value, Vector
from sfem.models.description.part import Part

Footing: TypeAlias = Annotated[
    Literal["rough", "smooth"] | None,
    Key(
        "The load acts through a rigid footing, to which the ground sticks (rough) or along which "
        "it slides (smooth). A force is then the total on the footing, and acts at its middle.",
        ELASTIC | COLLAPSE,
    ),
]
Initial: TypeAlias = Annotated[
    bool, Key("The load was there already in the ground as it was found.", ELASTIC)
]


@dataclass(frozen=True)
class Traction(Part):
    """A force per area on facets, by its components along the axes."""

    traction: Annotated[
        Vector, Key("The force per area, along each axis.", ELASTIC | COLLAPSE, per_area=True)
    ] = None
    _: KW_ONLY
    footing: Footing = None
    initial: Initial = False


@dataclass(frozen=True)
class Pressure(Part):
    """A force per area that acts normal to facets."""

    pressure: Annotated[
        Value, Key("The pressure, positive into the body.", ELASTIC | COLLAPSE, per_area=True)
    ] = None
    _: KW_ONLY
    footing: Footing = None
    initial: Initial = False


@dataclass(frozen=True)
class Force(Part):
    """A force on each node of the place, at one point, or on a rigid footing."""

    force: Annotated[Vector, Key("The force on each node of the place.", ELASTIC | COLLAPSE)] = None
    _: KW_ONLY
    at: Annotated[Point, Key("The point at which a force acts. It need not be a node.")] = None
    footing: Footing = None
    initial: Initial = False


@dataclass(frozen=True)
class Flux(Part):
    """In diffusion, a flow through facets."""

    flux: Annotated[Value, Key("The flow per area, positive into the body.", DIFFUSION)] = None


LOADS: tuple[type[Part], ...] = (Traction, Pressure, Force, Flux)
"""Every kind of load. In a case, the first of its `values` is the key that selects the kind."""
