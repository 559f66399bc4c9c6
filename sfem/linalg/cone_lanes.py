"""The operations on lanes that the cone solver needs beyond those of the factorisation."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from sfem.linalg.lanes import LANES, LANES_TYPE, VECTOR, intrinsic


def _unary(name: str) -> Any:
    """Return the signature and the code of the LLVM function `name` of one vector."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values
        )

    return LANES_TYPE(LANES_TYPE), build


@intrinsic
def sqrt(typer: Any, value: Any) -> Any:
    """Take the square root in each lane."""
    return _unary("sqrt")


@intrinsic
def absolute(typer: Any, value: Any) -> Any:
    """Take the absolute value in each lane."""
    return _unary("fabs")


@intrinsic
def larger(typer: Any, first: Any, second: Any) -> Any:
    """Take the larger of two values in each lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return LANES_TYPE(LANES_TYPE, LANES_TYPE), build
