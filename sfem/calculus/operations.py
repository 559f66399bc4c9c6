"""The functions and operators of expressions, each with its derivatives."""

import math
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    """An elementwise function.

    Attributes
    ----------
    apply
        Computes the result from the arguments.
    slopes
        Takes the result and then the arguments, and returns the derivative by each argument. It is
        None for a function that is piecewise constant.
    arguments
        The number of arguments, for a function that is called by name.
    """

    apply: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] | None = None
    arguments: int = 1


def _condition(compare: Callable[..., Any]) -> Operation:
    """Make a comparison or a logical operator, which gives 1 or 0, and NaN for a NaN argument."""

    def apply(*arguments: Any) -> Any:
        undecided = reduce(np.logical_or, map(np.isnan, arguments))
        return np.where(undecided, np.nan, compare(*arguments))

    return Operation(apply)


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two values by a condition. A NaN condition gives NaN."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


def _special(name: str) -> Callable[[Any], Any]:
    """Defer a function of `scipy.special`, which is slow to import and seldom needed here."""
    return lambda a: getattr(import_module("scipy.special"), name)(a)


def _bell(a: Any) -> Any:
    """Return exp(-a²) / √π, which is half the derivative of erf."""
    return np.exp(-a * a) / math.sqrt(math.pi)


# In the derivatives, r is the result, and the other names are the arguments.
_POWER = Operation(
    np.power, lambda r, a, b: (b * a ** (b - 1), np.where(r == 0, 0.0, r * np.log(a))), 2
)
FUNCTIONS = {
    "sqrt": Operation(np.sqrt, lambda r, a: (0.5 / r,)),
    "exp": Operation(np.exp, lambda r, a: (r,)),
    "log": Operation(np.log, lambda r, a: (1 / a,)),
    "sin": Operation(np.sin, lambda r, a: (np.cos(a),)),
    "cos": Operation(np.cos, lambda r, a: (-np.sin(a),)),
    "tan": Operation(np.tan, lambda r, a: (1 + r * r,)),
    "abs": Operation(np.abs, lambda r, a: (np.sign(a),)),
    "min": Operation(np.minimum, lambda r, a, b: (a <= b, a > b), 2),
    "max": Operation(np.maximum, lambda r, a, b: (a >= b, a < b), 2),
    "where": Operation(_where, lambda r, c, a, b: (0.0, c != 0, c == 0), 3),
    "log10": Operation(np.log10, lambda r, a: (1 / (a * math.log(10)),)),
    "log2": Operation(np.log2, lambda r, a: (1 / (a * math.log(2)),)),
    "log1p": Operation(np.log1p, lambda r, a: (1 / (1 + a),)),
    "expm1": Operation(np.expm1, lambda r, a: (np.exp(a),)),
    "cbrt": Operation(np.cbrt, lambda r, a: (1 / (3 * r * r),)),
    "pow": _POWER,
    "hypot": Operation(
        np.hypot, lambda r, a, b: (np.where(r, a / r, 0.0), np.where(r, b / r, 0.0)), 2
    ),
    "asin": Operation(np.arcsin, lambda r, a: (1 / np.sqrt(1 - a * a),)),
    "acos": Operation(np.arccos, lambda r, a: (-1 / np.sqrt(1 - a * a),)),
    "atan": Operation(np.arctan, lambda r, a: (1 / (1 + a * a),)),
    "atan2": Operation(np.arctan2, lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)), 2),
    "sinh": Operation(np.sinh, lambda r, a: (np.cosh(a),)),
    "cosh": Operation(np.cosh, lambda r, a: (np.sinh(a),)),
    "tanh": Operation(np.tanh, lambda r, a: (np.cosh(a) ** -2,)),
    "asinh": Operation(np.arcsinh, lambda r, a: (1 / np.hypot(1, a),)),
    "acosh": Operation(np.arccosh, lambda r, a: (1 / np.sqrt(a * a - 1),)),
    "atanh": Operation(np.arctanh, lambda r, a: (1 / (1 - a * a),)),
    "radians": Operation(np.radians, lambda r, a: (math.pi / 180,)),
    "degrees": Operation(np.degrees, lambda r, a: (180 / math.pi,)),
    "sign": Operation(np.sign),
    "floor": Operation(np.floor),
    "ceil": Operation(np.ceil),
    "erf": Operation(_special("erf"), lambda r, a: (2 * _bell(a),)),
    "erfc": Operation(_special("erfc"), lambda r, a: (-2 * _bell(a),)),
    "gamma": Operation(_special("gamma"), lambda r, a: (r * _special("digamma")(a),)),
    "normal_cdf": Operation(
        _special("ndtr"), lambda r, a: (_bell(a / math.sqrt(2)) / math.sqrt(2),)
    ),
    "normal_quantile": Operation(
        _special("ndtri"), lambda r, a: (math.sqrt(2) / _bell(r / math.sqrt(2)),)
    ),
}
"""The functions that an expression may call, by name."""

OPERATIONS = FUNCTIONS | {
    "Add": Operation(np.add, lambda r, a, b: (1.0, 1.0)),
    "Sub": Operation(np.subtract, lambda r, a, b: (1.0, -1.0)),
    "Mult": Operation(np.multiply, lambda r, a, b: (b, a)),
    "Div": Operation(np.divide, lambda r, a, b: (1 / b, -r / b)),
    "Pow": _POWER,
    "USub": Operation(np.negative, lambda r, a: (-1.0,)),
    "UAdd": Operation(np.positive, lambda r, a: (1.0,)),
    "Lt": _condition(np.less),
    "LtE": _condition(np.less_equal),
    "Gt": _condition(np.greater),
    "GtE": _condition(np.greater_equal),
    "Eq": _condition(np.equal),
    "NotEq": _condition(np.not_equal),
    "And": _condition(np.logical_and),
    "Or": _condition(np.logical_or),
    "Not": _condition(np.logical_not),
}
"""Every operation by name. An operator has the name of its class in Python's `ast`."""

HOLDS_AT_A_TIE = {"Lt": 0.0, "LtE": 1.0, "Gt": 0.0, "GtE": 1.0, "Eq": 1.0, "NotEq": 0.0}
"""The result of each comparison between two values that are equal to within a tolerance."""
