"""The finite element space on a mesh, and its strains at any points."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.calculus.tape import Array, take
from sfem.fem import forms
from sfem.fem.kinematics import Kinematics
from sfem.fem.points import Points, linear_fit, shape_functions, shape_values, site_rule, sites_of
from sfem.linalg.operator import Operator
from sfem.linalg.pattern import Cells
from sfem.mesh.entities import Block, Facets, joined, numbered, union
from sfem.mesh.mesh import Mesh
from sfem.runtime.memory import require_memory

_CHUNK = 4096
_COPIES = 5  # of the shape gradients, which the solver and the responses hold too


class Space:
    """Continuous functions with `dofs` unknowns at each node, numbered ``node * dofs + i``.

    Attributes
    ----------
    sites
        The material points, where coefficients take their values: the centroid of a linear cell, or each integration
        point of a second-order one.
    blocks
        The features and weights at the integration points of each type of cell, from scikit-fem.
    active
        Which cells are there; `blocks` holds only those.
    size
        The number of unknowns, constrained ones included.
    """

    def __init__(self, mesh: Mesh, kinematics: Kinematics) -> None:
        entries = sum(
            block.nodes.size * len(forms.full_rule(block.cell_type)[1]) for block in mesh.blocks
        )
        require_memory(
            8.0 * _COPIES * entries * mesh.dimension, f"a model of {mesh.cell_count:,} elements"
        )
        self.mesh, self.kinematics, self.dofs = mesh, kinematics, kinematics.dofs
        self.size, self.sites = len(mesh.points) * self.dofs, sites_of(mesh)
        self.blocks = tuple(self._cells(block, start) for block, start in numbered(mesh.blocks))
        self.active = np.ones(mesh.cell_count, dtype=bool)

    def within(self, active: Bools) -> "Space":
        """The space of some of the cells, with the same unknowns and sites."""
        if active.all():
            return self
        part = object.__new__(Space)
        vars(part).update(
            {name: vars(self)[name] for name in ("mesh", "kinematics", "dofs", "size", "sites")}
        )
        part.active, part.blocks = (
            active,
            tuple(_kept(b, active[self.sites.cells[b.sites[:, 0]]]) for b in self.blocks),
        )
        return part

    @cached_property
    def active_nodes(self) -> Bools:
        """Which nodes belong to an active cell."""
        return (
            np.bincount(
                joined(block.nodes.ravel() for block in self.blocks),
                minlength=len(self.mesh.points),
            )
            > 0
        )

    @cached_property
    def active_mesh(self) -> Mesh:
        """The active cells in their order, on all the nodes."""
        if self.active.all():
            return self.mesh
        pairs = zip(self.mesh.blocks, self.blocks, strict=True)
        return Mesh(
            self.mesh.points,
            tuple(Block(block.type, kept.nodes) for block, kept in pairs if len(kept.nodes)),
        )

    @cached_property
    def boundary(self) -> Facets:
        """That of the active cells."""
        if self.active.all():
            return self.mesh.boundary
        pairs, outer = self.mesh.neighbours, self.mesh.boundary
        there = self.active[Facets(pairs).cells]
        return Facets(
            union([outer.numbers[self.active[outer.cells]], pairs[there & ~there[:, ::-1]]])
        )

    def bodies(self) -> Ints:
        """For each cell, the number of its body, or -1 if it is not active. A shared corner is a hinge, not a joint."""
        pairs = Facets(self.mesh.neighbours).cells
        first, second = pairs[self.active[pairs].all(axis=1)].T
        graph = sparse.coo_array(
            (np.ones(len(first), dtype=bool), (first, second)), shape=(len(self.active),) * 2
        )
        labels, bodies = (
            sparse.csgraph.connected_components(graph, directed=False)[1],
            np.full(len(self.active), -1),
        )
        bodies[self.active] = np.unique(labels[self.active], return_inverse=True)[1]
        return bodies

    @cached_property
    def integration_points(self) -> "Probe":
        """Those of all cells."""
        return Probe(self, self.blocks)

    def around(self, nodes: Ints) -> "Probe":
        """The integration points of the cells that have any of the nodes."""
        return Probe(
            self, [_kept(block, np.isin(block.nodes, nodes).any(axis=1)) for block in self.blocks]
        )

    def probe(self, place: Points) -> "Probe":
        """Any points, with their weights in the body."""
        nodes, values, gradients = shape_functions(self.mesh, place)
        features = self.kinematics.features(
            values, gradients, np.einsum("pa,pad->pd", values, self.mesh.points[nodes])
        )
        weights = place.weights * self.kinematics.breadth(place.points)
        return Probe(
            self, [Cells(nodes, features[:, None], weights[:, None], place.sites[:, None])], place
        )

    def values_along(self, place: Points, directions: Floats) -> sparse.csr_array:
        """The (P, size) matrix that gives the unknowns at some points, dotted with (P or 1, dofs) directions."""
        values, ways = (
            shape_values(self.mesh, place),
            np.broadcast_to(directions, (len(place), self.dofs)),
        )
        parts = [
            self.along(sparse.diags_array(share) @ values, i)
            for i, share in enumerate(ways.T)
            if share.any()
        ]
        return sum(parts, sparse.csr_array((len(place), self.size)))

    def spans(self, sites: Ints) -> Floats:
        """The size along each axis of the piece that each of some sites stands for."""
        spans = np.empty((len(sites), self.mesh.dimension))
        for block, rows in self.mesh.cell_blocks(self.sites.cells[sites]):
            across = len(site_rule(block.cell_type)) ** (1 / self.mesh.dimension)
            spans[rows] = np.ptp(self.mesh.points[block.corners.T], axis=0) / across
        return spans

    def volume_integrals(self) -> sparse.csr_array:
        """The (sites, nodes) integrals of the shape functions over the piece of each site."""
        matrix = sparse.csr_array((len(self.sites), len(self.mesh.points)))
        for block, cells in zip(self.mesh.blocks, self.blocks, strict=True):
            values = cells.weights[:, :, None] * block.cell_type.values(
                forms.full_rule(block.cell_type)[0]
            )
            rows, columns = np.broadcast_arrays(cells.sites[:, :, None], cells.nodes[:, None])
            matrix += sparse.csr_array(
                (values.ravel(), (rows.ravel(), columns.ravel())), shape=matrix.shape
            )
        return matrix

    def along(self, matrix: sparse.sparray, i: int) -> sparse.csr_array:
        """A (rows, nodes) matrix as one that acts on unknown i of each node."""
        given = sparse.csr_array(matrix)
        return sparse.csr_array(
            (given.data, given.indices * self.dofs + i, given.indptr), (given.shape[0], self.size)
        )

    def matrix(self, basis: Floats, coefficients: Floats) -> sparse.csr_array:
        """K of all unknowns as scikit-fem assembles it, for a (terms, S, S) basis and (terms, sites) coefficients."""
        matrix = sparse.csr_array((self.size, self.size))
        for block, cells in zip(self.mesh.blocks, self.blocks, strict=True):
            if not len(cells.nodes):
                continue
            tangents = np.einsum("kcq,kst->cqst", coefficients[:, cells.sites], basis)
            matrix += forms.stiffness(
                self.mesh.points, Block(block.type, cells.nodes), self.kinematics, tangents
            )
        return matrix

    def _cells(self, block: Block, first_cell: int) -> Cells:
        chunks = (
            Block(block.type, block.nodes[start : start + _CHUNK])
            for start in range(0, len(block), _CHUNK)
        )
        each = (
            forms.features_and_weights(self.mesh.points, chunk, self.kinematics) for chunk in chunks
        )
        features, weights = map(np.concatenate, zip(*each, strict=True))
        sites = np.arange(len(block) * len(site_rule(block.cell_type))).reshape(len(block), -1)
        sites = np.broadcast_to(
            sites + np.searchsorted(self.sites.cells, first_cell), weights.shape
        )
        return Cells(np.array(block.nodes, np.int64, order="C"), features, weights, sites.copy())


class Probe:
    """P points at which strains are read, or at which stresses act on the nodes.

    Attributes
    ----------
    sites, weights
        Of each point.
    place
        The points, unless they are integration points.
    columns
        The sites, for `sfem.calculus.tape.take`: None if they are all the sites in order.
    """

    def __init__(self, space: Space, blocks: Sequence[Cells], place: Points | None = None) -> None:
        self.place, self._space, self._blocks, self._kept = (
            place,
            space,
            blocks,
            dict[Hashable, Any](),
        )
        self.sites = np.concatenate([block.sites for block in blocks], axis=None)
        self.weights = np.concatenate([block.weights for block in blocks], axis=None)
        self.columns = None if np.array_equal(self.sites, space.sites.sites) else self.sites

    def kept(self, key: Hashable, make: Callable[[Points], Any]) -> Any:
        """Something that depends on its place alone, made once."""
        assert self.place is not None
        return (
            self._kept[key] if key in self._kept else self._kept.setdefault(key, make(self.place))
        )

    def values(self, nodal: Array) -> Array:
        """The (n, P) values at its place of a scalar that is given at the nodes."""
        return self.kept("values", lambda place: Operator(shape_values(self._space.mesh, place)))(
            nodal
        )

    def extrapolated(self, at_sites: Array) -> Array:
        """The (n, P) values at its points of what is given at the sites, linear within each cell."""
        if self.place is None or self.place.kind == "sites" or at_sites.shape[1] == 1:
            return take(at_sites, self.columns)
        return self.kept("fit", lambda place: Operator(linear_fit(self._space.sites, place)))(
            at_sites
        )

    def strains(self, unknowns: Array) -> Array:
        """``B u`` (n, S, P)."""
        return self._strain(unknowns).reshape(
            len(unknowns), len(self._space.kinematics.components), len(self.sites)
        )

    def forces(self, stresses: Array) -> Array:
        """``Σ w B' stress`` (n, size)."""
        return self._strain.transposed(
            (stresses * self.weights).reshape(len(stresses), self._strain.matrix.shape[0])
        )

    @cached_property
    def _strain(self) -> Operator:
        size, operator = self._space.size, self._space.kinematics.operator
        return Operator(
            sparse.vstack(
                [_rows(b, table, size) for table in operator for b in self._blocks], format="csr"
            )
        )


def _kept(block: Cells, kept: Any) -> Cells:
    return Cells._make(array[kept] for array in block)


def _rows(block: Cells, table: Floats, size: int) -> sparse.csr_array:
    """One component of the strain at each point, from its (dofs, F) part of the operator."""
    dofs, features = np.nonzero(table)
    values = block.features[..., features] * table[dofs, features]
    columns = np.broadcast_to(
        (block.nodes[:, None, :, None] * len(table) + dofs).astype(np.int32), values.shape
    )
    starts = np.arange(block.weights.size + 1, dtype=np.int32) * np.int32(
        block.nodes.shape[1] * len(dofs)
    )
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), shape=(block.weights.size, size)
    )
