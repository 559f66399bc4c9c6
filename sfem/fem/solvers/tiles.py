"""The two dense steps of the factorisation for samples in lanes, built on tiles that stay in registers.

A panel is stored row by row. Its diagonal ends up holding the inverses of the factor's diagonal.
"""

from typing import Any

from sfem.fem.solvers.lanes import after, inlined, inverse_root, registers, step


@inlined
def _tile(
    target: Any, width: int, places: Any, left: Any, right: Any, stride: int, length: int, nodes: tuple, axes: tuple
) -> None:
    """Subtract the products of the rows of a few nodes (`left`) with those of one (`right`), from the rows `places`."""
    size, sums = len(axes), registers(target)
    for k in range(length):
        for i in range(len(nodes) * size):
            for j in range(size):
                sums[i * size + j] += left[i * stride + k] * right[j * stride + k]
    for node in range(len(nodes)):
        for i in range(size):
            for j in range(size):
                target[(places[node] * size + i) * width + j] -= sums[(node * size + i) * size + j]


@step
def update(
    panel: Any,
    width: int,
    source: Any,
    stride: int,
    length: int,
    places: Any,
    rows: int,
    columns: int,
    nodes: tuple,
    axes: tuple,
) -> None:
    """Subtract from a panel the products of `rows` nodes of `source` with the first `columns` of them."""
    size, row = len(axes), 0
    while row < rows:
        whole = row + len(nodes) <= rows
        left, reached = after(source, row * size * stride), after(places, row)
        row += len(nodes) if whole else 1
        for column in range(min(row, columns)):
            target, right = after(panel, places[column] * size), after(source, column * size * stride)
            if whole:
                _tile(target, width, reached, left, right, stride, length, nodes, axes)
            else:
                _tile(target, width, reached, left, right, stride, length, (0,), axes)


@step
def finish(panel: Any, width: int, height: int, least: Any, counting: Any, nodes: tuple, axes: tuple) -> None:
    """Factorise a panel that has all its updates. A pivot no greater than its `least` becomes NaN."""
    size = len(axes)
    for first in range(0, width, size):
        node, corner = first // size, after(panel, first * width + first)
        if first:
            update(
                panel,
                width,
                after(panel, first * width),
                width,
                first,
                after(counting, node),
                height // size - node,
                1,
                nodes,
                axes,
            )
        block = registers(panel)
        for i in range(size):
            for j in range(i + 1):
                value = corner[i * width + j]
                for k in range(j):
                    value -= block[i * size + k] * block[j * size + k]
                block[i * size + j] = value * block[j * size + j] if j < i else inverse_root(value, least[first + i])
                corner[i * width + j] = block[i * size + j]
        for row in range(size, height - first):
            for j in range(size):
                value = corner[row * width + j]
                for k in range(j):
                    value -= corner[row * width + k] * block[j * size + k]
                corner[row * width + j] = value * block[j * size + j]
