"""``[definitions]``: names for numbers and expressions, substituted wherever a case uses them."""

import math
import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression, check_name

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*\b")


class Definitions:
    """The definitions of one case, each in terms of variables, fields and coordinates alone.

    Attributes
    ----------
    values
        For each name, a number or the text of an expression.
    used
        The names that have been substituted so far.
    """

    def __init__(self, given: Mapping[str, float | str]) -> None:
        self.values: dict[str, float | str] = {}
        self.used: set[str] = set()
        needs = {name: set(_NAME.findall(str(value))) & set(given) for name, value in given.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise InputError(f"depends on itself: {' uses '.join(cycle)}", cycle[0]) from None
        for name in order:
            with at_key(name):
                check_name(name)
                value = given[name]
                self.values[name] = (
                    _number_or_text(self._substituted(value)) if isinstance(value, str) else value
                )

    def appear_in(self, value: Any) -> bool:
        """Whether a value of the case is text that uses a definition."""
        return isinstance(value, str) and not self.values.keys().isdisjoint(_NAME.findall(value))

    def condition(self, text: str) -> str:
        """Substitute the definitions into a condition."""
        return self._substituted(text)

    def value(self, text: str, *, numeric: bool) -> float | str:
        """Substitute the definitions into an expression, and evaluate it if no name is left.

        If `numeric`, a name that is left is an error. Returns a number in that case, and otherwise
        the text of the expression.
        """
        value = _number_or_text(self._substituted(text))
        if numeric and isinstance(value, str):
            raise InputError(
                f"must be a number, but '{text}' depends on '{min(Expression(value).names)}'"
            )
        return value

    def _substituted(self, text: str) -> str:
        """Replace each defined name in a text by its value, in brackets where those are needed."""

        def replacement(match: re.Match[str]) -> str:
            """Return the text that replaces one matched name, and note the definition as used."""
            if match[0] not in self.values:
                return match[0]
            if text[match.end() :].lstrip().startswith("("):
                raise InputError(
                    f"'{match[0]}' names a value here, so it is no function; a product needs *"
                )
            self.used.add(match[0])
            value = self.values[match[0]]
            if isinstance(value, str):
                return value if value.isidentifier() or match[0] == text else f"({value})"
            return f"({value!r})" if value < 0 else repr(value)

        return _NAME.sub(replacement, text)


def _number_or_text(text: str) -> float | str:
    """Evaluate an expression that has no names; return the text of any other."""
    expression = Expression(text)
    if expression.names:
        return expression.text
    number = float(expression.evaluate({}))
    if not math.isfinite(number):
        raise InputError(f"'{text}' has no finite value")
    return number
