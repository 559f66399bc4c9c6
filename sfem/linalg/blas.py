"""The two dense steps of the factorisation for one sample with large panels, on scipy's BLAS and LAPACK.

A panel stored row by row is its own transpose to Fortran. The results are laid out as those of `tiles`.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from sfem.linalg.lanes import after, intrinsic, step

_UPPER, _LEFT, _PLAIN, _TRANSPOSED = b"ULNT"
STRIP = 128
"""The number of nodes whose rows are multiplied at once, so that the product is scattered from the cache."""


@cache
def routines() -> tuple[int, int, int]:
    """The addresses of dgemm, dpotrf and dtrsm in this process. They are arguments, so that kernels can be cached."""
    blas, lapack = "scipy.linalg.cython_blas", "scipy.linalg.cython_lapack"
    address = get_cython_function_address
    return address(blas, "dgemm"), address(lapack, "dpotrf"), address(blas, "dtrsm")


@intrinsic
def _fortran(typer: Any, address: Any, letters: Any, arguments: Any) -> Any:
    """Call a routine with everything passed by reference. Returns its last argument, if that is an integer."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = [
            builder.trunc(each, ir.IntType(8)) for each in cgutils.unpack_tuple(builder, values[1])
        ]
        for kind, each in zip(arguments, cgutils.unpack_tuple(builder, values[2]), strict=True):
            passed.append(
                builder.trunc(each, ir.IntType(32)) if isinstance(kind, types.Integer) else each
            )
        passed = [
            each if each.type.is_pointer else cgutils.alloca_once_value(builder, each)
            for each in passed
        ]
        routine = ir.FunctionType(ir.VoidType(), [each.type for each in passed])
        builder.call(builder.inttoptr(values[0], routine.as_pointer()), passed)
        return builder.load(passed[-1])

    return types.int32(address, letters, arguments), build


@step
def update(
    panel: Any,
    width: int,
    source: Any,
    stride: int,
    places: Any,
    rows: int,
    columns: int,
    room: Any,
    blas: tuple,
    dofs: tuple,
) -> None:
    """Subtract from a panel the products of `rows` nodes of `source` with the first `columns` of them."""
    size, across = len(dofs), columns * len(dofs)
    unbroken = places[columns - 1] - places[0] == columns - 1
    for first in range(0, rows, STRIP):
        down, left = min(STRIP, rows - first) * size, after(source, first * size * stride)
        _fortran(
            blas[0],
            (_TRANSPOSED, _PLAIN),
            (across, down, stride, 1.0, source, stride, left, stride, 0.0, room, across),
        )
        for row in range(down):
            target = after(panel, (places[first + row // size] * size + row % size) * width)
            product = after(room, row * across)
            if unbroken:
                for column in range(across):
                    target[places[0] * size + column] -= product[column]
            else:
                for column in range(columns):
                    for j in range(size):
                        target[places[column] * size + j] -= product[column * size + j]


@step
def finish(panel: Any, width: int, height: int, least: Any, blas: tuple) -> None:
    """Factorise a panel that has all its updates. A pivot no greater than its `least` becomes NaN."""
    failed = _fortran(blas[1], (_UPPER,), (width, panel, width, 0))
    below = after(panel, width * width)
    _fortran(
        blas[2],
        (_LEFT, _UPPER, _TRANSPOSED, _PLAIN),
        (width, height - width, 1.0, panel, width, below, width),
    )
    for column in range(width):
        root = panel[column * width + column]
        panel[column * width + column] = (
            1 / root if not failed and root * root > least[column] else np.nan
        )
