"""A collapse model as it was described, checked and put on triangles.

Every place is selected once, on the user's mesh, and becomes a group that each finer mesh inherits.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression
from sfem.fields.random_field import RandomField
from sfem.mesh.entities import Facets, Group, union
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import triangulated
from sfem.models.collapse.elements import Triangles
from sfem.models.collapse.factors import Gauge
from sfem.models.collapse.gauges import GaugePoints
from sfem.models.collapse.ground import Ground
from sfem.models.collapse.groundwater import Seepage, WaterSource
from sfem.models.continuum.boundary import fixed_axes
from sfem.models.description.keys import COLLAPSE
from sfem.models.description.loads import Force, Pressure, Traction
from sfem.models.description.material import Material
from sfem.models.description.supports import Fixed
from sfem.models.names import Names, by_axis, single
from sfem.models.on_mesh.places import cells_of, place_of

NORMAL = -1
"""The direction of a pressure, among the axes of the other loads."""

_MOST_CROSSED = 500  # quadrilaterals that are cut in four, which bounds better; more are cut in two
_AXES = ("x", "y")
_SOIL = Material.keys_read_by(COLLAPSE)
_ELASTIC = Material.keys_ignored_by(COLLAPSE)
_USUAL_SUPPORTS = {"base": _AXES, "left": "x", "right": "x"}


@dataclass(frozen=True)
class Footing:
    """A rigid footing across the axis `normal`. It is `halved` where it ends on a plane of symmetry."""

    normal: int
    rough: bool
    halved: bool


@dataclass(frozen=True)
class Load:
    """Force per area by direction (an axis, or `NORMAL`), on facets of the total `length`."""

    components: Mapping[int, Expression]
    length: float
    footing: Footing | None

    def directions(self, normals: Floats) -> Iterator[tuple[int, Floats]]:
        """Each direction, with its (facets, 2) vectors. These are as long as the facets, like the outward `normals`."""
        for way in self.components:
            yield way, -normals if way == NORMAL else np.hypot(*normals.T)[:, None] * np.eye(2)[way]


class Body:
    """The checked parts of a model. The group of each on `mesh` is named by its key, such as ``loads.traffic``.

    Attributes
    ----------
    soils
        For each material, those of cohesion, friction, dilation and unit_weight that it has.
    supports
        The axes that each holds.
    assumed_supports
        Whether the supports are the usual ones of a section, since none were given.
    gauges, verticals
        What the limit states need: the points of each uplift or pore pressure, and the x at which a `within` ends.
    """

    def __init__(
        self,
        mesh: Mesh,
        names: Names,
        materials: Mapping[str, Material],
        supports: Mapping[str, Fixed],
        loads: Mapping[str, Pressure | Traction | Force],
        water: WaterSource | None,
        kh: Expression,
    ) -> None:
        self.given_mesh, self.names, self.water, self.kh = mesh, names, water, kh
        self.assumed_supports = not supports
        self.parts: dict[str, Any] = {"materials": materials, "supports": supports, "loads": loads}
        supports = supports or _usual_supports(mesh)
        groups = {
            f"materials.{name}": Group(cells=cells)
            for name, cells in cells_of(mesh, materials).items()
        }
        groups |= {
            f"supports.{name}": _edge(mesh, f"supports.{name}", part)
            for name, part in supports.items()
        }
        groups |= {
            f"loads.{name}": _edge(mesh, f"loads.{name}", part) for name, part in loads.items()
        }
        if water:
            groups["water"] = Group(facets=water.ponded(mesh))
        self.mesh = triangulated(
            replace(mesh, groups=groups), crossed=mesh.cell_count <= _MOST_CROSSED
        )[0]
        self._triangles = Triangles(self.mesh)
        self.soils = {
            name: _soil(f"materials.{name}", part, water) for name, part in materials.items()
        }
        self.supports: dict[str, tuple[int, ...]] = {}
        for name, part in supports.items():
            with at_key(f"supports.{name}"):
                self.supports[name] = fixed_axes(part.fix, _AXES)
        self._require_supported()
        self.ground = Ground(self.mesh, self._triangles)
        self.gauges: dict[Gauge, GaugePoints] = {}
        self.verticals: set[float] = set()
        self.loads = {name: self._load(f"loads.{name}", part) for name, part in loads.items()}
        self._require_footings_apart()
        self.warnings = (
            *mesh.warnings,
            *(f"{key}: {text}." for key, group in groups.items() for text in group.facets.warnings),
            *_idle_keys(materials),
        )

    @property
    def is_seismic(self) -> bool:
        """Whether kh may differ from zero."""
        return bool(self.kh.names or self.kh.evaluate({}))

    @property
    def cohesionless(self) -> list[str]:
        """The materials that have no cohesion in any sample."""
        cohesions = {
            name: soil.get("cohesion", Expression(0.0)) for name, soil in self.soils.items()
        }
        return [
            name
            for name, cohesion in cohesions.items()
            if not (cohesion.names or cohesion.evaluate({}))
        ]

    @property
    def cracks(self) -> list[str]:
        """The names of a section's walls. Each has a group for either face."""
        groups = self.given_mesh.groups
        paired = [name for name in groups if {f"{name}_left", f"{name}_right"} <= groups.keys()]
        return [
            name
            for name in paired
            if len(groups[name].facets) == 2 * len(groups[f"{name}_left"].facets) > 0
        ]

    def changed(self, mesh: Mesh | None, fields: Mapping[str, RandomField]) -> "Body":
        """A copy to whose names more can be added, perhaps on another mesh or with some fields replaced."""
        other = (
            copy.copy(self)
            if mesh is None
            else Body(mesh, self.names, **self.parts, water=self.water, kh=self.kh)
        )
        other.names = self.names.copy()
        other.gauges = dict(self.gauges)
        other.verticals = set(self.verticals)
        other.names.fields |= fields
        return other

    def held(self, mesh: Mesh) -> Iterator[tuple[Facets, int]]:
        """The facets of each support on one of the body's meshes, once for each axis that it holds."""
        for name, axes in self.supports.items():
            yield from ((mesh.groups[f"supports.{name}"].facets, axis) for axis in axes)

    def _require_supported(self) -> None:
        bodies = self.mesh.bodies()
        for body in range(bodies.max() + 1):
            centre, size = (
                self._triangles.centroids[bodies == body][0],
                np.ptp(self.mesh.bounds, axis=0).max(),
            )
            motions = [np.zeros((0, 3))]
            for facets, axis in self.held(self.mesh):
                arms = (
                    self._triangles.gauss_points(facets[bodies[facets.cells] == body]) - centre
                ) / size
                motions.append(
                    np.column_stack([np.tile(np.eye(2)[axis], (len(arms), 1)), arms[:, 1 - axis]])
                )
                motions[-1][:, 2] *= 2 * axis - 1
            if len(every := np.vstack(motions)) < 3 or np.linalg.matrix_rank(every, tol=1e-8) < 3:
                raise InputError(
                    f"leave the part at {spot(centre)} free to slide or turn as a whole", "supports"
                )

    def _load(self, key: str, part: Pressure | Traction | Force) -> Load:
        facets, kind = self.mesh.groups[key].facets, part.values[0]
        length = float(np.hypot(*self._triangles.normals[facets.cells, facets.sides].T).sum())
        with at_key(key):
            given = getattr(part, kind)
            components = (
                {NORMAL: single(given, kind)} if kind == "pressure" else by_axis(given, _AXES, kind)
            )
            if kind == "force":
                components = {
                    axis: Expression(f"({each}) / {length!r}") for axis, each in components.items()
                }
            if (contact := part.footing) is None:
                return Load(components, length, None)
            with at_key("footing"):
                footing = self._footing(facets, contact)
            along = components.get(1 - footing.normal)
            if along is not None and not footing.rough and (along.names or along.evaluate({})):
                raise InputError(
                    "a smooth footing carries no load along the ground; make it rough", kind
                )
        return Load(components, length, footing)

    def _footing(self, facets: Facets, contact: str) -> Footing:
        if contact not in ("rough", "smooth"):
            raise InputError(f"must be 'rough' or 'smooth', not {contact!r}")
        nodes = self.mesh.nodes_of(facets)
        spans = np.ptp(self.mesh.points[nodes], axis=0)
        if spans.min() > self.mesh.tolerance:
            raise InputError("a rigid footing must lie on one straight line, level or upright")
        normal = int(spans.argmin())
        touched = {
            axis
            for held, axis in self.held(self.mesh)
            if np.isin(nodes, self.mesh.nodes_of(held)).any()
        }
        if normal in touched:
            raise InputError(
                "touches a support that keeps it from moving; end the support short of it"
            )
        return Footing(normal, contact == "rough", bool(touched))

    def _require_footings_apart(self) -> None:
        owners: dict[int, str] = {}
        for name in (name for name, load in self.loads.items() if load.footing):
            for node in self.mesh.nodes_of(self.mesh.groups[f"loads.{name}"].facets).tolist():
                if owners.setdefault(node, name) != name:
                    advice = "give 'footing' on one of them; any other load on its place then acts through it"
                    raise InputError(
                        f"touches the footing '{owners[node]}'; {advice}", f"loads.{name}.footing"
                    )


