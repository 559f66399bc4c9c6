"""The public continuum models."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Literal

from scipy import sparse

from sfem.basics.errors import InputError, at_key
from sfem.fem import kinematics
from sfem.fem.kinematics import Kinematics
from sfem.fem.space import Space
from sfem.fields.random_field import RandomField
from sfem.mesh.mesh import Mesh
from sfem.mesh.selection import On, Where
from sfem.models.continuum import staging
from sfem.models.continuum.boundary import AnyLoad, AnySupport
from sfem.models.continuum.chain import Chain
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.description.keys import Point, Value
from sfem.models.description.limits import Limit, Response
from sfem.models.description.loads import Flux, Force, Pressure, Traction
from sfem.models.description.material import Material, given_materials
from sfem.models.description.supports import Fixed, Prescribed, Spring
from sfem.models.description.water import Water
from sfem.models.names import Names

_OPTIONS = (
    "thickness",
    "water",
    "initial_stress",
    "excavate",
    "place",
    "axisymmetric",
    "free_surface",
)


class Model(Chain):
    """A linear model on a mesh, with random inputs. Units are any consistent set.

    Wherever a value is asked for, it may be a number, a `RandomField`, a distribution (sfem's, or a frozen one of
    `scipy.stats`), or an expression in the coordinates and in the named `fields` and `variables`. One object is one
    random input, however often it is used.

    Parameters
    ----------
    mesh
        From `read_mesh` or `box_mesh`, or a scikit-fem mesh.
    materials
        Materials that cover each cell once, in a list or by name.
    supports, loads
        In a list or by name. Where two supports hold the same unknown, the later one counts.
    fields, variables
        Random inputs by name, for expressions.
    correlations
        The physical correlation of pairs of fields or of variables, as in ``{("c", "phi"): -0.5}``.
    thickness
        Of a `PlaneStress` model; one by default. Forces are totals, and tractions and stresses are per area.
    water
        Its pressure acts in the pores, and on the ground beneath free water. `Diffusion` takes only its unit weight.
    initial_stress
        How the stresses in the ground as it was found arise from its weight and water. Displacements count from there.
    excavate, place
        The groups, or ``{"where": condition}``, of the cells that are taken away or added after that.
    axisymmetric, free_surface
        Of `Diffusion`: whether x is a radius; and whether the value is a head above which the ground is dry.
    **material
        In place of `materials`, the properties of one `Material` on the whole mesh, such as ``young=``.

    Raises
    ------
    InputError
        If a place selects nothing, a cell has no material or two, or the supports leave a body free to move.
    """

    _kinematics: ClassVar[Mapping[int, Kinematics]]
    _options: ClassVar[tuple[str, ...]] = ("water", "initial_stress", "excavate", "place")

    def __init__(
        self,
        mesh: Any,
        *,
        materials: Sequence[Material] | Mapping[str, Material] = (),
        supports: Sequence[AnySupport] | Mapping[str, AnySupport] = (),
        loads: Sequence[AnyLoad] | Mapping[str, AnyLoad] = (),
        fields: Mapping[str, RandomField] | None = None,
        variables: Mapping[str, Any] | None = None,
        correlations: Mapping[tuple[Any, Any], float] | None = None,
        thickness: Value = None,
        water: Water | None = None,
        initial_stress: Literal["gravity", "k0", "none"] | None = None,
        excavate: On | Mapping[str, Any] = None,
        place: On | Mapping[str, Any] = None,
        axisymmetric: bool | None = None,
        free_surface: bool | None = None,
        **material: Value,
    ) -> None:
        if not isinstance(mesh, Mesh):
            from sfem.mesh.read import as_mesh

            mesh = as_mesh(mesh)
        given = thickness, water, initial_stress, excavate, place, axisymmetric, free_surface
        options = zip(_OPTIONS, given, strict=True)
        parts = {key: value for key, value in options if value is not None and value is not False}
        for key in parts.keys() - set(self._options):
            fitting = ", ".join(kind for kind, each in MODELS.items() if key in each._options)
            cause = f"does not belong to a {self.kind} model, only to {fitting}"
            raise InputError(cause, key if key == "water" else f"model.{key}")
        space, names = (
            self._space(mesh, bool(axisymmetric)),
            Names(mesh.axes, fields or {}, variables or {}),
        )
        parts["materials"] = names.resolved(
            "materials", given_materials(materials, material, Model), (Material,)
        )
        parts["supports"] = names.resolved("supports", supports, (Fixed, Prescribed, Spring))
        parts["loads"] = names.resolved("loads", loads, (Traction, Pressure, Force, Flux))
        if thickness is not None:
            with at_key("model"):
                parts["thickness"] = names.expression(thickness, "thickness", "thickness")
        stage = (staging.conduction if space.dofs == 1 else staging.static)(
            self.kind, space, names, parts
        )
        names.correlate(correlations or {})
        super().__init__(names, parts, stage)

    def _space(self, mesh: Mesh, axisymmetric: bool) -> Space:
        if mesh.dimension not in self._kinematics:
            fitting = " or ".join(
                kind for kind, each in MODELS.items() if mesh.dimension in each._kinematics
            )
            raise InputError(
                f"{self.kind} does not suit a {mesh.dimension}D mesh; use {fitting}", "model.type"
            )
        chosen = (
            kinematics.scalar(mesh.dimension, axisymmetric=True)
            if axisymmetric
            else self._kinematics[mesh.dimension]
        )
        if isinstance(chosen, kinematics.Axisymmetric) and (
            mesh.dimension == 3 or mesh.bounds[0, 0] < -mesh.tolerance
        ):
            raise InputError(
                "a body of revolution needs a mesh of one half of its section, with x ≥ 0",
                "model.mesh",
            )
        return Space(mesh, chosen)

    def __repr__(self) -> str:
        size = f"{self.mesh.cell_count:,} elements, {self.free.sum():,} unknowns"
        return (
            f"<{type(self).__name__}: {size}; random: {', '.join(self.names.random) or 'nothing'}>"
        )

    def exceeds(
        self, response: str, limit: Value, *, on: On = None, where: Where = None, at: Point = None
    ) -> ContinuumLimitState:
        """The limit state of a response that rises above `limit` anywhere in the place; see `Limit`."""
        return self.limit_state({response: Limit(response, max=limit, on=on, where=where, at=at)})

    def falls_below(
        self, response: str, limit: Value, *, on: On = None, where: Where = None, at: Point = None
    ) -> ContinuumLimitState:
        """The limit state of a response that falls below `limit` anywhere in the place; see `Limit`."""
        return self.limit_state({response: Limit(response, min=limit, on=on, where=where, at=at)})

    def limit_state(
        self, limits: Mapping[str, Limit | str], responses: Mapping[str, Response] | None = None
    ) -> ContinuumLimitState:
        """The series system of several limits, by name: it fails where any of them is passed.

        In place of a `Limit` may stand a margin: an expression in the named `responses` and the variables.
        """
        return ContinuumLimitState(self, limits, responses)

    def stiffness_matrices(self) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        """K⁽⁰⁾ and the K⁽ˢ⁾ of ``K(y) = K⁽⁰⁾ + Σ K⁽ˢ⁾ yₛ``, before any support is applied.

        The unknowns are numbered ``node * dofs + axis``. The variables y are each field's Karhunen-Loève variables,
        and then the physical values of the scalar variables.

        Raises
        ------
        InputError
            If the matrix is not affine in y. The analyses then assemble each sample from its coefficients.
        """
        if obstacle := self.obstacle_to_affine(self.binding):
            raise InputError(f"K(0) + Σ K(s) y would not be exact for this model: {obstacle}")
        constant, *slopes = self.affine_matrices(self.binding)
        return constant, slopes


class PlaneStress(Model):
    """A thin elastic plate, loaded in its plane. For the parameters see `Model`."""

    kind, _kinematics = "plane_stress", MappingProxyType({2: kinematics.PLANE_STRESS})
    _options = ("thickness",)


class PlaneStrain(Model):
    """A slice of unit thickness through a long elastic body. For the parameters see `Model`."""

    kind, _kinematics = "plane_strain", MappingProxyType({2: kinematics.PLANE_STRAIN})


class Axisymmetric(Model):
    """An elastic body of revolution about the y axis, with x the radius. For the parameters see `Model`.

    Forces are those on the whole ring, and ``zz`` is the hoop direction.
    """

    kind, _kinematics = "axisymmetric", MappingProxyType({2: kinematics.AXISYMMETRIC})


class Solid(Model):
    """An elastic body in three dimensions. For the parameters see `Model`."""

    kind, _kinematics = "solid", MappingProxyType({3: kinematics.SOLID})


class Diffusion(Model):
    """Steady seepage or heat flow, ``-div(k grad u) = f``, in one to three dimensions. For the parameters see `Model`.

    Nothing passes a boundary that has neither a `Prescribed` value nor a `Flux`.
    """

    kind, _options = "diffusion", ("water", "axisymmetric", "free_surface")
    _kinematics = MappingProxyType(
        {dimension: kinematics.scalar(dimension) for dimension in (1, 2, 3)}
    )


MODELS = {model.kind: model for model in (PlaneStress, PlaneStrain, Axisymmetric, Solid, Diffusion)}
