"""Checks of the arguments from which models are built."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression


def by_name(given: Any, key: str, kind: type = object) -> dict[str, Any]:
    """A dict from names to things of one kind; None stands for an empty one."""
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
    ):
        raise InputError(f"must be a dict with names as its keys, not {given!r:.60}", key)
    for name, each in (given or {}).items():
        if not isinstance(each, kind):
            raise InputError(f"expected an sfem.{kind.__name__}, not {each!r:.60}", f"{key}.{name}")
    return dict(given or {})


def by_pair(given: Any) -> dict[Any, float]:
    """Correlations as a dict; None stands for none."""
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(k, tuple) and len(k) == 2 for k in given)
    ):
        raise InputError(
            f"must be a dict such as {{('c', 'phi'): -0.5}}, not {given!r:.60}", "correlations"
        )
    for value in (given or {}).values():
        require_number(value, "correlations")
    return dict(given or {})


def as_expression(given: Any) -> Expression:
    """A number or a text as an `Expression`."""
    if not isinstance(given, str | Real | Expression):
        raise InputError(f"must be a number or an expression, not {given!r:.60}")
    return Expression(given)  # type: ignore[arg-type]


def margin_formulas(g: str | Mapping[str, str], known: Collection[str]) -> dict[str, Expression]:
    """One margin, or several by name, as expressions in the `known` names."""
    if not isinstance(g, str | Mapping):
        raise InputError(f"must be an expression, or a dict of them by name, not {g!r:.60}", "g")
    formulas = {}
    for name, text in ({"g": g} if isinstance(g, str) else g).items():
        with at_key("g" if isinstance(g, str) else f"limit_states.{name}.g"):
            formulas[name] = as_expression(text)
            formulas[name].require(known)
    if not formulas:
        raise InputError("needs at least one limit state, with its g", "limit_states")
    return formulas


def require_number(value: object, key: str) -> None:
    """Refuse anything but a finite number."""
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"must be a number, not {value!r:.60}", key)


def require_positive(value: object, key: str) -> None:
    """Refuse anything but a finite positive number."""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise InputError(f"must be a positive number, not {value!r:.60}", key)
