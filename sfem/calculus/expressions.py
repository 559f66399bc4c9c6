"""Arithmetic expressions from case files: parsed and differentiated, never executed as Python."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, unknown

MAX_LENGTH = 100_000
MAX_DEPTH = 2_000


class _Operation(NamedTuple):
    """`slopes` takes the result and then the arguments, and gives a derivative for each argument."""

    apply: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] | None = None
    arguments: int = 1


def _test(compare: Callable[..., Any]) -> _Operation:
    """A condition is 1 or 0, and NaN where it cannot be decided."""
    return _Operation(
        lambda *args: np.where(reduce(np.logical_or, map(np.isnan, args)), np.nan, compare(*args))
    )


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _special(name: str) -> Callable[[Any], Any]:
    """A function of `scipy.special`, which is slow to import and seldom needed here."""
    return lambda a: getattr(import_module("scipy.special"), name)(a)


def _bell(a: Any) -> Any:
    return np.exp(-a * a) / math.sqrt(math.pi)


_POWER = _Operation(
    np.power, lambda r, a, b: (b * a ** (b - 1), np.where(r == 0, 0.0, r * np.log(a))), 2
)
_FUNCTIONS = {
    "sqrt": _Operation(np.sqrt, lambda r, a: (0.5 / r,)),
    "exp": _Operation(np.exp, lambda r, a: (r,)),
    "log": _Operation(np.log, lambda r, a: (1 / a,)),
    "sin": _Operation(np.sin, lambda r, a: (np.cos(a),)),
    "cos": _Operation(np.cos, lambda r, a: (-np.sin(a),)),
    "tan": _Operation(np.tan, lambda r, a: (1 + r * r,)),
    "abs": _Operation(np.abs, lambda r, a: (np.sign(a),)),
    "min": _Operation(np.minimum, lambda r, a, b: (a <= b, a > b), 2),
    "max": _Operation(np.maximum, lambda r, a, b: (a >= b, a < b), 2),
    "where": _Operation(_where, lambda r, c, a, b: (0.0, c != 0, c == 0), 3),
    "log10": _Operation(np.log10, lambda r, a: (1 / (a * math.log(10)),)),
    "log2": _Operation(np.log2, lambda r, a: (1 / (a * math.log(2)),)),
    "log1p": _Operation(np.log1p, lambda r, a: (1 / (1 + a),)),
    "expm1": _Operation(np.expm1, lambda r, a: (np.exp(a),)),
    "cbrt": _Operation(np.cbrt, lambda r, a: (1 / (3 * r * r),)),
    "pow": _POWER,
    "hypot": _Operation(
        np.hypot, lambda r, a, b: (np.where(r, a / r, 0.0), np.where(r, b / r, 0.0)), 2
    ),
    "asin": _Operation(np.arcsin, lambda r, a: (1 / np.sqrt(1 - a * a),)),
    "acos": _Operation(np.arccos, lambda r, a: (-1 / np.sqrt(1 - a * a),)),
    "atan": _Operation(np.arctan, lambda r, a: (1 / (1 + a * a),)),
    "atan2": _Operation(np.arctan2, lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)), 2),
    "sinh": _Operation(np.sinh, lambda r, a: (np.cosh(a),)),
    "cosh": _Operation(np.cosh, lambda r, a: (np.sinh(a),)),
    "tanh": _Operation(np.tanh, lambda r, a: (np.cosh(a) ** -2,)),
    "asinh": _Operation(np.arcsinh, lambda r, a: (1 / np.hypot(1, a),)),
    "acosh": _Operation(np.arccosh, lambda r, a: (1 / np.sqrt(a * a - 1),)),
    "atanh": _Operation(np.arctanh, lambda r, a: (1 / (1 - a * a),)),
    "radians": _Operation(np.radians, lambda r, a: (math.pi / 180,)),
    "degrees": _Operation(np.degrees, lambda r, a: (180 / math.pi,)),
    "sign": _Operation(np.sign),
    "floor": _Operation(np.floor),
    "ceil": _Operation(np.ceil),
    "erf": _Operation(_special("erf"), lambda r, a: (2 * _bell(a),)),
    "erfc": _Operation(_special("erfc"), lambda r, a: (-2 * _bell(a),)),
    "gamma": _Operation(_special("gamma"), lambda r, a: (r * _special("digamma")(a),)),
    "normal_cdf": _Operation(
        _special("ndtr"), lambda r, a: (_bell(a / math.sqrt(2)) / math.sqrt(2),)
    ),
    "normal_quantile": _Operation(
        _special("ndtri"), lambda r, a: (math.sqrt(2) / _bell(r / math.sqrt(2)),)
    ),
}
_TAKES_A_COMMA = re.compile(
    rf"({'|'.join(name for name, each in _FUNCTIONS.items() if each.arguments > 1)}) ?\(",
    re.IGNORECASE,
)
_OPERATIONS = _FUNCTIONS | {
    "Add": _Operation(np.add, lambda r, a, b: (1.0, 1.0)),
    "Sub": _Operation(np.subtract, lambda r, a, b: (1.0, -1.0)),
    "Mult": _Operation(np.multiply, lambda r, a, b: (b, a)),
    "Div": _Operation(np.divide, lambda r, a, b: (1 / b, -r / b)),
    "Pow": _POWER,
    "USub": _Operation(np.negative, lambda r, a: (-1.0,)),
    "UAdd": _Operation(np.positive, lambda r, a: (1.0,)),
    "Lt": _test(np.less),
    "LtE": _test(np.less_equal),
    "Gt": _test(np.greater),
    "GtE": _test(np.greater_equal),
    "Eq": _test(np.equal),
    "NotEq": _test(np.not_equal),
    "And": _test(np.logical_and),
    "Or": _test(np.logical_or),
    "Not": _test(np.logical_not),
}
# For each comparison: whether it holds between two values that are equal to within a tolerance.
_HOLDS_AT_A_TIE = {"Lt": 0.0, "LtE": 1.0, "Gt": 0.0, "GtE": 1.0, "Eq": 1.0, "NotEq": 0.0}

RESERVED = frozenset(
    {
        "sqrt",
        "exp",
        "log",
        "sin",
        "cos",
        "tan",
        "abs",
        "min",
        "max",
        "where",
        "pi",
        "and",
        "or",
        "not",
    }
)
"""Words that cannot name a variable or a field. The other functions' names, such as ``gamma`` and ``floor``, can."""

