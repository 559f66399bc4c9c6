"""Orders of elimination that keep the Cholesky factor sparse."""

from itertools import count, product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.linalg.pattern import Pattern
from sfem.linalg.symbolic import Elimination, eliminate, starts

_LEAF = 16  # nodes in a part that is cut no further
_BAND = 0.09  # how far a cut may stray from the median, as a share of the part
_SLIGHT_WORK = 3e5  # below this, minimum degree is as good as any


class Analysis(NamedTuple):
    """The `nodes` that have a free unknown, the `graph` that joins them, and their `elimination`."""

    nodes: Ints
    graph: sparse.csr_array
    elimination: Elimination


def analyse(pattern: Pattern) -> Analysis:
    """Order the nodes of a pattern."""
    nodes = np.flatnonzero(pattern.free.any(axis=1))
    graph = pattern.graph()[nodes][:, nodes]
    return Analysis(nodes, graph, best_elimination(graph, pattern.points[nodes]))


def best_elimination(graph: sparse.csr_array, points: Floats) -> Elimination:
    """The cheaper of minimum degree, which wins on small and thin meshes, and nested dissection."""
    if not len(points):
        return eliminate(graph, np.arange(0))
    # Minimum degree breaks ties by number. A front that sweeps the mesh does so well, from one end or the other.
    front = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
    tried = (
        eliminate(graph, each[minimum_degree(graph[each][:, each])])
        for each in (front, front[::-1])
    )
    greedy = min(tried, key=attrgetter("work"))
    if greedy.work < _SLIGHT_WORK:
        return greedy
    return min(
        greedy,
        eliminate(graph, nested_dissection(graph, points, greedy.order)),
        key=attrgetter("work"),
    )


def minimum_degree(graph: sparse.csr_array) -> Ints:
    """SuperLU's multiple minimum degree, read from an incomplete factorisation that keeps next to nothing."""
    dominant = sparse.csc_array(
        graph.astype(bool) + graph.shape[0] * sparse.eye_array(graph.shape[0])
    )
    options = {"SymmetricMode": True}
    return np.argsort(
        spilu(
            dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
        ).perm_c
    )


def nested_dissection(graph: sparse.csr_array, points: Floats, within: Ints) -> Ints:
    """Halve the mesh again and again by small sets of nodes, which come last. Ties keep the order `within`.

    All the parts of one level are cut at once.
    """
    edges = np.array(sparse.triu(graph, 1).nonzero())
    directions = np.array(
        [each for each in product((1, 0, -1), repeat=points.shape[1]) if each > (0,) * len(each)]
    )
    sweeps = np.argsort(directions @ points.T, axis=1, kind="stable")
    depths = np.zeros(len(points), np.int64)
    for depth in count():
        links = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), graph.shape)
        parts = csgraph.connected_components(links, directed=False)[1]
        large = np.bincount(parts)[parts] > _LEAF
        if not large.any():
            break
        edges = edges[:, large[edges[0]]]
        cut = _smallest_cut(edges, _best_sweep(edges, parts, sweeps))
        depths[cut] = depth - len(points)
        edges = edges[:, ~cut[edges].any(axis=0)]
    return within[np.argsort(-depths[within], kind="stable")]


def _best_sweep(edges: Ints, parts: Ints, sweeps: Ints) -> Floats:
    """Each node's rank in its part, from -1/2 to 1/2, along the direction whose median touches the fewest nodes."""
    sizes = np.bincount(parts)
    best, fewest = np.empty(len(parts)), np.full(len(sizes), np.inf)
    for sweep in sweeps:
        ranks = np.empty(len(parts))
        ranks[sweep[np.argsort(parts[sweep], kind="stable")]] = np.arange(len(parts))
        ranks = (ranks - starts(sizes)[parts] + 0.5) / sizes[parts] - 0.5
        below, touched = ranks < 0, np.zeros(len(parts))
        touched[edges[:, below[edges[0]] != below[edges[1]]]] = 1
        totals = np.bincount(parts, touched)
        best = np.where((totals < fewest)[parts], ranks, best)
        fewest = np.minimum(totals, fewest)
    return best


def _smallest_cut(edges: Ints, ranks: Floats) -> Bools:
    """The fewest nodes that part the low ranks from the high, by a maximum flow in which each node passes one unit."""
    size = len(ranks)
    sides = np.sign(ranks) * (np.abs(ranks) > _BAND)
    edges = edges[:, np.abs(sides[edges].sum(axis=0)) < 2]
    nodes = np.flatnonzero(np.bincount(edges.ravel(), minlength=size))
    low, high, source, sink = (
        nodes[sides[nodes] < 0],
        nodes[sides[nodes] > 0],
        2 * size,
        2 * size + 1,
    )
    tails = np.concatenate([nodes, edges.ravel() + size, np.full_like(low, source), high + size])
    heads = np.concatenate([nodes + size, edges[::-1].ravel(), low, np.full_like(high, sink)])
    capacities = np.where(np.arange(len(tails)) < len(nodes), 1, 2).astype(np.int32)
    network = sparse.csr_array(
        (capacities, (tails.astype(np.int32), heads.astype(np.int32))), (sink + 1, sink + 1)
    )
    spare = network - csgraph.maximum_flow(network, source, sink).flow
    reached = np.zeros(sink + 1, bool)
    reached[csgraph.breadth_first_order(spare > 0, source, return_predecessors=False)] = True
    return reached[:size] & ~reached[size:source]
