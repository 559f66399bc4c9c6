"""One of the two bounds on one mesh: its cone program, and its nodal forces as a linear map of the properties."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.linalg.cone import ConeProgram, Optimum
from sfem.linalg.cone_loop import Settings
from sfem.mesh.mesh import Mesh
from sfem.models.collapse.body import Body
from sfem.models.collapse.elements import Element, Triangles, Unknowns
from sfem.models.collapse.factors import CANNOT_FAIL, NO_LIMIT


class Bound(NamedTuple):
    """One bound of n samples.

    Attributes
    ----------
    values, errors
        (n,) the factor, NaN where the solver did not converge; and its relative error.
    by_cones, by_rows
        The factor's derivatives by the (n, 3, points) strengths and by the (n, columns) properties. They are zero
        where the factor is zero or infinite.
    stresses, multipliers
        (n, 3, points): the solver's z and y.
    velocities
        (n, cells, 2), the mean of each cell.
    """

    values: Floats
    errors: Floats
    by_cones: Floats
    by_rows: Floats
    stresses: Floats
    multipliers: Floats
    velocities: Floats


class Program:
    """The lower or the upper bound of a body on one mesh, according to its `element`."""

    def __init__(
        self,
        body: Body,
        mesh: Mesh,
        triangles: Triangles,
        element: Element,
        parts: Mapping[object, slice],
    ) -> None:
        free = np.ones(element.positions.shape, dtype=bool)
        for facets, axis in body.held(mesh):
            free[element.nodes_on(facets), axis] = False
        unknowns = Unknowns.of(element, free)
        forces: dict[object, sparse.csr_array] = {
            "unit_weight": element.body_force((0, -1)),
            "inertia": element.body_force((1, 0)),
        }
        if body.water:
            sealed = mesh.boundary[
                ~np.isin(mesh.boundary.numbers, mesh.groups["water"].facets.numbers)
            ]
            forces["water"] = element.seepage_force(triangles, sealed)
        for name, load in body.loads.items():
            facets = mesh.groups[f"loads.{name}"].facets
            for way, directions in load.directions(triangles.normals[facets.cells, facets.sides]):
                forces[name, way] = element.traction(facets, directions)
            if load.footing:
                nodes = np.unique(element.nodes_on(facets))
                unknowns = unknowns.with_footing(
                    nodes, load.footing.normal, load.footing.rough, load.footing.halved
                )
        blocks = [
            forces.get(key, sparse.csr_array((part.stop - part.start, free.size)))
            for key, part in parts.items()
        ]
        self._forces = sparse.vstack(blocks, format="csr") @ unknowns.spread
        cell_means = sparse.diags_array(1 / triangles.areas) @ element.body
        self._cell_velocities = sparse.csr_array(
            sparse.kron(cell_means, np.eye(2)) @ unknowns.spread
        )
        sizes = np.repeat(np.sqrt(triangles.areas / 3), 3)
        self._program = ConeProgram(unknowns.vectors, unknowns.free, unknowns.positions, sizes)

    def safety_factor(
        self, cones: Floats, rows: Floats, stress: Floats, settings: Settings
    ) -> Bound:
        """The factors of safety under the loads of some rows of properties, with `stress` (n,) a typical mean stress.

        No F changes the tensile strength ``c / tan φ``, so the search for F stalls where the loads need more. There
        the factor is zero if even the strongest soil cannot bear them.
        """
        loads = rows @ self._forces
        optimum = self._program.least_width(cones, loads, stress, settings)
        bound = self._bound(
            optimum,
            np.where(loads.any(axis=1), np.minimum(optimum.value, CANNOT_FAIL), CANNOT_FAIL),
        )
        lost = np.flatnonzero(np.isnan(bound.values))
        if len(lost):
            strongest = settings.widest * cones[lost]
            borne = self._program.greatest_factor(
                strongest, 0 * loads[lost], loads[lost], stress[lost], settings
            )
            fallen = borne.value < 1
            _overwrite(bound, lost[fallen], self._bound(borne, np.zeros(len(lost))), fallen)
        return bound

    def load_factor(
        self,
        cones: Floats,
        fixed: Floats,
        raised: Floats,
        stress: Floats,
        bearing: Floats,
        settings: Settings,
    ) -> Bound:
        """The factors on the `raised` rows; zero where there is no equilibrium, since the `fixed` rows alone fail."""
        directions = raised @ self._forces
        optimum = self._program.greatest_factor(
            cones, fixed @ self._forces, directions, bearing, settings
        )
        values = np.minimum(optimum.value, NO_LIMIT)
        loaded = directions.any(axis=1)
        lost = np.flatnonzero(~(values > -np.inf) | ~loaded)
        if not len(lost):
            return self._bound(optimum, values)
        alone = self.safety_factor(cones[lost], fixed[lost], stress[lost], settings)
        fallen = alone.values < 1
        values[lost] = np.where(
            fallen, 0.0, np.where(loaded[lost] | np.isnan(alone.values), np.nan, NO_LIMIT)
        )
        bound = self._bound(optimum, values)
        bound.velocities[lost[fallen]] = alone.velocities[fallen]
        bound.multipliers[lost[fallen]] = alone.multipliers[fallen]
        return bound

    def _bound(self, optimum: Optimum, values: Floats) -> Bound:
        regular = (values == optimum.value) & (values != 0)
        velocities = np.nan_to_num(optimum.u @ self._cell_velocities.T).reshape(len(values), -1, 2)
        return Bound(
            values=values,
            errors=np.where(regular, optimum.error, 0.0),
            by_cones=np.where(regular[:, None, None], optimum.by_cones(), 0.0),
            by_rows=np.where(regular[:, None], -(optimum.u @ self._forces.T), 0.0),
            stresses=np.nan_to_num(optimum.z),
            multipliers=np.nan_to_num(optimum.y),
            velocities=velocities,
        )


def _overwrite(bound: Bound, rows: Ints, other: Bound, chosen: Bools) -> None:
    """Put the `chosen` samples of another bound into some rows."""
    for array, new in zip(bound, other, strict=True):
        array[rows] = new[chosen]
