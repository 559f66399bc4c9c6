"""Arithmetic expressions from case files: parsed and differentiated, never executed as Python."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, unknown
from sfem.calculus.operations import FUNCTIONS, HOLDS_AT_A_TIE, OPERATIONS
from sfem.calculus.parser import RESERVED, arguments_of_min, steps_of, unreadable

_Folded = TypeVar("_Folded")


class Expression:
    """A number, or a formula in named values, evaluated elementwise on arrays that broadcast.

    A condition gives 1 or 0. What has no value, such as the root of a negative number, is NaN.

    Attributes
    ----------
    text
        The formula as given.
    names
        The names of the values that it uses.
    """

    def __init__(self, source: "float | str | Expression") -> None:
        if isinstance(source, Expression):
            source = source.text
        if not isinstance(source, str) and not math.isfinite(source):
            raise InputError(f"{source} is not a finite number")
        self.text: str = source.strip() if isinstance(source, str) else repr(float(source))
        self._steps = steps_of(self.text)
        self.names: frozenset[str] = frozenset(
            step.value for step in self._steps if step.kind == "name"
        )
        # The functions that it calls, and whose names a variable could have too.
        kinds = {step.kind for step in self._steps}
        self._unreserved_functions = sorted(kinds & (FUNCTIONS.keys() - RESERVED))

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __str__(self) -> str:
        return self.text

    def require(self, known: Collection[str]) -> None:
        """Raise `InputError` if the formula uses a name that is not `known`, or calls a value."""
        for name in sorted(self.names):
            if name not in known:
                raise unknown("name", name, known)
        for name in self._unreserved_functions:
            if name in known:
                cause = f"'{name}' names a value here, so it is no function; a product needs *"
                raise unreadable(self.text, cause)

    def evaluate(self, values: Mapping[str, ArrayLike], *, tolerance: float = 0.0) -> Floats:
        """Return the value, in the broadcast shape of the values that it uses.

        Comparisons take numbers within `tolerance` of each other as equal.
        """
        return np.asarray(self._results(values, tolerance, keep_all=False)[-1], dtype=float)

    def derivatives(
        self, values: Mapping[str, ArrayLike], names: Iterable[str]
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return the value, and its exact elementwise derivative by each of `names` that it uses.

        Each derivative has the shape of the value.
        """
        results = self._results(values, 0.0, keep_all=True)
        value = np.asarray(results[-1], dtype=float)
        derivatives = {name: np.zeros(value.shape) for name in names if name in self.names}

        # Go backwards through the steps. An adjoint is the value's derivative by a step's result.
        adjoints: dict[int, Any] = {len(results) - 1: 1.0}
        with np.errstate(all="ignore"):
            for index, (kind, operands) in reversed(list(enumerate(self._steps))):
                adjoint = adjoints.pop(index, None)
                if adjoint is None or kind == "number":
                    continue
                if kind == "name":
                    if operands in derivatives:
                        derivatives[operands] += adjoint
                    continue
                slopes_of = OPERATIONS[kind].slopes
                if slopes_of is None:
                    continue
                slopes = slopes_of(results[index], *(results[operand] for operand in operands))
                for operand, slope in zip(operands, slopes, strict=True):
                    # A branch that is not taken passes nothing on, even if its slope is not finite.
                    not_taken = (adjoint == 0) | (slope == 0)
                    adjoints[operand] = np.where(not_taken, 0.0, adjoint * slope)
        return value, derivatives

    def folded(
        self, leaf: Callable[[str | float], _Folded], join: Callable[..., _Folded]
    ) -> _Folded:
        """Fold the formula's tree from its leaves up, and return what its root gives.

        A name or a number gives ``leaf(name or number)``. An operation gives ``join(its name, its
        numpy function, *what its operands gave)``.
        """
        parts: list[_Folded] = []
        for kind, operands in self._steps:
            if kind in OPERATIONS:
                arguments = [parts[operand] for operand in operands]
                parts.append(join(kind, OPERATIONS[kind].apply, *arguments))
            else:
                parts.append(leaf(operands))
        return parts[-1]

    def is_affine(self, names: Collection[str]) -> bool:
        """True if the formula is, by its form, a constant plus multiples of `names`.

        Other names count as constants.
        """

        def degree(kind: str, _: object, *degrees: int) -> int:
            """Return the polynomial degree of an operation's result, or 2 if it has none."""
            if kind == "Mult":
                return sum(degrees)
            is_linear = (
                kind in ("Add", "Sub", "USub", "UAdd")
                or (kind == "Div" and degrees[-1] == 0)
                or (kind == "where" and degrees[0] == 0)
            )
            return max(degrees) if is_linear else 2 * any(degrees)

        return self.folded(lambda leaf: int(leaf in names), degree) <= 1

    def branches(self) -> "tuple[Expression, ...]":
        """Return the arguments of an outermost ``min``, with directly nested ``min`` flattened.

        A formula that is not a call of ``min`` is its own only branch.
        """
        texts = arguments_of_min(self.text)
        if texts is None:
            return (self,)
        return tuple(branch for text in texts for branch in Expression(text).branches())

    def _results(
        self, values: Mapping[str, ArrayLike], tolerance: float, keep_all: bool
    ) -> list[Any]:
        """Return the result of each operation, name and number of the formula, in postfix order.

        Without `keep_all`, all but the last are None. `tolerance` is as for `evaluate`.
        """
        self.require(values)
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, operands in self._steps:
                if kind in ("number", "name"):
                    given = operands if kind == "number" else values[operands]
                    results.append(np.asarray(given, dtype=float))
                    continue
                arguments = [results[operand] for operand in operands]
                result = OPERATIONS[kind].apply(*arguments)
                if tolerance and kind in HOLDS_AT_A_TIE:
                    is_tie = np.abs(np.subtract(*arguments)) <= tolerance
                    result = np.where(is_tie, HOLDS_AT_A_TIE[kind], result)
                results.append(result)
                if not keep_all:
                    # Each step is used only once, so the operands' memory can be freed.
                    for operand in operands:
                        results[operand] = None
        return results


def check_name(name: str, taken: Collection[str] = ()) -> None:
    """Raise `InputError` unless `name` can stand for a value in an expression."""
    if not name.isidentifier():
        raise InputError(
            f"'{name}' cannot be used in an expression: use letters, digits and _, "
            "starting with a letter"
        )
    if name in RESERVED or name in taken:
        raise InputError(f"the name '{name}' already has a meaning here; choose another")