# Python's other keywords, such as `lambda` and `yield`, are fine names in engineering: hide them from its parser.
_ESCAPE = "_sfem_keyword_"
_KEYWORDS = re.compile(r"\b(" + "|".join(set(keyword.kwlist) - RESERVED) + r")\b")


class _Step(NamedTuple):
    """One line of the program: a number, a name, or an operation on earlier steps."""

    kind: str
    value: Any


class Expression:
    """A number, or a formula in named values, evaluated elementwise on arrays that broadcast together.

    Conditions are 1 or 0. What has no value, such as the root of a negative number, is NaN.

    Attributes
    ----------
    text
        The formula as given.
    names
        The names that it uses.
    """

    def __init__(self, source: "float | str | Expression") -> None:
        if isinstance(source, Expression):
            source = source.text
        if not isinstance(source, str) and not math.isfinite(source):
            raise InputError(f"{source} is not a finite number")
        self.text: str = source.strip() if isinstance(source, str) else repr(float(source))
        self._steps = _Compiler(self.text).steps
        self.names: frozenset[str] = frozenset(
            step.value for step in self._steps if step.kind == "name"
        )
        self._functions = sorted(
            {step.kind for step in self._steps} & (_FUNCTIONS.keys() - RESERVED)
        )

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __str__(self) -> str:
        return self.text

    def require(self, known: Collection[str]) -> None:
        """Raise `InputError` if the expression uses a name that is not in `known`."""
        for name in sorted(self.names):
            if name not in known:
                raise unknown("name", name, known)
        for name in self._functions:
            if name in known:
                raise _fault(
                    self.text,
                    f"'{name}' names a value here, so it is no function; a product needs *",
                )

    def evaluate(self, values: Mapping[str, ArrayLike], *, tolerance: float = 0.0) -> Floats:
        """The value, in the broadcast shape of the names used. Comparisons take numbers within `tolerance` as equal."""
        return np.asarray(self._run(values, tolerance, keep=False)[-1], dtype=float)

    def derivatives(
        self, values: Mapping[str, ArrayLike], names: Iterable[str]
    ) -> tuple[Floats, dict[str, Floats]]:
        """The value, and its exact elementwise derivative (in its shape) by each of `names` that the formula uses."""
        results = self._run(values, 0.0, keep=True)
        value = np.asarray(results[-1], dtype=float)
        found = {name: np.zeros(value.shape) for name in names if name in self.names}
        adjoints: dict[int, Any] = {len(results) - 1: 1.0}
        with np.errstate(all="ignore"):
            for index, (kind, operands) in reversed(list(enumerate(self._steps))):
                if (adjoint := adjoints.pop(index, None)) is None or kind == "number":
                    continue
                if kind == "name":
                    if operands in found:
                        found[operands] += adjoint
                elif slopes := _OPERATIONS[kind].slopes:
                    for operand, slope in zip(
                        operands,
                        slopes(results[index], *(results[i] for i in operands)),
                        strict=True,
                    ):
                        # A branch that is not taken passes nothing on, even where its slope is NaN or infinite.
                        adjoints[operand] = np.where(
                            (adjoint == 0) | (slope == 0), 0.0, adjoint * slope
                        )
        return value, found

    def folded(self, leaf: Callable[[str | float], Any], join: Callable[..., Any]) -> Any:
        """Built up from ``leaf(name or number)``, by ``join(operation, its numpy function, *arguments)``."""
        parts: list[Any] = []
        for kind, operands in self._steps:
            operation = _OPERATIONS.get(kind)
            parts.append(
                join(kind, operation.apply, *(parts[i] for i in operands))
                if operation
                else leaf(operands)
            )
        return parts[-1]

    def is_affine(self, names: Collection[str]) -> bool:
        """Whether the formula is, by its form, a constant plus multiples of `names`; other names count as constants."""

        def degree(kind: str, _: object, *given: int) -> int:
            if kind == "Mult":
                return sum(given)
            if kind in ("Add", "Sub", "USub", "UAdd") or (kind, given[-1]) == ("Div", 0):
                return max(given)
            return max(given) if (kind, given[0]) == ("where", 0) else 2 * any(given)

        return bool(self.folded(lambda leaf: int(leaf in names), degree) <= 1)

    def branches(self) -> "tuple[Expression, ...]":
        """The expressions of which this one is the minimum: the arguments of an outermost ``min``, or itself."""
        source = _escaped(self.text)
        match _parse(source, self.text):
            case ast.Call(func=ast.Name(id=name), args=arguments) if name.lower() == "min":
                texts = (
                    str(ast.get_source_segment(source, each)).replace(_ESCAPE, "")
                    for each in arguments
                )
                return tuple(branch for text in texts for branch in Expression(text).branches())
        return (self,)

    def _run(self, values: Mapping[str, ArrayLike], tolerance: float, keep: bool) -> list[Any]:
        self.require(values)
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, operands in self._steps:
                if kind in ("number", "name"):
                    results.append(
                        np.asarray(operands if kind == "number" else values[operands], dtype=float)
                    )
                    continue
                arguments = [results[i] for i in operands]
                result = _OPERATIONS[kind].apply(*arguments)
                if tolerance and kind in _HOLDS_AT_A_TIE:
                    result = np.where(
                        np.abs(np.subtract(*arguments)) <= tolerance, _HOLDS_AT_A_TIE[kind], result
                    )
                results.append(result)
                for i in () if keep else operands:  # each step is used once, so its memory can go
                    results[i] = None
        return results


