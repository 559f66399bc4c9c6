"""Checks of the arguments from which models are built."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from sfem.basics.arguments import briefly
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression
from sfem.models.description.keys import Declared, Form


def by_name(given: Any, key: str, kind: type = object) -> dict[str, Any]:
    """Check and copy a dict from names to objects of one kind. None stands for an empty one."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"must be a dict with names as its keys, not {briefly(given)}", key)
    for name, value in given.items():
        if not isinstance(value, kind):
            raise InputError(
                f"expected an sfem.{kind.__name__}, not {briefly(value)}", f"{key}.{name}"
            )
    return dict(given)


def by_pair(given: Any) -> dict[Any, float]:
    """Check and copy a dict of correlations by pairs of inputs. None stands for an empty one."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(map(_is_pair, given)):
        raise InputError(
            f"must be a dict such as {{('c', 'phi'): -0.5}}, not {briefly(given)}", "correlations"
        )
    for value in given.values():
        require_number(value, "correlations")
    return dict(given)


def as_expression(given: Any) -> Expression:
    """Turn a number or a text into an `Expression`, and refuse anything else."""
    if not isinstance(given, str | Real | Expression):
        raise InputError(f"must be a number or an expression, not {briefly(given)}")
    return Expression(given)  # type: ignore[arg-type]


def margin_formulas(g: str | Mapping[str, str], known: Collection[str]) -> dict[str, Expression]:
    """Parse one margin `g`, or several by name, as expressions in the `known` names.

    The result is by name, and a single margin is called "g".
    """
    if not isinstance(g, str | Mapping):
        raise InputError(f"must be an expression, or a dict of them by name, not {briefly(g)}", "g")
    texts = {"g": g} if isinstance(g, str) else g
    if not texts:
        raise InputError("needs at least one limit state, with its g", "limit_states")
    formulas = {}
    for name, text in texts.items():
        with at_key("g" if isinstance(g, str) else f"limit_states.{name}.g"):
            formulas[name] = as_expression(text)
            formulas[name].require(known)
    return formulas


def require_number(value: object, key: str) -> None:
    """Refuse anything but a finite number."""
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"must be a number, not {briefly(value)}", key)


def require_positive(value: object, key: str) -> None:
    """Refuse anything but a finite positive number."""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise InputError(f"must be a positive number, not {briefly(value)}", key)


def require_declared_numbers(part: Declared) -> None:
    """Check each `float` attribute of an input object, such as a pile, against its range."""
    for name, declaration in part.declared.items():
        if declaration.annotation is not float:
            continue
        value = getattr(part, name)
        if declaration.form is Form.POSITIVE:
            require_positive(value, name)
        else:
            require_number(value, name)
        if declaration.form is Form.NOT_NEGATIVE and value < 0:
            raise InputError("cannot be negative", name)


def _is_pair(key: object) -> bool:
    """True for a tuple of two items."""
    return isinstance(key, tuple) and len(key) == 2
