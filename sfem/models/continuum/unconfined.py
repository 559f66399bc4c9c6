"""Seepage with a free surface, on a fixed mesh.

The flux is ``-k (∇p + θ e)``, with e upward. The pressure head p is positive and the saturation θ
is one below the surface; above it p is zero, and θ is the share of gravity flow that trickles down. The flux runs
along the edges of the linear cells, with θ taken from upstream, so that saturated ground has linear finite
elements and mass is conserved exactly. One unknown s at each node stands for both: ``p = max(s, 0)`` and
``θ = 1 + min(s, 0) / Δ``, with Δ the height of its cells. On a seepage face p is zero, and a positive s is the outflow.
The equations are piecewise linear in s, and are solved exactly. This discretisation is our own.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.calculus.tape import (
    Array,
    Traced,
    derived,
    evaluate,
    side_by_side,
    take,
    value_of,
    widened,
)
from sfem.fem.points import around_nodes, shape_functions
from sfem.fem.space import Probe, Space
from sfem.linalg.complementarity import Complementarity
from sfem.linalg.operator import Operator
from sfem.linalg.pattern import Pattern
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.entities import numbered, union
from sfem.mesh.geometry import determinants, spot
from sfem.models.continuum.boundary import AnyLoad, AnySupport, Support
from sfem.models.continuum.materials import Materials
from sfem.models.continuum.run_off import run_off_faces
from sfem.models.continuum.stage import Conduction
from sfem.models.on_mesh.state import State, remembered

_FRINGE = 1e-3
"""Of Δ, the pressure head at which the ground is saturated. Without it, a dry node on a sealed base has no equation."""

_SHORE = 0.1
"""Of Δ, the height above a water level over which a boundary stops letting water in, so that nothing jumps."""

_BATCH_VALUES = 2**18


class Unconfined(Conduction):
    """Its solution is the head. Above the free surface that is up to one cell's height below the elevation.

    Attributes
    ----------
    corners, spread
        The nodes that have an unknown, and the map from values there to all nodes.
    ends
        (2, edges) the places among the `corners` of each edge's ends.
    spacing
        (1, corners), Δ.
    run_off
        By the name of a flux on open ground, the seepage face through which its surplus leaves.
    """

    obstacle_to_projection = "a free surface"
    no_answer = "have a free surface that does not settle"
    unsolved = "the free surface does not settle at the means; use a mesh with fewer obtuse elements, or less anisotropy"

    def __init__(
        self,
        space: Space,
        materials: Materials,
        supports: Mapping[str, AnySupport],
        loads: Mapping[str, AnyLoad],
    ) -> None:
        if space.mesh.dimension == 1:
            raise InputError("needs a mesh of two or three dimensions", "model.free_surface")
        super().__init__(space, materials, supports, loads)
        self.corners = union(block.corners for block in space.active_mesh.blocks)
        self.spread = Operator(_interpolation(space, self.corners))
        self.ends, conductances = _edges(space, materials.basis, self.corners)
        self._conductances, count = Operator(conductances), len(self.corners)
        points, first = self.mesh.points[self.corners], self.ends[0]
        self._heights = points[None, :, -1]
        self.spacing = _spacing(points, self.ends)[None]
        self._given = ~self.free[self.corners].T
        numbers = np.tile(np.arange(len(first)), 2)
        signed = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(first)), (self.ends.ravel(), numbers))
        )
        self._outflows, self._sums = (
            Operator(signed),
            Operator(
                sparse.csr_array(
                    (np.ones(len(numbers)), (self.ends.ravel(), np.arange(len(numbers))))
                )
            ),
        )
        entries = np.hstack([self.ends[::-1], self.ends, np.tile(np.arange(count), (2, 1))])
        self._solver = Complementarity(Pattern(np.ones((count, 1), bool), points, entries=entries))
        self._guess = np.ones(count, bool)
        self.batch_size = 4 * max(_BATCH_VALUES // (4 * entries.shape[1]), 1)
        self.method = "Newton's method on the saturated zone, with sparse LU"

    def _implied_supports(self) -> dict[str, Support]:
        self.run_off = run_off_faces(self.space, self.supports, self.loads)
        return {f"(run-off of {name})": face for name, face in self.run_off.items()}

    def takes_flux(self, state: State) -> Bools:
        """At which nodes a flux counts, in a state of one sample: at all but those under free water."""
        submerged = self.spread(self._boundary(state)[1])
        return np.asarray(submerged[0] < 1 - 1e-9)

    def run_off_warnings(self, means: State) -> Iterator[str]:
        """A warning for each flux of which some runs off at the means."""
        seeping = self.corners[self._unknowns(means)[0] > 0]
        for name, face in self.run_off.items():
            points = self.mesh.points[np.intersect1d(seeping, face.nodes)]
            if len(points):
                middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
                yield (
                    f"The ground cannot take all of the flux {name}, as at {spot(middle)}, and the surplus is "
                    "taken to run off. If that is meant, give that surface a level as well. If it is covered, "
                    "so that pressure can build up, give the inflow as a material's source."
                )

    def prepare(self, means: State) -> None:
        """Start every sample from the saturated zone at the means."""
        self._guess = ~(self._unknowns(means)[0] <= 0)

    def elevations(self, state: State) -> Array:
        """The (n or 1, corners) elevations with which the nodes enter the equations."""
        return self._heights

    @remembered
    def solution(self, state: State) -> Array:
        unknowns, (pressures, submerged) = self._unknowns(state), self._boundary(state)
        formula = "where(given, p + (1 - w) * min(s, 0), fringe + s)"
        known = {
            "s": unknowns,
            "p": pressures,
            "w": submerged,
            "given": self._given,
            "fringe": _FRINGE * self.spacing,
        }
        return self.marked(state, self.spread(evaluate(formula, known) + self.elevations(state)))

    @remembered
    def strains(self, state: State, probe: Probe) -> Array:
        """The gradient of the head, which fades to nothing in dry ground."""
        assert probe.place is not None
        depths = probe.values(self.solution(state)) - probe.place.points[:, -1]
        wet = evaluate(
            "max(0, min(1, 1 + 2 * depth / size))",
            {"depth": depths, "size": self.mesh.diameters[probe.place.cells]},
        )
        return probe.strains(self.solution(state)) * wet[:, None]

    def flows(self, state: State) -> Array:
        """The (n, edges) flows from the first end of each edge to its second."""
        return self._flows(state, self._unknowns(state))

    @remembered
    def _conductance(self, state: State) -> Array:
        width = len(self.space.sites)
        return self._conductances(
            side_by_side([widened(each, width) for each in self.coefficients(state)])
        )

    @remembered
    def _boundary(self, state: State) -> tuple[Array, Array]:
        """At nodes with a given head: the pressure head, and the share to which they are under water."""
        heads = take(self.equations.prescribed(state), self.corners)
        known = {"h": heads, "y": self.elevations(state), "given": self._given}
        submerged = evaluate(
            "given * max(0, min(1, 1 + (h - y) / shore))", known | {"shore": _SHORE * self.spacing}
        )
        return evaluate("given * max(h - y, 0)", known), submerged

    @remembered
    def _drops(self, state: State) -> Array:
        """The (n or 1, edges) fall from the first end of each edge to its second."""
        elevations = self.elevations(state)
        return take(elevations, self.ends[0]) - take(elevations, self.ends[1])

    def _flows(self, state: State, unknowns: Array) -> Array:
        conductances = self._conductance(state)
        given = self._boundary(state)[0]
        first, second = self.ends
        saturations = self._saturations(state, unknowns)
        inside = _FRINGE * self.spacing * saturations + evaluate("max(s, 0)", {"s": unknowns})
        pressures = given + inside * ~self._given
        upstream = self._upstream(state, saturations)
        flows = conductances * (
            take(pressures, first) - take(pressures, second) + upstream * self._drops(state)
        )
        correction = self._correction(state)
        return flows if correction is None else flows + correction

    def _saturations(self, state: State, unknowns: Array) -> Array:
        """θ at the corners."""
        submerged = self._boundary(state)[1]
        return 1 + (1 - submerged) * evaluate("min(s, 0)", {"s": unknowns}) * (1 / self.spacing)

    def _upstream(self, state: State, saturations: Array) -> Array:
        """For each edge, θ at the end from which gravity drives the water."""
        first, second = self.ends
        downhill = value_of(self._conductance(state)) * value_of(self._drops(state)) > 0
        return take(saturations, first) * downhill + take(saturations, second) * ~downhill

    @remembered
    def _correction(self, state: State) -> Floats | None:
        """Fixed flows that are added along the edges, in a state from `without_drift`."""
        return None

    def without_drift(self, state: State) -> State:
        """A state of one sample solved again, without the sideways flow that gravity causes on this mesh.

        Along sloping edges, θ from upstream carries water sideways in the cells that the free surface
        cuts. That drift is of first order in their size. It is found in each cell, and is cancelled by
        a uniform horizontal gradient there, so the change in a response estimates that response's error.
        """
        saturations = np.asarray(self._saturations(state, self._unknowns(state)))
        upstream = np.asarray(self._upstream(state, saturations))[0]
        matrix = self._conductances.matrix
        count = len(self.space.sites)
        coefficients = np.hstack([widened(values, count) for values in self.coefficients(state)])[0]
        cells = np.tile(self.space.sites.cells, len(self.materials.terms))

        def in_cells(along_edges: Floats) -> Floats:
            """The sum over each cell's edges of its conductance times a value."""
            return np.bincount(
                cells, coefficients * (along_edges @ matrix), self.mesh.cell_count
            ).astype(float)

        at_nodes = np.asarray(self.spread(saturations))[0]
        in_middle = np.concatenate(
            [at_nodes[block.corners].mean(axis=1) for block in self.mesh.blocks]
        )
        drops = np.asarray(self._drops(state))[0]
        correction = np.zeros(len(drops))
        for coordinates in self.mesh.points[self.corners, :-1].T:
            runs = coordinates[self.ends[0]] - coordinates[self.ends[1]]
            drift = in_cells(upstream * drops * runs) - in_middle * in_cells(drops * runs)
            gradients = drift / np.where(self.space.active, in_cells(runs**2), 1.0)
            correction -= (matrix @ (coefficients * gradients[cells])) * runs
        return State(state.binding, state.values).assuming(self._correction, correction[None])

    @remembered
    def _unknowns(self, state: State) -> Array:
        """s. Its derivatives are ``-J⁻¹ dR``, from the residual R with s held."""
        conductances, submerged = value_of(self._conductance(state)), self._boundary(state)[1]
        sources = self.spread.transposed(self.external(state))
        positive, negative, leakage = self._matrices(
            conductances, value_of(submerged), value_of(self._drops(state))
        )
        loads = value_of(sources - self._outflows(self._flows(state, np.zeros_like(self._heights))))
        found = self._solver.solve(
            positive, negative, loads, self._guess, 1e-10 * self.spacing.min()
        )
        if not any(isinstance(each, Traced) for each in state.values.values()):
            return found
        leaving = leakage * (np.maximum(found, 0) + submerged * np.minimum(found, 0))
        residual = sources - self._outflows(self._flows(state, found)) - leaving
        return derived(found, (residual, partial(self._solver.adjoint, positive, negative, found)))

    def _matrices(
        self, conductances: Floats, submerged: Floats, drops: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The residual's slopes by a positive and by a negative s, and the outflow for a unit s at given heads."""
        owners, inside, spacing = self.ends.ravel(), ~self._given, self.spacing
        both, falling = np.tile(conductances, 2), conductances * drops
        trickling = (
            np.maximum(np.hstack([falling, -falling]), 0) * ((1 - submerged) / spacing)[:, owners]
        )
        wet = both * inside[:, owners]
        dry = _FRINGE * wet + trickling
        leakage = self._sums(np.abs(both)) * self._given
        # A dry node at the foot of a seepage face has no edge down which anything trickles.
        leakage_in = leakage * np.maximum(submerged, 1e-12)
        return (
            np.hstack([-wet, self._sums(wet) + leakage]),
            np.hstack([-dry, self._sums(dry) + leakage_in]),
            leakage,
        )


def _linear_values(kind: str) -> Floats:
    """The (nodes, corners) values of a cell's linear shape functions at all its nodes."""
    return CELL_TYPES[CELL_TYPES[kind].linear].values(CELL_TYPES[kind].reference).round(12)


def _interpolation(space: Space, corners: Ints) -> sparse.csr_array:
    parts = []
    for block in space.active_mesh.blocks:
        nodes, within = np.nonzero(values := _linear_values(block.type))
        parts.append(
            np.stack(
                np.broadcast_arrays(
                    block.nodes[:, nodes], block.nodes[:, within], values[nodes, within]
                )
            )
        )
    rows, columns, shares = np.hstack([part.reshape(3, -1) for part in parts])
    once = np.unique(rows * len(space.mesh.points) + columns, return_index=True)[1]
    entries = rows[once].astype(int), np.searchsorted(corners, columns[once])
    return sparse.csr_array((shares[once], entries), shape=(len(space.mesh.points), len(corners)))


def _edges(space: Space, basis: Floats, corners: Ints) -> tuple[Ints, sparse.csr_array]:
    """The pairs of corners that share a cell, and the (edges, terms * sites) map to their conductances ``-K_ab``.

    Cells are integrated at their corners, so that nothing flows across a rectangle, and water falls straight down.
    """
    mesh, keys, columns, values = space.mesh, [], [], []
    around = around_nodes(mesh, space.sites, corners)
    for block, start in numbered(space.active_mesh.blocks):
        cells = np.flatnonzero(space.active)[start : start + len(block)]
        kind, place = block.cell_type, around[np.isin(around.cells, cells)]
        shape, (a, b) = (len(block), kind.corners), np.triu_indices(kind.corners, 1)
        gradients = shape_functions(mesh, place)[2][:, : block.nodes.shape[1]]
        gradients = (_linear_values(block.type).T @ gradients).reshape(*shape, kind.corners, -1)
        volumes = (
            determinants(mesh.points, block, kind.reference[: kind.corners])
            * kind.quadrature(1)[1].sum()
        )
        rings = space.kinematics.breadth(
            (place.points + 2 * mesh.centroids[place.cells]) / 3
        ).reshape(shape)
        weights = volumes * rings / kind.corners
        parts = -np.einsum(
            "cq,cqef,kfh,cqeh->kcqe", weights, gradients[:, :, a], basis, gradients[:, :, b]
        )
        low, high = np.sort(
            np.searchsorted(corners, [block.nodes[:, a], block.nodes[:, b]]), axis=0
        )
        sites = np.arange(len(basis))[:, None, None, None] * len(space.sites) + place.sites.reshape(
            *shape, 1
        )
        keys.append(np.broadcast_to((low * len(corners) + high)[:, None], parts.shape).ravel())
        columns.append(np.broadcast_to(sites, parts.shape).ravel())
        values.append(parts.ravel())
    found, rows = np.unique(np.concatenate(keys), return_inverse=True)
    shape = len(found), len(basis) * len(space.sites)
    matrix = sparse.csr_array(
        (np.concatenate(values), (rows, np.concatenate(columns))), shape=shape
    )
    matrix.eliminate_zeros()
    ends = np.array(np.divmod(found, len(corners)))
    return ends[:, ends[0] != ends[1]], matrix[np.flatnonzero(ends[0] != ends[1])]


def _spacing(points: Floats, ends: Ints) -> Floats:
    """For each corner, the mean height of its edges, in which steep ones count most."""
    heights = np.tile(np.abs(points[ends[0], -1] - points[ends[1], -1]), 2)
    return np.bincount(ends.ravel(), heights**2) / np.bincount(ends.ravel(), heights)
