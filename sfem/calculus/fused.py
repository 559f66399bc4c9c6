"""Arithmetic on tables in one pass, where numpy takes a pass through memory for each operation.

A program becomes one loop in LLVM, which compiles in about 10 ms. Its operations are IEEE's, in numpy's order, so the
results are numpy's to the last bit.
"""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from itertools import chain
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
"""In postfix order: the index of an operand, a number as text, or the name that expressions give to an operation."""

_LEAST_SIZE = 1 << 14  # numbers in a table; a smaller one stays in the cache anyway
_LONGEST = 250  # characters of an expression that is worth compiling
_WIDTH = 8
_INSTRUCTIONS = {"Add": "fadd", "Sub": "fsub", "Mult": "fmul", "Div": "fdiv", "square": "fmul"}
_ORDERS = {"min": "<", "max": ">"}
_OPERATIONS = {*_INSTRUCTIONS, *_ORDERS, "sqrt"}


def evaluate(expression: Expression, values: Mapping[str, Floats]) -> Floats:
    """As `Expression.evaluate`, and sooner on large tables: arrays with two axes."""
    axes, size = max(((np.ndim(each), np.size(each)) for each in values.values()), default=(0, 0))
    if axes != 2 or size < _LEAST_SIZE or len(expression.text) > _LONGEST:
        return expression.evaluate(values)
    program, sources = _program(expression)
    with np.errstate(all="ignore"):
        operands = [np.atleast_2d(source(values)) for source in sources]
    return run(program, operands)[:, 0] if program[1:] else operands[0]


def run(program: Program, operands: Sequence[Floats], results: int = 1) -> Floats:
    """The (rows, results, columns) values that a program leaves, for operands that broadcast to (rows, columns)."""
    operands = [
        each if each.strides[1] == 8 and each.dtype == float else each.astype(float, "C")
        for each in operands
    ]
    rows, columns = np.broadcast_shapes(*{each.shape for each in operands})
    out = np.empty((rows, results, columns))
    table = [rows, columns, out.ctypes.data]
    for each in operands:
        table += each.ctypes.data, each.strides[0] if len(each) > 1 else 0
    wide = tuple(each.shape[1] == columns for each in operands)
    loop, _engine = _compiled(program, wide, results, _WIDTH if columns >= _WIDTH else 1)
    if out.size:
        loop((ctypes.c_int64 * len(table))(*table))
    return out


class _Part(NamedTuple):
    """A part of an expression: how numpy works it out, and its steps, with such functions in place of the operands."""

    source: Callable[[Mapping[str, Floats]], Any]
    steps: list[Any]


@lru_cache(256)
def _program(expression: Expression) -> tuple[Program, list[Callable[[Mapping[str, Floats]], Any]]]:
    """The program, and where its operands come from. numpy works out the functions that the loops lack."""

    @cache
    def leaf(given: str | float) -> _Part:
        if isinstance(given, str):
            return _Part(source := lambda values: np.asarray(values[given], float), [source])
        return _Part(lambda _: np.asarray(given), [repr(given)])

    def join(kind: str, apply: Callable[..., Any], *parts: _Part) -> _Part:
        def source(values: Mapping[str, Floats]) -> Any:
            return apply(*(part.source(values) for part in parts))

        if kind == "Pow" and parts[1].steps == ["2.0"]:
            return _Part(source, [*parts[0].steps, "square"])
        return _Part(
            source,
            [*chain(*(part.steps for part in parts)), kind] if kind in _OPERATIONS else [source],
        )

    steps = expression.folded(leaf, join).steps
    sources = list(dict.fromkeys(filter(callable, steps)))
    return tuple(sources.index(step) if callable(step) else step for step in steps), sources


@lru_cache(256)
def _compiled(*description: Any) -> tuple[Callable[[Any], None], Any]:
    """The loop, which runs without the interpreter's lock, and the engine that owns its code."""
    with global_compiler_lock:
        module = _loop(*description)
        module.triple, name, features = processor()
        machine = llvm.Target.from_triple(module.triple).create_target_machine(
            name, features, jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("loop")), engine


def _loop(program: Program, wide: tuple[bool, ...], results: int, width: int) -> ir.Module:
    """``loop(table)``, for the table of `run`. An operand that is not `wide` has one number for each row."""
    module, whole, vector = ir.Module(), ir.IntType(64), ir.VectorType(ir.DoubleType(), width)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [whole.as_pointer()]), "loop")
    build = ir.IRBuilder(function.append_basic_block())
    rows, columns, out, *table = (
        build.load(cgutils.gep(build, *function.args, i)) for i in range(3 + 2 * len(wide))
    )

    def place(address: Any, column: Any, kind: ir.Type = vector) -> Any:
        return build.inttoptr(build.add(address, build.mul(column, whole(8))), kind.as_pointer())

    with cgutils.for_range(build, rows) as row:
        starts = [
            build.add(at, build.mul(step, row.index))
            for at, step in zip(table[::2], table[1::2], strict=True)
        ]
        numbers = [build.load(place(at, whole(0), vector.element), align=1) for at in starts]
        with cgutils.for_range_slice(build, whole(0), columns, whole(width), whole) as (column, _):
            last = build.sub(columns, whole(width))  # the last vector overlaps the one before it
            column, stack = (
                build.select(build.icmp_signed("<", column, last), column, last),
                list[Any](),
            )
            operands = [
                build.load(place(at, column), align=1) if varies else spread(build, number, vector)
                for at, number, varies in zip(starts, numbers, wide, strict=True)
            ]
            for step in program:
                if isinstance(step, int):
                    stack.append(operands[step])
                else:
                    stack.append(
                        _applied(build, step, stack) if step in _OPERATIONS else vector(float(step))
                    )
            for number, result in zip(range(results), stack, strict=True):
                line = build.add(build.mul(row.index, whole(results)), whole(number))
                build.store(
                    result, place(out, build.add(build.mul(line, columns), column)), align=1
                )
    build.ret_void()
    return module


def _applied(build: ir.IRBuilder, kind: str, stack: list[Any]) -> Any:
    """The result of one operation, whose arguments it takes off the stack."""
    last = stack.pop()
    if kind == "sqrt":
        signature, name = (
            ir.FunctionType(last.type, [last.type]),
            f"llvm.sqrt.v{last.type.count}f64",
        )
        return build.call(cgutils.get_or_insert_function(build.module, signature, name), [last])
    if kind in _INSTRUCTIONS:
        return getattr(build, _INSTRUCTIONS[kind])(last if kind == "square" else stack.pop(), last)
    first = stack.pop()  # NaN wins, as in numpy
    wins = build.or_(
        build.fcmp_ordered(_ORDERS[kind], first, last), build.fcmp_unordered("uno", first, first)
    )
    return build.select(wins, first, last)
