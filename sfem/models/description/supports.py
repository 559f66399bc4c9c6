"""The supports of a model on a mesh. The case table of a support follows from `SUPPORTS`."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, TypeAlias

from sfem.models.description.keys import (
    COLLAPSE,
    DIFFUSION,
    ELASTIC,
    Axes,
    Declaration,
    Key,
    Point,
    Value,
    Vector,
    VectorOrValue,
)
from sfem.models.description.part import Part

_AtNode: TypeAlias = Annotated[Point, Key("The position of one node.")]


@dataclass(frozen=True)
class Fixed(Part):
    """Nodes that cannot move along some axes; by default along any.

    `where` alone selects from the boundary.
    """

    fix: Annotated[
        Axes, Key('The axes that are held, such as "y" or ["x", "z"].', ELASTIC | COLLAPSE)
    ] = None
    _: KW_ONLY
    at: _AtNode = None


@dataclass(frozen=True)
class Prescribed(Part):
    """Nodes with a given displacement or, in diffusion, a given value or level.

    `where` alone selects from the boundary.
    """

    value: Annotated[
        VectorOrValue,
        Key(
            'One value in diffusion, and otherwise a displacement, as (0, -0.1) or {"y": -0.1}. '
            "Axes that are not named stay free.",
            ELASTIC | DIFFUSION,
        ),
    ] = None
    _: KW_ONLY
    at: _AtNode = None
    level: Annotated[
        Value,
        Key(
            "With a free surface: the head below this level, and a seepage face above it.",
            DIFFUSION,
        ),
    ] = None

    @classmethod
    def case_keys(cls) -> dict[str, Declaration]:
        """Split `value` in two, since a case file calls a prescribed vector ``displacement``."""
        vector = Key("One displacement for each axis, or a table of some axes.", ELASTIC)
        scalar = Key("The prescribed value in diffusion, such as a head.", DIFFUSION)
        return {
            "displacement": Declaration.of("value", Annotated[Vector, vector]),
            **cls.declared,
            "value": Declaration.of("value", Annotated[Value, scalar]),
        }


@dataclass(frozen=True)
class Spring(Part):
    """An elastic support on facets, or at one point."""

    stiffness: Annotated[
        VectorOrValue,
        Key(
            "The stiffness of springs per area; at a point, a force per displacement. One value "
            "acts normal to the surface, as a modulus of subgrade reaction, and several act along "
            "the axes.",
            ELASTIC,
            per_area=True,
        ),
    ] = None
    _: KW_ONLY
    at: _AtNode = None


SUPPORTS: tuple[type[Part], ...] = (Fixed, Prescribed, Spring)
"""Every kind of support. In a case, a key other than those of its place selects the kind."""
