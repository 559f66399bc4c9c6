"""A number type for numba that holds one value from each of several samples, side by side in a vector register.

It is written in LLVM's portable vector instructions, so each processor gets the best that it has. Every lane goes
through the same instructions and none reads another, so a sample's result does not depend on its neighbours.

Kernels see their working arrays through `entries`: one of shape (size, LANES) holds lanes, and one of shape (size,)
plain numbers. Single precision has `WIDE` lanes, which fill a register. The same source compiles for any of them.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from sfem.basics.arrays import Floats
from sfem.runtime.compiled import processor, spread

LANES, WIDEST = 4, 16
WIDE = WIDEST if "+avx512f" in processor()[2] else 8
_ALIGNMENT = 64

intrinsic: Any = extending.intrinsic
"""Defines a function by its LLVM instructions. Callers leave out its first parameter."""

_INNER: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,  # steps allocate nothing, and counting references costs much time to compile
    "fastmath": {"contract", "reassoc"},
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

step = njit(**_INNER)
"""Compiles a function that only kernels call. It is cached as a part of them."""

inlined = njit(forceinline=True, **_INNER)
"""A step too small to be worth a call."""


def aligned_empty(*shape: int) -> Floats:
    """An uninitialised array that starts on a cache line, as `entries` needs."""
    size = prod(shape)
    room = np.empty(size + _ALIGNMENT // 8)
    skip = -room.ctypes.data % _ALIGNMENT // 8
    return room[skip : skip + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self, element: ir.Type, count: int) -> None:
        self.vector = ir.VectorType(element, count)
        super().__init__(name=f"lanes {self.vector}")


LANES_TYPE, _DOUBLES = _LanesType(ir.DoubleType(), LANES), _LanesType(ir.DoubleType(), WIDE)
_SINGLES, VECTOR = _LanesType(ir.FloatType(), WIDE), LANES_TYPE.vector


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return getattr(builder, instruction)(
            *(spread(builder, each, vector) for each in values), flags=["contract"]
        )

    results = {
        pair: kind
        for kind in (LANES_TYPE, _SINGLES, _DOUBLES)
        for pair in ((kind, kind), (kind, types.float64), (types.float64, kind))
    }
    for each in operators:
        type_callable(each)(lambda context: lambda left, right: results.get((left, right)))
        for pair in results:
            lower_builtin(each, *pair)(build)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def _pointer_to(entry: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(signature.return_type))

    return types.CPointer(entry)(array), build


@intrinsic
def entries(typer: Any, array: Any) -> Any:
    """A pointer to the entries of a contiguous array, which must outlive it: lanes if it has two axes."""
    lanes = _SINGLES if array.dtype == types.float32 else LANES_TYPE
    return _pointer_to(lanes if array.ndim == 2 else array.dtype, array)


@intrinsic
def wide_entries(typer: Any, array: Any) -> Any:
    """As `entries`, for doubles in as many lanes as single precision has."""
    return _pointer_to(_DOUBLES, array)


@intrinsic
def after(typer: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` entries further on."""
    return pointer(pointer, types.intp), lambda context, builder, _, values: builder.gep(
        values[0], values[1:]
    )


@intrinsic
def filled(typer: Any, pointer: Any, number: Any) -> Any:
    """A number as an entry of the kind that `pointer` points to."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(pointer.dtype)
        return spread(builder, values[1], kind) if isinstance(kind, ir.VectorType) else values[1]

    return pointer.dtype(pointer, types.float64), build


@intrinsic
def in_lane(typer: Any, value: Any, lane: Any) -> Any:
    """The number in one lane of some doubles."""
    return types.float64(
        value, types.intp
    ), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def registers(typer: Any, pointer: Any) -> Any:
    """Twelve zeros like the entries of `pointer`. They stay in registers if every loop over them has a fixed length."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry = context.get_value_type(pointer.dtype)
        room = cgutils.alloca_once(builder, entry, size=12)
        for index in range(12):
            builder.store(entry(None), cgutils.gep(builder, room, index))
        return room

    return pointer(pointer), build


@intrinsic
def inverse_root(typer: Any, value: Any, least: Any, lost: Any) -> Any:
    """One over the square root in the lanes that exceed `least`, and the number `lost` in the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        name = f"llvm.sqrt.v{vector.count}{vector.element.intrinsic_name}"
        root = builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name),
            values[:1],
        )
        sound = builder.fcmp_ordered(">", *values[:2])
        return builder.select(
            sound, builder.fdiv(vector(1.0), root), spread(builder, values[2], vector)
        )

    return value(value, value, types.float64), build


@intrinsic
def recast(typer: Any, value: Any) -> Any:
    """`WIDE` doubles in single precision, or the reverse."""
    other = _SINGLES if value == _DOUBLES else _DOUBLES

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return (builder.fptrunc if other == _SINGLES else builder.fpext)(values[0], other.vector)

    return other(value), build
