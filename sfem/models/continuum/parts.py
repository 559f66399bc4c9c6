"""What a continuum model is described with: materials, supports, loads and limits.

Units are any consistent set. A load that is `initial` was there already in the ground as it was found.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from inspect import signature
from typing import Any, ClassVar, Literal, TypeAlias

from sfem.basics.errors import InputError, unknown
from sfem.mesh.selection import On, Where

Value: TypeAlias = Any
"""A number, an expression in the coordinates, fields and variables, a `RandomField`, or a distribution."""
Vector: TypeAlias = Sequence[Value] | Mapping[str, Value]
"""One value for each axis, or for some axes by name."""
Point: TypeAlias = Sequence[float] | float | None
Footing: TypeAlias = Literal["rough", "smooth"] | None
"""Whether a load acts through a rigid footing, to which the ground sticks or along which it slides."""


@dataclass(frozen=True)
class Part:
    """Something that has a place: the groups `on` (names or tags), narrowed or replaced by the condition `where`."""

    values: ClassVar[tuple[str, ...]] = ()

    on: On = None
    _: KW_ONLY
    where: Where = None


@dataclass(frozen=True, kw_only=True)
class Material(Part):
    """A material on some cells; on all of them if it has no place.

    Parameters
    ----------
    young, poisson, shear
        Young's modulus, Poisson's ratio and the shear modulus. An isotropic material has two of them. An orthotropic
        one has all three: [E1, E2] or [E1, E2, E3]; ν12 or [ν12, ν13, ν23]; and G12 or [G12, G13, G23].
    unit_weight
        Total weight per volume, which acts down the last axis.
    cohesion, friction
        For ``mohr_coulomb`` and for collapse; the friction angle is in degrees.
    dilation
        In a collapse model, the angle of dilation in degrees; by default the friction angle.
    conductivity, source
        For diffusion and seepage: k, or its principal values, and f in ``-div(k grad u) = f``.
    rotation
        The angle of the first principal axis from x towards y, in degrees; in 3D also three, about x, y and z in turn.
    expansion, temperature
        The coefficient of thermal expansion, and the rise of temperature.
    initial_strain
        Any other strain that takes no stress, by the tensor's components, such as ``{"xx": -3e-4}``.
    k0
        For ``initial_stress="k0"``, the horizontal over the vertical effective stress.
    """

    values = (
        *(
            "young",
            "poisson",
            "shear",
            "unit_weight",
            "cohesion",
            "friction",
            "conductivity",
            "source",
            "dilation",
        ),
        *("rotation", "expansion", "temperature", "initial_strain", "k0"),
    )

    young: Value = None
    poisson: Value = None
    shear: Value = None
    unit_weight: Value = None
    cohesion: Value = None
    friction: Value = None
    conductivity: Value = None
    source: Value = None
    dilation: Value = None
    rotation: Value = None
    expansion: Value = None
    temperature: Value = None
    initial_strain: Mapping[str, Value] | None = None
    k0: Value = None


def given_materials(several: Any, one: Mapping[str, Value], model: type) -> Any:
    """A model's argument `materials`, or the one material whose properties it was given as further keywords."""
    for key in one:
        if key not in Material.values:
            others = [
                name for name in signature(model).parameters if name not in ("mesh", "material")
            ]
            raise unknown("argument", key, [*Material.values, *others])
        if several:
            raise InputError(
                "give either materials, or the properties of one material, not both", key
            )
    return {"material": Material(**one)} if one else several


@dataclass(frozen=True)
class Fixed(Part):
    """Nodes that cannot move along the axes `fix`, such as ``"y"`` or ``["x", "z"]``; by default along any.

    `where` alone selects from the boundary, and `at` is the position of one node.
    """

    fix: str | Sequence[str] | None = None
    _: KW_ONLY
    at: Point = None


@dataclass(frozen=True)
class Prescribed(Part):
    """Nodes with a given `value`: in diffusion one, and otherwise a displacement, as ``(0, -0.1)`` or ``{"y": -0.1}``.

    Axes that are not named stay free. `where` alone selects from the boundary, and `at` is the position of one node.
    With a free surface, a `level` in place of the value is that head below it, and a seepage face above.
    """

    values = ("value", "level")

    value: Value | Vector = None
    _: KW_ONLY
    at: Point = None
    level: Value = None


@dataclass(frozen=True)
class Spring(Part):
    """An elastic support: a `stiffness` per area of facets, or at the point `at` a force per displacement.

    One value acts normal to the facets, as a modulus of subgrade reaction. Several act along the axes.
    """

    values = ("stiffness",)

    stiffness: Value | Vector = None
    _: KW_ONLY
    at: Point = None


@dataclass(frozen=True)
class Traction(Part):
    """A force per area on facets, by its components along the axes."""

    values = ("traction",)

    traction: Vector | None = None
    _: KW_ONLY
    footing: Footing = None
    initial: bool = False


@dataclass(frozen=True)
class Pressure(Part):
    """A force per area that acts normal to facets, positive into the body."""

    values = ("pressure",)

    pressure: Value = None
    _: KW_ONLY
    footing: Footing = None
    initial: bool = False


@dataclass(frozen=True)
class Force(Part):
    """A force on each node of the place, or at the one point `at`, which need not be a node.

    With a `footing` it is the total on that, and acts at its middle.
    """

    values = ("force",)

    force: Vector | None = None
    _: KW_ONLY
    at: Point = None
    footing: Footing = None
    initial: bool = False


@dataclass(frozen=True)
class Flux(Part):
    """In diffusion, a flow per area through facets, positive into the body."""

    values = ("flux",)

    flux: Value = None


@dataclass(frozen=True)
class Response:
    """One number to name: a `response` at a point, or reduced over a place.

    Parameters
    ----------
    response, on, where, at, loads, min_depth, within
        As for `Limit`.
    along
        In place of those, a line through two or more points.
    reduce
        ``max``, ``min``, ``mean`` or ``integral``.
    revolved
        In a body of revolution, whether `along` stands for the surface that it sweeps (the default), or for the line.
    """

    values: ClassVar[tuple[str, ...]] = ()

    response: str
    _: KW_ONLY
    on: On = None
    where: Where = None
    at: Point = None
    along: Sequence[Sequence[float]] | None = None
    reduce: Literal["max", "min", "mean", "integral"] | None = None
    loads: str | Sequence[str] | None = None
    min_depth: float | None = None
    within: Sequence[float] | None = None
    revolved: bool | None = None


@dataclass(frozen=True)
class Limit:
    """Failure is a `response` above `max`, or below `min`, anywhere in the place; by default, anywhere on the mesh.

    Parameters
    ----------
    response
        One of the model's ``response_names``, such as ``displacement_x``, ``von_mises``, ``gradient`` or ``flow``; or
        the name of a `Response`, which has its own place.
    on, where, at
        Groups, a condition on the coordinates, or one point.
    loads
        For the ``load_factor`` of a collapse model, the names of the loads that are raised; by default all.
    min_depth, within
        In a collapse model, only slides that reach this depth below the ground count, and only soil between these
        two x may move.
    """

    values: ClassVar[tuple[str, ...]] = ("max", "min")

    response: str
    _: KW_ONLY
    max: Value = None
    min: Value = None
    on: On = None
    where: Where = None
    at: Point = None
    loads: str | Sequence[str] | None = None
    min_depth: float | None = None
    within: Sequence[float] | None = None
