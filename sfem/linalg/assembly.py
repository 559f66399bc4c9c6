"""Assembly: from the values of a sample straight into the panels of its factor."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.linalg.lanes import after, entries, filled, registers, step
from sfem.linalg.pattern import Cells, Form, Pattern, add_block, feature_count
from sfem.linalg.symbolic import Panels, starts


class Assembly(NamedTuple):
    """All the cells, flattened, and for each panel the pairs of nodes and the given entries that add to it.

    A row of `pairs` holds: the block's first entry in its panel; where the cell's points start and end; and where the
    features of the row node and of the column node start. A row of `given` holds an entry's place in its panel and
    among a sample's values. `constrained` marks, in the order of elimination, the constrained unknowns of nodes that
    have free ones too. Their `diagonal` is so large that it holds them to far below rounding error.
    """

    pair_starts: Ints
    pairs: Ints
    given_starts: Ints
    given: Ints
    features: Floats
    weights: Floats
    sites: Ints
    constrained: Bools
    diagonal: float = 1e200


def plan_assembly(pattern: Pattern, order: Ints, panels: Panels) -> Assembly:
    """Find once where each pair of nodes and each given entry lands, when the nodes `order` are eliminated in turn."""
    blocks, dofs, widths = pattern.blocks, pattern.free.shape[1], np.diff(panels.columns)
    ranks = np.full(len(pattern.free), -1)
    ranks[order] = np.arange(len(order))
    keys = np.repeat(np.arange(len(widths)), np.diff(panels.row_starts)) * len(order) + panels.rows

    def by_panel(
        rows: Ints, columns: Ints, sources: list[Ints], i: Ints | int, j: Ints | int
    ) -> tuple[Ints, Ints]:
        owners = np.repeat(np.arange(len(widths)), widths)[columns]
        places = np.searchsorted(keys, owners * len(order) + rows) - panels.row_starts[owners]
        targets = (
            (places * dofs + i) * widths[owners] + columns - panels.columns[owners]
        ) * dofs + j
        table = np.column_stack([targets, *sources])[np.argsort(owners, kind="stable")]
        return starts(np.bincount(owners, minlength=len(widths))), table.ravel()

    rows, columns, *sources = np.hstack([np.empty((6, 0), np.int64), *_pairs(blocks, ranks)])
    nodes, within = np.divmod(pattern.entries, dofs)
    lower = np.flatnonzero((ranks[nodes[0]] >= ranks[nodes[1]]) & (ranks[nodes[1]] >= 0))
    first_entry = pattern.sites * pattern.form.terms if pattern.form else 0
    return Assembly(
        *by_panel(rows, columns, sources, 0, 0),
        *by_panel(
            ranks[nodes[0, lower]], ranks[nodes[1, lower]], [first_entry + lower], *within[:, lower]
        ),
        features=_flat([block.features.swapaxes(1, 2) for block in blocks], float),
        weights=_flat([block.weights for block in blocks], float),
        sites=_flat([block.sites for block in blocks], np.int64),
        constrained=~pattern.free[order].ravel(),
    )


def _flat(arrays: list[np.ndarray], kind: type) -> np.ndarray:
    return np.concatenate([np.empty(0, kind), *arrays], axis=None, dtype=kind)


def _pairs(blocks: Sequence[Cells], ranks: Ints) -> Iterator[Ints]:
    """For each block, the row, column and sources of its pairs of nodes on or below the diagonal."""
    first_point = first_feature = 0
    for block in blocks:
        _, points, corners, size = block.features.shape
        ranked = ranks[block.nodes]
        cell, a, b = np.nonzero(
            (ranked[:, :, None] >= ranked[:, None, :]) & (ranked[:, None, :] >= 0)
        )
        features = [first_feature + (cell * corners + node) * points * size for node in (a, b)]
        quadrature = [first_point + cell * points, first_point + (cell + 1) * points]
        yield np.array([ranked[cell, a], ranked[cell, b], *quadrature, *features])
        first_point += block.weights.size
        first_feature += block.features.size


@step
def assemble(
    assembly: Assembly, form: Form, panels: Panels, index: int, values: Any, panel: Any, dofs: tuple
) -> None:
    """Fill one panel with its part of the matrix. `values` holds the coefficients site by site, then the entries."""
    size, count = len(dofs), feature_count(form)
    first, width = (
        panels.columns[index] * size,
        (panels.columns[index + 1] - panels.columns[index]) * size,
    )
    for entry in range((panels.offsets[index + 1] - panels.offsets[index]) * size * size):
        panel[entry] = filled(panel, 0.0)
    features, weights, sites = (
        entries(assembly.features),
        entries(assembly.weights),
        entries(assembly.sites),
    )
    for number in range(assembly.pair_starts[index], assembly.pair_starts[index + 1]):
        pair, products = after(entries(assembly.pairs), 5 * number), registers(weights)
        block, point, end = after(panel, pair[0]), pair[1], pair[2]
        a, b = after(features, pair[3]), after(features, pair[4])
        while point < end:
            for f in range(count):
                for h in range(count):
                    products[f * count + h] += weights[point] * a[f] * b[h]
            site, point, a, b = sites[point], point + 1, after(a, count), after(b, count)
            if point == end or sites[point] != site:
                add_block(form, block, width, values, site, products)
                for f in range(count * count):
                    products[f] = 0.0
    given = entries(assembly.given)
    for number in range(assembly.given_starts[index], assembly.given_starts[index + 1]):
        panel[given[2 * number]] += values[given[2 * number + 1]]
    for column in range(width):
        if assembly.constrained[first + column]:
            panel[column * width + column] = filled(panel, assembly.diagonal)