class _Compiler:
    """Turns a formula into steps, without recursion, so that long sums are no trouble."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.steps: list[_Step] = []
        finished: list[int] = []
        stack: list[tuple[Any, int]] = [(_parse(_escaped(text), text), 0)]
        while stack:
            node, depth = stack.pop()
            if depth > MAX_DEPTH:
                raise _too_deep()
            if isinstance(node, ast.AST):
                step, operands = self._split(node)
                stack += [(step, depth), *((operand, depth + 1) for operand in reversed(operands))]
                continue
            if node.kind in _OPERATIONS:
                node = _Step(
                    node.kind, tuple(reversed([finished.pop() for _ in range(node.value)]))
                )
            finished.append(len(self.steps))
            self.steps.append(node)

    def _split(self, node: ast.AST) -> tuple[_Step, list[ast.expr]]:
        match node:
            case ast.Constant(value=int() | float() as number):
                if not abs(number) < 1.7e308:
                    raise _fault(self.text, "a number is too large")
                return _Step("number", float(number)), []
            case ast.Name(id="pi"):
                return _Step("number", math.pi), []
            case ast.Name(id=name):
                return _Step("name", self._as_typed(name.removeprefix(_ESCAPE))), []
            case ast.BinOp(op=ast.BitXor()):
                raise _fault(self.text, "write a power as **, not ^")
            case ast.BinOp(left=left, op=op, right=right):
                return self._operation(type(op).__name__, [left, right])
            case ast.UnaryOp(op=op, operand=operand):
                return self._operation(type(op).__name__, [operand])
            case ast.BoolOp(op=op, values=[*others, last]):
                return self._operation(
                    type(op).__name__, [ast.BoolOp(op, others) if others[1:] else others[0], last]
                )
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._operation(type(op).__name__, [left, right])
            case ast.Compare(left=left, ops=ops, comparators=rights):
                if any(
                    isinstance(inner, ast.Compare)
                    for each in rights[:-1]
                    for inner in ast.walk(each)
                ):
                    raise _fault(self.text, "join comparisons of comparisons with 'and'")
                pairs = (
                    ast.Compare(left, ops[:1], rights[:1]),
                    ast.Compare(rights[0], ops[1:], rights[1:]),
                )
                return self._operation("And", list(pairs))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name.removeprefix(_ESCAPE), arguments)
            case ast.Tuple():
                raise _fault(
                    self.text,
                    "a comma stands outside a function; write decimals with a point, as in 0.5",
                )
        raise _fault(
            self.text,
            "only numbers, names, + - * / **, comparisons, and, or, not and functions are allowed",
        )

    def _operation(self, kind: str, operands: list[ast.expr]) -> tuple[_Step, list[ast.expr]]:
        if kind not in _OPERATIONS:
            raise _fault(self.text, "the operators are + - * / **, comparisons, and, or, not")
        return _Step(kind, len(operands)), operands

    def _call(self, name: str, arguments: list[ast.expr]) -> tuple[_Step, list[ast.expr]]:
        if (function := name.lower()) not in _FUNCTIONS:
            raise unknown("function", name, _FUNCTIONS)
        if function in ("min", "max") and arguments:
            if len(arguments) == 1:
                return self._operation("UAdd", arguments)
            half = len(arguments) // 2
            parts = arguments[:half], arguments[half:]
            return self._operation(
                function, [ast.Call(ast.Name(name), p, []) if p[1:] else p[0] for p in parts]
            )
        if len(arguments) != (needed := _FUNCTIONS[function].arguments):
            cause = f"{function} takes {needed} argument{'s' * (needed > 1)}, not {len(arguments)}"
            raise _fault(
                self.text, cause + "; write decimals with a point" * (len(arguments) > needed)
            )
        return self._operation(function, arguments)

    def _as_typed(self, name: str) -> str:
        """Undo the parser's folding of look-alike letters, such as the micro sign to mu."""
        if self.text.isascii():
            return name
        return next(
            (w for w in re.findall(r"\w+", self.text) if unicodedata.normalize("NFKC", w) == name),
            name,
        )


