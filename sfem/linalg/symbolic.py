"""Where the Cholesky factor of a matrix has entries, worked out once from the graph of its nodes.

Consecutive columns with (nearly) the same rows are stored together, as one dense panel.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Ints
from sfem.runtime.compiled import kernel


class Elimination(NamedTuple):
    """An order of the nodes, and for each column of the factor its parent and its count of rows below the diagonal."""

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
        Its rows are ``rows[row_starts[p]:row_starts[p + 1]]``, in rising order, so its own columns come first.
    offsets
        The number of node blocks before it. Its entries are stored row by row.
    update_starts, updates
        The earlier panels that reach it, each as (panel, first, last): ``rows[first:last]`` are among its columns.
    """

    columns: Ints
    row_starts: Ints
    rows: Ints
    offsets: Ints
    update_starts: Ints
    updates: Ints


def eliminate(graph: sparse.csr_array, order: Ints) -> Elimination:
    """Eliminate the nodes in the given order, rearranged so that each subtree is consecutive, which adds no fill."""
    counts = np.zeros(len(order), np.int64)
    parents = _trace(*_permuted(graph, order), np.arange(len(order)), counts, np.empty(0, np.int64))
    places = _postorder(parents, counts)
    moved = np.argsort(places)
    return Elimination(order[moved], np.append(places, -1)[parents[moved]], counts[moved])


def lay_out(
    graph: sparse.csr_array, elimination: Elimination, *, widest: int, padding: float
) -> Panels:
    """Gather columns into panels of at most `widest` nodes, in which at most the share `padding` is zeros."""
    columns = _panel_columns(elimination, widest, padding)
    widths = np.diff(columns)
    heights = widths + elimination.counts[columns[1:] - 1]
    row_starts = starts(heights)
    owners = np.repeat(np.arange(len(widths)), widths)
    rows = np.empty(row_starts[-1], np.int64)
    _trace(*_permuted(graph, elimination.order), owners, row_starts[:-1].copy(), rows)

    sources, targets = np.repeat(np.arange(len(widths)), heights), owners[rows]
    first = np.flatnonzero(np.diff(sources, prepend=-1) | np.diff(targets, prepend=-1))
    runs = np.column_stack([sources[first], first, np.append(first, len(rows))[1:]])[
        sources[first] != targets[first]
    ]
    reached = targets[runs[:, 1]]
    update_starts = starts(np.bincount(reached, minlength=len(widths)))
    updates = runs[np.argsort(reached, kind="stable")].ravel()
    return Panels(columns, row_starts, rows, starts(widths * heights), update_starts, updates)


def starts(sizes: Ints) -> Ints:
    """Where each of several consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _permuted(graph: sparse.csr_array, order: Ints) -> tuple[Ints, Ints]:
    lower = sparse.tril(graph[order][:, order], -1, format="csr")
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


@kernel
def _trace(neighbour_starts: Ints, neighbours: Ints, owners: Ints, ends: Ints, rows: Ints) -> Ints:
    """Grow the elimination tree of the `owners` of columns, and advance the `ends` of those that each row reaches.

    With no room in `rows` this counts the rows below each diagonal. Otherwise it writes down all the rows.
    """
    parents, seen = np.empty_like(ends), np.empty_like(ends)
    for row in range(len(owners)):
        own = owners[row]
        parents[own], seen[own] = -1, row
        if len(rows):
            rows[ends[own]] = row
            ends[own] += 1
        for index in range(neighbour_starts[row], neighbour_starts[row + 1]):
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
    """The new place of each node: after all its descendants, and straight after its tallest child."""
    sizes = [1] * (len(parents) + 1)  # the last stands for the parent of the roots
    for node, parent in enumerate(parents.tolist()):
        sizes[parent] += sizes[node]
    places, vacant = np.empty_like(parents), [len(parents) - 1] * len(sizes)
    downwards = np.lexsort((counts, parents % len(sizes)))[::-1]
    for node, parent in zip(downwards.tolist(), parents[downwards].tolist(), strict=True):
        places[node] = vacant[parent]
        vacant[node] = vacant[parent] - 1
        vacant[parent] -= sizes[node]
    return places


def _panel_columns(elimination: Elimination, widest: int, padding: float) -> Ints:
    parents, counts = elimination.parents.tolist(), elimination.counts.tolist()
    columns: list[int] = []
    needed = 0
    for column, count in enumerate(counts):
        needed += count + 1
        width = column - columns[-1] + 1 if column and parents[column - 1] == column else widest + 1
        if width > widest or needed < (1 - padding) * width * (count + (width + 1) / 2):
            columns.append(column)
            needed = count + 1
    return np.array([*columns, len(counts)])
