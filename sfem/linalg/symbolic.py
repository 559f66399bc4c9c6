"""Symbolic factorisation: where the Cholesky factor has entries, found once from the node graph.

Consecutive columns with (nearly) the same rows are stored together, as one dense *panel*, or
supernode.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Ints
from sfem.runtime.compiled import kernel


class Elimination(NamedTuple):
    """An order of the nodes, with its elimination tree.

    For each column of the factor, `parents` holds its parent in the tree, and `counts` the number
    of its rows below the diagonal.
    """

    order: Ints
    parents: Ints
    counts: Ints

    @property
    def entries(self) -> int:
        """The number of node blocks in the factor."""
        return int(self.counts.sum()) + len(self.counts)

    @property
    def work(self) -> float:
        """The number of products of node blocks that factorising takes."""
        return float(np.square(self.counts + 1.0).sum() / 2)


class Panels(NamedTuple):
    """The layout of a factor. Rows and columns count nodes, in the order of elimination.

    Attributes
    ----------
    columns
        Panel ``p`` holds the columns ``columns[p]:columns[p + 1]``.
    row_starts, rows
        Its rows are ``rows[row_starts[p]:row_starts[p + 1]]``, in rising order, so its own columns
        come first.
    offsets
        The number of node blocks before it. Its entries are stored row by row.
    update_starts, updates
        The earlier panels that reach it, each as (panel, first, last): ``rows[first:last]`` are
        among its columns.
    """

    columns: Ints
    row_starts: Ints
    rows: Ints
    offsets: Ints
    update_starts: Ints
    updates: Ints


def eliminate(graph: sparse.csr_array, order: Ints) -> Elimination:
    """Return the elimination of the nodes in the given order, after postordering it.

    Postordering makes each subtree consecutive, and adds no fill.
    """
    counts = np.zeros(len(order), np.int64)
    parents = _trace(*_permuted(graph, order), np.arange(len(order)), counts, np.empty(0, np.int64))
    places = _postorder(parents, counts)
    moved = np.argsort(places)
    return Elimination(order[moved], np.append(places, -1)[parents[moved]], counts[moved])


def lay_out(
    graph: sparse.csr_array, elimination: Elimination, *, widest: int, padding: float
) -> Panels:
    """Gather the columns into panels (supernodes) of at most `widest` nodes, and list the updates.

    At most the fraction `padding` of a panel's entries are stored zeros.
    """
    columns = _panel_columns(elimination, widest, padding)
    widths = np.diff(columns)
    heights = widths + elimination.counts[columns[1:] - 1]
    row_starts = starts(heights)
    owners = np.repeat(np.arange(len(widths)), widths)
    rows = np.empty(row_starts[-1], np.int64)
    _trace(*_permuted(graph, elimination.order), owners, row_starts[:-1].copy(), rows)

    # A run of a panel's rows that lie among the columns of a later panel is one update.
    sources = np.repeat(np.arange(len(widths)), heights)
    targets = owners[rows]
    first = np.flatnonzero(np.diff(sources, prepend=-1) | np.diff(targets, prepend=-1))
    runs = np.column_stack([sources[first], first, np.append(first, len(rows))[1:]])
    runs = runs[sources[first] != targets[first]]
    reached = targets[runs[:, 1]]
    update_starts = starts(np.bincount(reached, minlength=len(widths)))
    updates = runs[np.argsort(reached, kind="stable")].ravel()
    return Panels(columns, row_starts, rows, starts(widths * heights), update_starts, updates)


def starts(sizes: Ints) -> Ints:
    """Return the offsets of consecutive runs of the given `sizes`, and then their total length."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _permuted(graph: sparse.csr_array, order: Ints) -> tuple[Ints, Ints]:
    """Return the CSR pointers and indices of the strict lower triangle of the reordered graph."""
    lower = sparse.tril(graph[order][:, order], -1, format="csr")
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


@kernel
def _trace(neighbour_starts: Ints, neighbours: Ints, owners: Ints, ends: Ints, rows: Ints) -> Ints:
    """Build the elimination tree of the panels (supernodes), and return each panel's parent.

    The first two arguments are the graph's strict lower triangle in CSR form, and `owners` is each
    column's panel. Each row advances the counters `ends` of the panels in which it has entries. If
    `rows` is empty, that counts the rows below each diagonal. Otherwise `ends` are write positions,
    and all the row numbers are written into `rows`. A root's parent is -1.
    """
    parents = np.empty_like(ends)
    seen = np.empty_like(ends)
    for row in range(len(owners)):
        own = owners[row]
        parents[own] = -1
        seen[own] = row
        if len(rows):
            rows[ends[own]] = row
            ends[own] += 1
        for index in range(neighbour_starts[row], neighbour_starts[row + 1]):
            # Climb the tree from the neighbour, until a panel that this row has already visited.
            owner = owners[neighbours[index]]
            while seen[owner] != row:
                if len(rows):
                    rows[ends[owner]] = row
                ends[owner] += 1
                seen[owner] = row
                if parents[owner] < 0:
                    parents[owner] = own
                owner = parents[owner]
    return parents


def _postorder(parents: Ints, counts: Ints) -> Ints:
    """Postorder the elimination tree, and return each node's new position.

    A node comes right after the child whose column has the most rows, as given by `counts`.
    """
    sizes = [1] * (len(parents) + 1)  # the last stands for the parent of the roots
    for node, parent in enumerate(parents.tolist()):
        sizes[parent] += sizes[node]
    # From the roots down, give each subtree the last positions that its parent has vacant.
    places = np.empty_like(parents)
    vacant = [len(parents) - 1] * len(sizes)
    downwards = np.lexsort((counts, parents % len(sizes)))[::-1]
    for node, parent in zip(downwards.tolist(), parents[downwards].tolist(), strict=True):
        places[node] = vacant[parent]
        vacant[node] = vacant[parent] - 1
        vacant[parent] -= sizes[node]
    return places


def _panel_columns(elimination: Elimination, widest: int, padding: float) -> Ints:
    """Return the first column of each panel (supernode), and the end of the last panel.

    A panel has at most `widest` nodes, and at most the fraction `padding` of it is stored zeros.
    """
    parents = elimination.parents.tolist()
    counts = elimination.counts.tolist()
    columns: list[int] = []
    needed = 0
    for column, count in enumerate(counts):
        needed += count + 1
        # A column can join the current panel only if it is the parent of the column before.
        width = column - columns[-1] + 1 if column and parents[column - 1] == column else widest + 1
        if width > widest or needed < (1 - padding) * width * (count + (width + 1) / 2):
            columns.append(column)
            needed = count + 1
    return np.array([*columns, len(counts)])
