"""Parse the text of an expression into a list of steps, with errors that say how to mend it.

Python's parser reads the text, but nothing is ever executed: each node of its tree is translated to
a known operation, or refused.
"""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from typing import Any, NamedTuple, TypeAlias

from sfem.basics.errors import InputError, unknown
from sfem.calculus.operations import FUNCTIONS, OPERATIONS

MAX_LENGTH = 100_000
MAX_DEPTH = 2_000

RESERVED = frozenset(
    {"sqrt", "exp", "log", "sin", "cos", "tan", "abs", "min", "max", "where"}
    | {"pi", "and", "or", "not"}
)
"""Words that cannot name a variable or a field. Other functions' names, such as ``gamma``, can."""

# Python's other keywords, such as `lambda` and `yield`, are good names in engineering. A prefix
# hides them from its parser.
_ESCAPE = "_sfem_keyword_"
_KEYWORDS = re.compile(r"\b(" + "|".join(set(keyword.kwlist) - RESERVED) + r")\b")

_OF_SEVERAL_ARGUMENTS = [name for name, function in FUNCTIONS.items() if function.arguments > 1]
_CALL_WITH_COMMAS = re.compile(rf"({'|'.join(_OF_SEVERAL_ARGUMENTS)}) ?\(", re.IGNORECASE)


class Step(NamedTuple):
    """One step of a formula in postfix order.

    `kind` is ``"number"``, ``"name"`` or a key of `OPERATIONS`. `value` is then the number, the
    name, or the positions of the earlier steps that are the operands.
    """

    kind: str
    value: Any


_Split: TypeAlias = tuple[Step, list[ast.expr]]
"""A node's step, which for an operation still holds the number of operands, and those operands."""


def steps_of(text: str) -> list[Step]:
    """Translate a formula to its numbers, names and operations, in postfix order.

    This uses no recursion, so a long sum is no trouble.
    """
    steps: list[Step] = []
    unused_steps: list[int] = []
    pending: list[tuple[ast.AST | Step, int]] = [(_syntax_tree(_escaped(text), text), 0)]
    while pending:
        item, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise _too_deep()
        if isinstance(item, ast.AST):
            # Translate the operands first, from left to right, and then come back to this step.
            step, operands = _split(item, text)
            pending.append((step, depth))
            pending += [(operand, depth + 1) for operand in reversed(operands)]
            continue
        if item.kind in OPERATIONS:
            positions = [unused_steps.pop() for _ in range(item.value)]
            item = Step(item.kind, tuple(reversed(positions)))
        unused_steps.append(len(steps))
        steps.append(item)
    return steps


def arguments_of_min(text: str) -> list[str] | None:
    """Return the texts of the arguments if the whole formula is a call of ``min``, or else None."""
    source = _escaped(text)
    match _syntax_tree(source, text):
        case ast.Call(func=ast.Name(id=name), args=arguments) if name.lower() == "min":
            segments = [str(ast.get_source_segment(source, argument)) for argument in arguments]
            return [segment.replace(_ESCAPE, "") for segment in segments]
    return None


def unreadable(text: str, cause: str) -> InputError:
    """Return the error for a formula that cannot be read, quoting its beginning."""
    quoted = text if len(text) < 70 else text[:60] + " ..."
    return InputError(f"cannot read the expression '{quoted}': {cause}")


def _split(node: ast.AST, text: str) -> _Split:
    """Return the postfix `Step` for a node of the syntax tree of `text`, and its operand nodes."""
    match node:
        case ast.Constant(value=int() | float() as number):
            if not abs(number) < 1.7e308:
                raise unreadable(text, "a number is too large")
            return Step("number", float(number)), []
        case ast.Name(id="pi"):
            return Step("number", math.pi), []
        case ast.Name(id=name):
            return Step("name", _as_typed(name.removeprefix(_ESCAPE), text)), []
        case ast.BinOp(op=ast.BitXor()):
            raise unreadable(text, "write a power as **, not ^")
        case ast.BinOp(left=left, op=op, right=right):
            return _operation(type(op).__name__, [left, right], text)
        case ast.UnaryOp(op=op, operand=operand):
            return _operation(type(op).__name__, [operand], text)
        case ast.BoolOp(op=op, values=[*others, last]):
            first = ast.BoolOp(op, others) if len(others) > 1 else others[0]
            return _operation(type(op).__name__, [first, last], text)
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            return _operation(type(op).__name__, [left, right], text)
        case ast.Compare():
            return _chained_comparison(node, text)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _call(name.removeprefix(_ESCAPE), arguments, text)
        case ast.Tuple():
            raise unreadable(
                text, "a comma stands outside a function; write decimals with a point, as in 0.5"
            )
    raise unreadable(
        text, "only numbers, names, + - * / **, comparisons, and, or, not and functions are allowed"
    )


