"""Elementwise arithmetic on 2D arrays in one pass through memory; numpy takes one per operation.

A program becomes one vectorised loop in LLVM, which compiles in about 10 ms. Its operations are
IEEE's, in numpy's order, so the results are numpy's to the last bit.
"""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeAlias

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from sfem.basics.arrays import Floats
from sfem.calculus.expressions import Expression
from sfem.runtime.compiled import processor, spread

Program: TypeAlias = tuple[int | str, ...]
"""Steps in postfix order: the index of an operand, a number as text, or an operation's name."""

_Source: TypeAlias = Callable[[Mapping[str, Floats]], Any]
"""Computes a subexpression with numpy, from the values by name."""

_LEAST_SIZE = 1 << 14  # numbers in an array; a smaller one stays in the cache anyway
_LONGEST_TEXT = 250  # characters of an expression that is still worth compiling
_VECTOR_WIDTH = 8
_ITEM_BYTES = 8
_INSTRUCTIONS = {"Add": "fadd", "Sub": "fsub", "Mult": "fmul", "Div": "fdiv", "square": "fmul"}
_COMPARISONS = {"min": "<", "max": ">"}
_FUSED_OPERATIONS = {*_INSTRUCTIONS, *_COMPARISONS, "sqrt"}


def evaluate(expression: Expression, values: Mapping[str, Floats]) -> Floats:
    """Return what `Expression.evaluate` does, but sooner if the values are large 2D arrays."""
    axes, size = max(
        ((np.ndim(array), np.size(array)) for array in values.values()), default=(0, 0)
    )
    if axes != 2 or size < _LEAST_SIZE or len(expression.text) > _LONGEST_TEXT:
        return expression.evaluate(values)
    program, sources = _program_of(expression)
    with np.errstate(all="ignore"):
        operands = [np.atleast_2d(source(values)) for source in sources]
    return run(program, operands)[:, 0] if len(program) > 1 else operands[0]


def run(program: Program, operands: Sequence[Floats], results: int = 1) -> Floats:
    """Run a postfix program in one compiled loop, on operands that broadcast to (rows, columns).

    Return the (rows, results, columns) values that it leaves on its stack.
    """
    # The loop needs doubles that are contiguous along each row.
    operands = [
        array
        if array.strides[1] == _ITEM_BYTES and array.dtype == float
        else array.astype(float, "C")
        for array in operands
    ]
    rows, columns = np.broadcast_shapes(*{array.shape for array in operands})
    out = np.empty((rows, results, columns))

    # Its one argument lists the sizes, the output's address, and each operand's address and stride.
    arguments = [rows, columns, out.ctypes.data]
    for array in operands:
        row_stride = array.strides[0] if len(array) > 1 else 0
        arguments += [array.ctypes.data, row_stride]

    has_columns = tuple(array.shape[1] == columns for array in operands)
    width = _VECTOR_WIDTH if columns >= _VECTOR_WIDTH else 1
    loop, _engine = _compiled(program, has_columns, results, width)
    if out.size:
        loop((ctypes.c_int64 * len(arguments))(*arguments))
    return out


class _Subexpression(NamedTuple):
    """How numpy computes a subexpression, and its steps, with a source in place of each operand."""

    source: _Source
    steps: list[Any]


@lru_cache(256)
def _program_of(expression: Expression) -> tuple[Program, list[_Source]]:
    """Return an expression's postfix program, and the function that computes each operand.

    A call of a function that the compiled loops lack becomes an operand, which numpy computes.
    """

    @cache
    def leaf(given: str | float) -> _Subexpression:
        if not isinstance(given, str):
            return _Subexpression(lambda _: np.asarray(given), [repr(given)])

        def source(values: Mapping[str, Floats]) -> Any:
            return np.asarray(values[given], float)

        return _Subexpression(source, [source])

    def join(kind: str, apply: Callable[..., Any], *parts: _Subexpression) -> _Subexpression:
        def source(values: Mapping[str, Floats]) -> Any:
            return apply(*(part.source(values) for part in parts))

        if kind == "Pow" and parts[1].steps == ["2.0"]:
            return _Subexpression(source, [*parts[0].steps, "square"])
        if kind in _FUSED_OPERATIONS:
            return _Subexpression(source, [step for part in parts for step in part.steps] + [kind])
        return _Subexpression(source, [source])

    steps = expression.folded(leaf, join).steps
    sources = list(dict.fromkeys(filter(callable, steps)))
    program = tuple(sources.index(step) if callable(step) else step for step in steps)
    return program, sources