def _usual_supports(mesh: Mesh) -> dict[str, Fixed]:
    groups = {name: name for name in _USUAL_SUPPORTS} | (
        {} if "base" in mesh.groups else {"base": "bottom"}
    )
    if groups["base"] not in mesh.groups:
        raise InputError(
            "are missing; only a mesh with the groups base, left and right has its own", "supports"
        )
    return {
        name: Fixed(group, _USUAL_SUPPORTS[name])
        for name, group in groups.items()
        if group in mesh.groups
    }


def _edge(mesh: Mesh, key: str, part: Any) -> Group:
    """The facets of a support or a load. In rigid-plastic soil a single point carries nothing."""
    with at_key(key):
        if isinstance(part, Force) and part.footing is None:
            raise InputError(
                "a point load cuts through any soil; give a pressure, a traction or a footing",
                "force",
            )
        if getattr(part, "at", None) is not None:
            raise InputError(
                "a single point carries nothing at collapse; give an edge with 'on' or 'where'",
                "at",
            )
        facets = mesh.select_facets(*place_of(part))
    return Group(facets=Facets(union([facets.numbers]), facets.warnings))


def _soil(key: str, material: Material, water: WaterSource | None) -> dict[str, Expression]:
    with at_key(key):
        soil = {
            name: single(value, name)
            for name in _SOIL
            if (value := getattr(material, name)) is not None
        }
        for name in material.values:
            if getattr(material, name) is None or name in (
                *_SOIL,
                *_ELASTIC,
                *(water.material_keys if water else ()),
            ):
                continue
            if name in Seepage.material_keys:
                raise InputError("belongs to a seepage, which needs [water.boundaries]", name)
            raise InputError(
                f"does not belong to a collapse model, whose materials take {', '.join(_SOIL)}",
                name,
            )
        if not soil.keys() & {"cohesion", "friction"}:
            raise InputError("has no strength; give its cohesion, its friction or both")
    return soil


def _idle_keys(materials: Mapping[str, Material]) -> Iterator[str]:
    for name, material in materials.items():
        if idle := [key for key in _ELASTIC if getattr(material, key) is not None]:
            yield f"Collapse does not depend on {' or '.join(idle)}, which the material '{name}' gives."