def _escaped(text: str) -> str:
    return _KEYWORDS.sub(
        _ESCAPE + r"\1", " ".join(re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text).split())
    )


def _parse(source: str, text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have at most {MAX_LENGTH:,} characters")
    if "#" in source:
        raise _fault(text, "a comment cannot stand inside an expression")
    if re.search(r"(?<![\w.])0,\d", source) and not _TAKES_A_COMMA.search(source):
        raise _fault(text, "write decimals with a point, as in 0.5")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep() from None
        if re.search(r"(?<![<>=!])=(?!=)", text):
            raise _fault(text, "write a comparison as ==, <= or >=") from None
        hint = "; write decimals with a point" if re.search(r"\d,\d", text) else ""
        raise _fault(text, f"check its brackets and operators (a product needs *){hint}") from None


def _too_deep() -> InputError:
    return InputError(
        f"an expression may nest 200 brackets and chain {MAX_DEPTH:,} operations at most"
    )


def _fault(text: str, cause: str) -> InputError:
    return InputError(
        f"cannot read the expression '{text if len(text) < 70 else text[:60] + ' ...'}': {cause}"
    )


def check_name(name: str, taken: Collection[str] = ()) -> None:
    """Raise `InputError` unless `name` can stand for a value in an expression."""
    if not name.isidentifier():
        raise InputError(
            f"'{name}' cannot be used in an expression: use letters, digits and _, starting with a letter"
        )
    if name in RESERVED or name in taken:
        raise InputError(f"the name '{name}' already has a meaning here; choose another")