@lru_cache(256)
def _compiled(
    program: Program, has_columns: tuple[bool, ...], results: int, width: int
) -> tuple[Callable[[Any], None], Any]:
    """Compile a program's loop. Return its function and the LLVM engine that keeps it alive.

    The function releases the GIL. The arguments are those of `_loop_module`.
    """
    with global_compiler_lock:
        module = _loop_module(program, has_columns, results, width)
        triple, name, features = processor()
        module.triple = triple
        machine = llvm.Target.from_triple(triple).create_target_machine(name, features, jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
        address = engine.get_function_address("loop")
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), engine


def _loop_module(
    program: Program, has_columns: tuple[bool, ...], results: int, width: int
) -> ir.Module:
    """Write ``loop(arguments)`` in LLVM, for the arguments of `run` and vectors of `width` numbers.

    An operand for which `has_columns` is false has one number for each row. The program leaves
    `results` values on its stack.
    """
    module = ir.Module()
    integer = ir.IntType(64)
    vector = ir.VectorType(ir.DoubleType(), width)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [integer.as_pointer()]), "loop")
    build = ir.IRBuilder(function.append_basic_block())

    # Unpack the arguments.
    rows, columns, out, *layout = (
        build.load(cgutils.gep(build, *function.args, position))
        for position in range(3 + 2 * len(has_columns))
    )
    addresses = layout[::2]
    row_strides = layout[1::2]

    def pointer(address: Any, offset: Any, kind: ir.Type = vector) -> Any:
        """Point at the number that lies `offset` numbers after an address."""
        moved = build.add(address, build.mul(offset, integer(_ITEM_BYTES)))
        return build.inttoptr(moved, kind.as_pointer())

    with cgutils.for_range(build, rows) as row:
        # Find each operand's row, and load its first number, which may be its only one.
        starts = [
            build.add(address, build.mul(stride, row.index))
            for address, stride in zip(addresses, row_strides, strict=True)
        ]
        firsts = [
            build.load(pointer(start, integer(0), vector.element), align=1) for start in starts
        ]
        along_row = cgutils.for_range_slice(build, integer(0), columns, integer(width), integer)
        with along_row as (column, _):
            # The last vector overlaps the one before it, so that none reaches beyond the row.
            last = build.sub(columns, integer(width))
            column = build.select(build.icmp_signed("<", column, last), column, last)
            operands = [
                build.load(pointer(start, column), align=1)
                if varies
                else spread(build, first, vector)
                for start, first, varies in zip(starts, firsts, has_columns, strict=True)
            ]

            # Run the program on a stack of vectors.
            stack: list[Any] = []
            for step in program:
                if isinstance(step, int):
                    stack.append(operands[step])
                elif step in _FUSED_OPERATIONS:
                    stack.append(_emit_operation(build, step, stack))
                else:
                    stack.append(vector(float(step)))

            # Store what is left on the stack, at out[row, number, column].
            for number, result in zip(range(results), stack, strict=True):
                line = build.add(build.mul(row.index, integer(results)), integer(number))
                offset = build.add(build.mul(line, columns), column)
                build.store(result, pointer(out, offset), align=1)
    build.ret_void()
    return module


def _emit_operation(build: ir.IRBuilder, kind: str, stack: list[Any]) -> Any:
    """Take an operation's arguments off the stack, emit its instructions, and return its result."""
    last = stack.pop()
    if kind == "sqrt":
        signature = ir.FunctionType(last.type, [last.type])
        name = f"llvm.sqrt.v{last.type.count}f64"
        return build.call(cgutils.get_or_insert_function(build.module, signature, name), [last])
    first = last if kind == "square" else stack.pop()
    if kind in _INSTRUCTIONS:
        return getattr(build, _INSTRUCTIONS[kind])(first, last)
    # The minimum or maximum is NaN if either argument is, as in numpy.
    first_wins = build.fcmp_ordered(_COMPARISONS[kind], first, last)
    first_is_nan = build.fcmp_unordered("uno", first, first)
    return build.select(build.or_(first_wins, first_is_nan), first, last)