def _operation(kind: str, operands: list[ast.expr], text: str) -> _Split:
    """Return an operation's `Step` and its operands. Refuse an operator that is not allowed."""
    if kind not in OPERATIONS:
        raise unreadable(text, "the operators are + - * / **, comparisons, and, or, not")
    return Step(kind, len(operands)), operands


def _chained_comparison(node: ast.Compare, text: str) -> _Split:
    """Rewrite ``a < b < c`` as ``a < b and b < c``."""
    # A middle term is translated twice, so nested chains would take exponential time.
    for middle in node.comparators[:-1]:
        if any(isinstance(inner, ast.Compare) for inner in ast.walk(middle)):
            raise unreadable(text, "join comparisons of comparisons with 'and'")
    first = ast.Compare(node.left, node.ops[:1], node.comparators[:1])
    rest = ast.Compare(node.comparators[0], node.ops[1:], node.comparators[1:])
    return _operation("And", [first, rest], text)


def _call(name: str, arguments: list[ast.expr], text: str) -> _Split:
    """Return a function call's `Step` and its operands. ``min`` and ``max`` take any number."""
    function = name.lower()
    if function not in FUNCTIONS:
        raise unknown("function", name, FUNCTIONS)
    if function in ("min", "max") and arguments:
        if len(arguments) == 1:
            return _operation("UAdd", arguments, text)
        # Split the arguments in halves, which keeps the tree shallow.
        middle = len(arguments) // 2
        halves = [
            ast.Call(ast.Name(name), half, []) if len(half) > 1 else half[0]
            for half in (arguments[:middle], arguments[middle:])
        ]
        return _operation(function, halves, text)
    needed = FUNCTIONS[function].arguments
    if len(arguments) != needed:
        noun = "arguments" if needed > 1 else "argument"
        advice = "; write decimals with a point" if len(arguments) > needed else ""
        raise unreadable(text, f"{function} takes {needed} {noun}, not {len(arguments)}{advice}")
    return _operation(function, arguments, text)


def _as_typed(name: str, text: str) -> str:
    """Return `name` as it is spelt in `text`.

    Python's parser folds look-alike letters, such as the micro sign to mu.
    """
    if not text.isascii():
        for word in re.findall(r"\w+", text):
            if unicodedata.normalize("NFKC", word) == name:
                return word
    return name


def _escaped(text: str) -> str:
    """Prepare a formula for Python's parser: one line, plain minus signs, and hidden keywords."""
    plain = re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text)
    return _KEYWORDS.sub(_ESCAPE + r"\1", " ".join(plain.split()))


def _syntax_tree(source: str, text: str) -> ast.expr:
    """Parse `source`, which is the escaped form of `text`. Errors quote the text as typed."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have at most {MAX_LENGTH:,} characters")
    if "#" in source:
        raise unreadable(text, "a comment cannot stand inside an expression")
    if re.search(r"(?<![\w.])0,\d", source) and not _CALL_WITH_COMMAS.search(source):
        raise unreadable(text, "write decimals with a point, as in 0.5")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep() from None
        if re.search(r"(?<![<>=!])=(?!=)", text):
            raise unreadable(text, "write a comparison as ==, <= or >=") from None
        hint = "; write decimals with a point" if re.search(r"\d,\d", text) else ""
        cause = f"check its brackets and operators (a product needs *){hint}"
        raise unreadable(text, cause) from None


def _too_deep() -> InputError:
    """Return the error for a formula that is nested too deeply."""
    return InputError(
        f"an expression may nest 200 brackets and chain {MAX_DEPTH:,} operations at most"
    )
