"""Assembly: from the coefficients of a sample straight into the panels of its factor.

With shape-function gradients g and the coefficients at each quadrature point, the block of two nodes a and b is the
integral of ``k ga . gb`` for one unknown per node, and of ``lame ga gb' + shear (gb ga' + ga . gb I)`` for several.
That takes no more arithmetic than a stored map from coefficients to entries would, and a small part of its memory.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sfem.arrays import Bools, Floats, Ints
from sfem.fem.solvers.lanes import after, entries, filled, inlined, registers, step
from sfem.fem.solvers.symbolic import Panels, starts

_HELD = 1e200  # a diagonal this stiff holds an unknown to far below rounding error


class Cells(NamedTuple):
    """Cells of one type, with `a` nodes and `q` quadrature points each.

    Attributes
    ----------
    nodes
        (cells, a) node numbers.
    gradients
        (cells, q, a, dimension) gradients of the shape functions.
    weights
        (cells, q) the length, area or volume that each point stands for.
    sites
        (cells, q) the column of the coefficients that each point reads.
    """

    nodes: Ints
    gradients: Floats
    weights: Floats
    sites: Ints


class Assembly(NamedTuple):
    """All the cells, flattened, and for each panel the pairs of nodes that add to it.

    A row of `pairs` holds: the block's first entry in its panel; where the cell's quadrature points start and end;
    and where the gradients of the row node and of the column node start. `held` marks, in the order of elimination,
    the fixed unknowns of nodes that have free ones too.
    """

    pair_starts: Ints
    pairs: Ints
    gradients: Floats
    weights: Floats
    sites: Ints
    dimension: int
    held: Bools


def node_graph(blocks: Sequence[Cells], size: int) -> sparse.csr_array:
    """Which of `size` nodes share a cell."""
    nodes = np.concatenate([block.nodes.ravel() for block in blocks])
    lengths = np.concatenate([np.full(*block.nodes.shape) for block in blocks])
    incidence = sparse.csr_array((np.ones(len(nodes), bool), nodes, starts(lengths)), (len(lengths), size))
    return sparse.csr_array(incidence.T @ incidence)


def plan_assembly(blocks: Sequence[Cells], order: Ints, free: Bools, panels: Panels) -> Assembly:
    """Find once where each pair of nodes of each cell lands, when the nodes `order` are eliminated in turn."""
    ranks = np.full(len(free), -1)
    ranks[order] = np.arange(len(order))
    rows, columns, *sources = np.hstack(list(_pairs(blocks, ranks)))
    axes, widths = free.shape[1], np.diff(panels.columns)
    owners = np.repeat(np.arange(len(widths)), widths)[columns]
    keys = np.repeat(np.arange(len(widths)), np.diff(panels.row_starts)) * len(order) + panels.rows
    places = np.searchsorted(keys, owners * len(order) + rows) - panels.row_starts[owners]
    targets = (places * axes * widths[owners] + columns - panels.columns[owners]) * axes
    return Assembly(
        pair_starts=starts(np.bincount(owners, minlength=len(widths))),
        pairs=np.column_stack([targets, *sources])[np.argsort(owners, kind="stable")].ravel(),
        gradients=np.concatenate([block.gradients.swapaxes(1, 2) for block in blocks], axis=None, dtype=float),
        weights=np.concatenate([block.weights for block in blocks], axis=None, dtype=float),
        sites=np.concatenate([block.sites for block in blocks], axis=None, dtype=np.int64),
        dimension=blocks[0].gradients.shape[-1],
        held=~free[order].ravel(),
    )


def _pairs(blocks: Sequence[Cells], ranks: Ints) -> Iterator[Ints]:
    """For each block, the row, column and sources of its pairs of nodes on or below the diagonal."""
    first_point = first_gradient = 0
    for block in blocks:
        _, points, corners, dimension = block.gradients.shape
        ranked = ranks[block.nodes]
        cell, a, b = np.nonzero((ranked[:, :, None] >= ranked[:, None, :]) & (ranked[:, None, :] >= 0))
        gradients = [first_gradient + (cell * corners + node) * points * dimension for node in (a, b)]
        quadrature = [first_point + cell * points, first_point + (cell + 1) * points]
        yield np.array([ranked[cell, a], ranked[cell, b], *quadrature, *gradients])
        first_point += block.weights.size
        first_gradient += block.gradients.size


@step
def assemble(assembly: Assembly, panels: Panels, index: int, coefficients: Any, panel: Any, axes: tuple) -> None:
    """Fill one panel with its part of the matrix. `coefficients` points to the one or two values of each site."""
    size = len(axes)
    first, width = panels.columns[index] * size, (panels.columns[index + 1] - panels.columns[index]) * size
    for entry in range((panels.offsets[index + 1] - panels.offsets[index]) * size * size):
        panel[entry] = filled(panel, 0.0)
    gradients, weights, sites = entries(assembly.gradients), entries(assembly.weights), entries(assembly.sites)
    dimension = size if size > 1 else assembly.dimension
    for number in range(assembly.pair_starts[index], assembly.pair_starts[index + 1]):
        pair, products = after(entries(assembly.pairs), 5 * number), registers(weights)
        block, point, end = after(panel, pair[0]), pair[1], pair[2]
        a, b = after(gradients, pair[3]), after(gradients, pair[4])
        while point < end:
            if size == 1:
                for axis in range(dimension):
                    products[0] += weights[point] * a[axis] * b[axis]
            else:
                for i in range(size):
                    for j in range(size):
                        products[i * size + j] += weights[point] * a[i] * b[j]
            site, point, a, b = sites[point], point + 1, after(a, dimension), after(b, dimension)
            if point == end or sites[point] != site:
                _add_block(block, width, coefficients, site, products, axes)
    for column in range(width):
        if assembly.held[first + column]:
            panel[column * width + column] = filled(panel, _HELD)


@inlined
def _add_block(block: Any, width: int, coefficients: Any, site: int, products: Any, axes: tuple) -> None:
    """Add one site's part, given the integrals of the `products` of gradients over it, and clear those."""
    size, trace = len(axes), 0.0
    if size == 1:
        block[0] += coefficients[site] * products[0]
    else:
        lame, shear = coefficients[2 * site], coefficients[2 * site + 1]
        for i in range(size):
            trace += products[i * size + i]
        for i in range(size):
            for j in range(size):
                transposed = products[j * size + i] + trace if i == j else products[j * size + i]
                block[i * width + j] = block[i * width + j] + lame * products[i * size + j] + shear * transposed
    for i in range(size * size):
        products[i] = 0.0
