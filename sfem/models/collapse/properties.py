"""All that a solve needs to know of a sample on one mesh, as one row of numbers.

The row holds each cell's cohesion, tangents of friction and dilation, weight and seismic force; the mean pore pressure
along each edge; and each load at its Gauss points. Strengths enter the cones as they are, and the nodal forces are
linear in the rest. Only the columns that are random are passed about.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.quadrature import Quadrature
from sfem.calculus.tape import Array, Traced, backward, evaluate, take
from sfem.fields.coupling import correlated_groups
from sfem.fields.discrete import field_mean
from sfem.fields.inputs import RandomInputs
from sfem.mesh.entities import joined, union
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.models.collapse.body import Body
from sfem.models.collapse.elements import Triangles
from sfem.models.collapse.groundwater import PorePressure
from sfem.models.collapse.surface import Surface
from sfem.models.on_mesh.diagnostics.at_means import MaterialAtMeans, ModelAtMeans
from sfem.models.on_mesh.quantities import Values

STEEPEST = 89.0
"""The largest angle of friction, in degrees. A sample beyond it, or with a negative strength, is cut back."""

_TANGENT = f"tan(min(max({{}}, 0), {STEEPEST}) * (pi / 180))"
_LAWS = {"cohesion": "max({}, 0)", "friction": _TANGENT, "dilation": _TANGENT, "unit_weight": "{}"}


class _Quantity:
    """An expression at some points, each of which reads the fields of its cell."""

    def __init__(self, expression: Expression, points: Floats, cells: Ints) -> None:
        self.expression, self.cells = expression, cells
        self._coordinates = {
            axis: points[None, :, k] for k, axis in enumerate("xy") if axis in expression.names
        }
        self.names = frozenset(expression.names - self._coordinates.keys())
        self._columns: dict[str, Ints] = {}

    def bind(self, field_cells: Mapping[str, Ints]) -> None:
        """Learn on which cells each field has its values."""
        self._columns = {
            name: np.searchsorted(field_cells[name], self.cells)
            for name in self.names & set(field_cells)
        }

    def evaluate(self, values: Mapping[str, Array]) -> Array:
        read = {name: take(values[name], self._columns.get(name)) for name in self.names}
        return evaluate(self.expression, self._coordinates | read)


class Properties:
    """From the physical values of the fields and variables to the random columns, and back for gradients.

    Attributes
    ----------
    parts
        The columns of ``cohesion``, ``friction``, ``dilation``, ``unit_weight`` and ``inertia``; of the pore pressure
        along the edges (``water``), at the surface (``probes``) and at each gauge's points, under its key; and of each
        ``(load, direction)``.
    varying
        The random columns.
    field_cells, quadratures
        The cells in which each field is read, and its points: their centroids. A seepage's fields have only points.
    """

    def __init__(
        self,
        body: Body,
        mesh: Mesh,
        triangles: Triangles,
        surface: Surface,
        also: frozenset[str] = frozenset(),
    ) -> None:
        self._body = body
        self._mesh = mesh
        self._triangles = triangles
        # All pore pressures come from one source, so that a sample's seepage is solved only once.
        self._wet_segments = {"water": triangles.edges_within()}
        if surface.probes:
            self._wet_segments["probes"] = surface.probes.sides
        for gauge, where in body.gauges.items():
            self._wet_segments[gauge.key] = where.segments
        sizes: dict[object, int] = dict.fromkeys((*_LAWS, "inertia"), len(triangles))
        sizes |= {key: len(segments) for key, segments in self._wet_segments.items()}
        for name, load in body.loads.items():
            sizes |= {
                (name, way): 2 * len(mesh.groups[f"loads.{name}"].facets) for way in load.components
            }
        ends = np.cumsum(list(sizes.values())).tolist()
        self.parts = {
            key: slice(end - size, end)
            for (key, size), end in zip(sizes.items(), ends, strict=True)
        }
        terms = list(self._terms())
        self._constant = np.zeros(ends[-1])
        self._constant[self.parts["dilation"]] = np.inf  # it is cut back to the friction
        for columns, source in terms:
            if not source.names:
                self._constant[columns] = source.evaluate({})[0]
        self._sources = [source for _, source in terms if source.names]
        random = [columns for columns, source in terms if source.names]
        self.varying, self._ends = joined(random), np.cumsum([0, *map(len, random)])
        self._locate_inputs(also.union(*(source.names for source in self._sources)))

    def random_inputs(self) -> RandomInputs:
        """The map from standard normal space to the values."""
        return RandomInputs(
            self.variables, self.fields, self._correlations, self.quadratures, check_cells=False
        )

    def at_means(self) -> Floats:
        """The (1, varying) columns at the physical means."""
        return self.evaluate(self.mean_inputs())

    def mean_values(self) -> dict[object, Floats]:
        """Each of the `parts` at the physical means."""
        row = self.whole(self.at_means())[0]
        return {key: row[columns] for key, columns in self.parts.items()}

    def model_at_means(self) -> ModelAtMeans:
        """Return the model at the physical means, as the common checks read it."""
        body = self._body
        means = self.mean_inputs()
        submerged = self.mean_values()["water"][self._triangles.edges].min(axis=1) > 0
        materials = {}
        for name, soil in body.soils.items():
            cells = self._mesh.groups[f"materials.{name}"].cells
            points = self._triangles.centroids[cells]
            values = {key: self._on_cells(soil[key], points, cells, means) for key in soil}
            materials[name] = MaterialAtMeans(points, values, submerged[cells])
        supports = body.parts["supports"]
        loads = body.parts["loads"]
        water_unit_weight = body.water.unit_weight if body.water else None
        return ModelAtMeans(body.given_mesh, materials, supports, loads, water_unit_weight)

    def mean_pore_pressures(self, points: Floats) -> Floats:
        """The pore pressures at (P, 2) points of the body, at the physical means."""
        if not self._body.water:
            return np.zeros(len(points))
        return np.broadcast_to(
            self._body.water.at(points).evaluate(self.mean_inputs())[0], len(points)
        )

    def evaluate(self, values: Values) -> Floats:
        """The (n, varying) columns."""
        x = np.empty((max(map(len, values.values()), default=1), len(self.varying)))
        for source, start, stop in zip(self._sources, self._ends, self._ends[1:], strict=False):
            x[:, start:stop] = source.evaluate(values)
        return x

    def pullback(self, values: Values, seed: Floats) -> dict[str, Floats]:
        """Derivatives by the physical values, from the (n, varying) ones by the columns."""
        found: dict[str, Floats] = {}
        for source, start, stop in zip(self._sources, self._ends, self._ends[1:], strict=False):
            traced = {name: Traced(values[name]) for name in sorted(source.names)}
            for name, slope in backward(
                source.evaluate(traced), seed[:, start:stop], traced
            ).items():
                found[name] = found.get(name, 0.0) + slope
        return found

    def whole(self, x: Floats) -> Floats:
        """The whole rows, from their random columns."""
        rows = np.tile(self._constant, (len(x), 1))
        rows[:, self.varying] = x
        return rows

    def of_loads(self, names: tuple[str, ...]) -> Bools:
        """Which of all the columns belong to some loads."""
        chosen = np.zeros(len(self._constant), dtype=bool)
        for name in names:
            for way in self._body.loads[name].components:
                chosen[self.parts[name, way]] = True
        return chosen

    def among(self, *keys: object) -> Bools:
        """Which of the random columns belong to some parts."""
        chosen = np.zeros(len(self._constant), dtype=bool)
        for key in keys:
            chosen[self.parts[key]] = True
        return chosen[self.varying]

    def require_admissible(self) -> None:
        """Raise `InputError` unless the soil and the loads make sense at the means."""
        means = self.mean_inputs()
        for name, soil in self._body.soils.items():
            cells = self._mesh.groups[f"materials.{name}"].cells
            points = self._triangles.centroids[cells]
            given = {
                key: self._on_cells(soil.get(key, Expression(0.0)), points, cells, means)
                for key in _LAWS
            }
            cohesion, friction, dilation, weight = given.values()
            for key, sound, rule in (
                (
                    "cohesion",
                    (cohesion >= 0) & (cohesion < np.inf),
                    "must be finite and not negative",
                ),
                (
                    "friction",
                    (friction >= 0) & (friction <= STEEPEST),
                    f"must be from 0 to {STEEPEST:g} degrees",
                ),
                (
                    "dilation",
                    (dilation >= 0) & (dilation <= friction),
                    "must lie between 0 and the friction angle",
                ),
                (
                    "unit_weight",
                    (weight >= 0) & (weight < np.inf),
                    "must be finite and not negative",
                ),
                (
                    "cohesion",
                    cohesion + friction > 0,
                    "must be positive in soil with no friction, or it has no strength",
                ),
            ):
                if len(bad := np.flatnonzero(~sound)):
                    found = (
                        f"but at the means it is {given[key][bad[0]]:.6g} at {spot(points[bad[0]])}"
                    )
                    raise InputError(f"{rule}, {found}", f"materials.{name}.{key}")
        row = self.whole(self.evaluate(means))[0]
        keys = {"inertia": "model.kh"} | {
            part: f"loads.{part[0]}" for part in self.parts if isinstance(part, tuple)
        }
        for part, key in keys.items():
            if not np.isfinite(row[self.parts[part]]).all():
                raise InputError("has no finite value at the means", key)

    def mean_inputs(self) -> dict[str, Floats]:
        """The physical means of the variables, and of each field at its points."""
        fields = {
            name: field_mean(self.fields[name], each)[None]
            for name, each in self.quadratures.items()
        }
        return self._body.names.means | fields

    def _on_cells(
        self, expression: Expression, points: Floats, cells: Ints, means: Values
    ) -> Floats:
        quantity = _Quantity(expression, points, cells)
        quantity.bind(self.field_cells)
        return np.broadcast_to(quantity.evaluate(means)[0], len(cells))

    def _terms(self) -> Iterator[tuple[Ints, "_Quantity | PorePressure"]]:
        body, triangles = self._body, self._triangles
        for name, soil in body.soils.items():
            cells = self._mesh.groups[f"materials.{name}"].cells
            laws = {key: _LAWS[key].format(value) for key, value in soil.items()}
            if "unit_weight" in soil and body.is_seismic:
                laws["inertia"] = f"({body.kh}) * ({soil['unit_weight']})"
            for key, law in laws.items():
                yield (
                    self.parts[key].start + cells,
                    _Quantity(Expression(law), triangles.centroids[cells], cells),
                )
        if body.water:
            columns = joined(np.r_[self.parts[key]] for key in self._wet_segments)
            yield columns, body.water.along(np.concatenate(list(self._wet_segments.values())))
        for name, load in body.loads.items():
            facets = self._mesh.groups[f"loads.{name}"].facets
            for way, expression in load.components.items():
                quantity = _Quantity(
                    expression, triangles.gauss_points(facets), np.repeat(facets.cells, 2)
                )
                yield np.r_[self.parts[name, way]], quantity

    def _locate_inputs(self, used: frozenset[str]) -> None:
        """Put each field on the cells that read it. Correlated fields share theirs."""
        names, triangles = self._body.names, self._triangles
        quantities = [source for source in self._sources if isinstance(source, _Quantity)]
        self.variables = {name: each for name, each in names.variables.items() if name in used}
        self.fields = {name: each for name, each in names.fields.items() if name in used}
        self._correlations = {
            pair: value for pair, value in names.correlations.items() if used.issuperset(pair)
        }
        seeping = self._body.water.quadratures if self._body.water else {}
        cells = {
            name: union(each.cells for each in quantities if name in each.names)
            for name in self.fields
        }
        cells = {name: own for name, own in cells.items() if len(own)}
        for pair in (*self._correlations, *((name, name) for name in seeping)):
            if seeping.keys() & pair and cells.keys() & pair:
                rule = "a field of the seepage cannot be, or be correlated with, one of a strength, a weight or a load"
                raise InputError(rule, f"fields.{pair[0]}")
        pairs = {
            pair: value for pair, value in self._correlations.items() if cells.keys() >= set(pair)
        }
        for group in correlated_groups(list(cells), pairs):
            cells |= dict.fromkeys(group, union(cells[name] for name in group))
        spans = np.ptp(triangles.points[triangles.corners], axis=1)
        self.field_cells = cells
        self.quadratures = {
            name: Quadrature(triangles.centroids[own], triangles.areas[own], spans[own])
            for name, own in cells.items()
        }
        self.quadratures |= seeping
        for quantity in quantities:
            quantity.bind(cells)
