"""Aggregates and tentative prolongations for smoothed-aggregation multigrid.

The method is that of Vaněk, Mandel and Brezina (1996).
"""

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
from sfem.runtime.compiled import kernel

_DEPENDENT = 1e-10
"""A vector depends on earlier ones if orthogonalisation leaves less than this share of its norm."""


def aggregate(graph: sparse.csr_array) -> sparse.csr_array:
    """Gather the nodes of a symmetric graph into aggregates.

    The result has the shape (nodes, aggregates), and a 1 where a node belongs to an aggregate.
    A node with no neighbour belongs to none.
    """
    owners = _owners(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    nodes = np.flatnonzero(owners >= 0)
    places = (nodes.astype(np.int32), owners[nodes].astype(np.int32))
    return sparse.csr_array((np.ones(len(nodes)), places), shape=(len(owners), owners.max() + 1))


def tentative_prolongation(
    members: sparse.csr_array, vectors: Floats
) -> tuple[sparse.bsr_array, Floats]:
    """Factorise B = Q R on each aggregate, by modified Gram-Schmidt, and return (Q, R).

    B holds the m `vectors`, with the shape (nodes, dofs, m), and `members` is the result of
    `aggregate`. Q is the prolongation, and R, with the shape (aggregates, m, m), is B on the next
    level. Where a vector depends on the earlier ones, its column of Q is zero.
    """
    count = vectors.shape[2]
    basis = np.array(vectors, dtype=float)
    coarse = np.zeros((members.shape[1], count, count))

    def products(first: int, second: int) -> Floats:
        """The inner product of two columns on each aggregate."""
        return members.T @ np.sum(basis[..., first] * basis[..., second], axis=1)

    for column in range(count):
        initial_norms = np.sqrt(products(column, column))
        # Remove the components along the earlier columns.
        for earlier in range(column):
            components = products(earlier, column)
            coarse[:, earlier, column] = components
            basis[..., column] -= (members @ components)[:, None] * basis[..., earlier]
        # Normalise what is left, unless it is rounding error.
        norms = np.sqrt(products(column, column))
        independent = norms > _DEPENDENT * initial_norms
        coarse[independent, column, column] = norms[independent]
        scales = np.divide(1, norms, out=np.zeros_like(norms), where=independent)
        basis[..., column] *= (members @ scales)[:, None]

    blocks = basis[np.diff(members.indptr) > 0]
    shape = (members.shape[0] * vectors.shape[1], members.shape[1] * count)
    return sparse.bsr_array((blocks, members.indices, members.indptr), shape=shape), coarse


@kernel
def _owners(starts: Ints, neighbours: Ints) -> Ints:
    """Return the number of each node's aggregate, or -1 for a node in none.

    `starts` and `neighbours` are the graph's CSR pointers and indices.
    """
    # First pass: a node whose neighbours are all free forms an aggregate with them.
    founded = np.full(len(starts) - 1, -1)
    count = 0
    for node in range(len(founded)):
        has_neighbour = False
        all_free = founded[node] < 0
        for index in range(starts[node], starts[node + 1]):
            has_neighbour |= neighbours[index] != node
            all_free &= founded[neighbours[index]] < 0
        if has_neighbour and all_free:
            founded[node] = count
            for index in range(starts[node], starts[node + 1]):
                founded[neighbours[index]] = count
            count += 1
    # Second pass: every other node joins the aggregate of its first neighbour that has one.
    owners = founded.copy()
    for node in range(len(owners)):
        for index in range(starts[node], starts[node + 1]):
            if owners[node] < 0:
                owners[node] = founded[neighbours[index]]
    return owners
