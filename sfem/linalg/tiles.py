"""The two dense steps of the factorisation for samples in lanes, built on tiles that stay in registers.

A panel is stored row by row. Its diagonal ends up holding the inverses of the factor's diagonal.
"""

from typing import Any

import numpy as np

from sfem.linalg.lanes import after, inlined, inverse_root, registers, step


@inlined
def _tiles(
    panel: Any,
    width: int,
    source: Any,
    stride: int,
    depth: int,
    places: Any,
    row: int,
    columns: int,
    nodes: tuple,
    dofs: tuple,
) -> None:
    """Subtract the products of a few `nodes` of `source`, from `row` on, with each of its first `columns`."""
    size, offsets, left = len(dofs), registers(places), after(source, row * len(dofs) * stride)
    for node in range(len(nodes)):
        offsets[node] = places[row + node] * size * width
    for column in range(min(row + len(nodes), columns)):
        sums, right = registers(panel), after(source, column * size * stride)
        for first in range(depth):
            for k in range(size):
                for i in range(len(nodes) * size):
                    for j in range(size):
                        sums[i * size + j] += (
                            left[i * stride + first * size + k]
                            * right[j * stride + first * size + k]
                        )
        target = after(panel, places[column] * size)
        for node in range(len(nodes)):
            for i in range(size):
                for j in range(size):
                    target[offsets[node] + i * width + j] -= sums[(node * size + i) * size + j]


@inlined
def update(
    panel: Any,
    width: int,
    source: Any,
    stride: int,
    depth: int,
    places: Any,
    rows: int,
    columns: int,
    nodes: tuple,
    dofs: tuple,
) -> None:
    """Subtract from a panel the products of `rows` nodes of `source` with the first `columns` of them.

    The products run over the columns of `depth` nodes. `places` says where each row of `source` lies in the panel.
    """
    odd = rows % len(nodes)
    for row in range(odd):
        _tiles(panel, width, source, stride, depth, places, row, columns, (0,), dofs)
    for tile in range(rows // len(nodes)):
        _tiles(
            panel,
            width,
            source,
            stride,
            depth,
            places,
            odd + tile * len(nodes),
            columns,
            nodes,
            dofs,
        )


@step
def finish(
    panel: Any,
    width: int,
    height: int,
    least: Any,
    lost: float,
    counting: Any,
    nodes: tuple,
    dofs: tuple,
) -> None:
    """Factorise a panel that has all its updates. The inverse of a pivot no greater than its `least` is `lost`."""
    size = len(dofs)
    for first in range(0, width, size):
        node, corner = first // size, after(panel, first * width + first)
        if first:
            source, rows = after(panel, first * width), height // size - node
            update(
                panel,
                width,
                source,
                width,
                node,
                after(counting, node),
                rows,
                np.intp(1),
                nodes,
                dofs,
            )
        block = registers(panel)
        for i in range(size):
            for j in range(i + 1):
                value = corner[i * width + j]
                for k in range(j):
                    value -= block[i * size + k] * block[j * size + k]
                value = (
                    value * block[j * size + j]
                    if j < i
                    else inverse_root(value, least[first + i], lost)
                )
                corner[i * width + j] = block[i * size + j] = value
        for row in range(size, height - first):
            for j in range(size):
                value = corner[row * width + j]
                for k in range(j):
                    value -= corner[row * width + k] * block[j * size + k]
                corner[row * width + j] = value * block[j * size + j]
