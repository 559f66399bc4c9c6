"""A Python function as the idealised model of the model correction factor method."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, unknown
from sfem.models.function import UserCode
from sfem.probability.variables import Correlations, Variables
from sfem.reliability.design_points.search import linearised
from sfem.reliability.mcfm.mode import Mode


def idealised(
    function: Callable[..., Any],
    variables: Mapping[str, Any],
    *,
    resistances: Sequence[str],
    correlations: Correlations | None = None,
    vectorized: bool = False,
) -> list[Mode]:
    """Return the failure modes of a cheap model, to pass to `mcfm` beside an elaborate one.

    Parameters
    ----------
    function
        Takes the variables as keywords, and returns one margin for each failure mode. Failure is
        ``g <= 0``.
    variables, correlations
        As for the elaborate `Function`, and in the same order. The distributions may be simpler.
    resistances
        The variables that the correction factor multiplies.
    vectorized
        The function takes whole batches, and returns (n,) or (n, modes) margins.
    """
    names = [resistances] if isinstance(resistances, str) else list(resistances)
    if not isinstance(variables, Mapping):
        raise InputError("must be distributions by name", "variables")
    if not names:
        raise InputError(
            "needs at least one variable for the correction factor to multiply", "resistances"
        )
    undefined = [name for name in names if name not in variables]
    if undefined:
        raise unknown("variable", undefined[0], variables, "resistances")
    model = _ScaledFunction(function, Variables(variables, correlations), names, vectorized)
    count = model.components(np.r_[np.zeros(len(variables)), 1.0]).shape[1]
    return [Mode(f"mode {number + 1}", partial(model.margin, number)) for number in range(count)]


class _ScaledFunction(UserCode):
    """The user's function, with its resistances multiplied by the correction factor ν.

    ν is one more coordinate after ``u``, so that finite differences give the derivative by it too.
    """

    is_model = False

    def __init__(
        self,
        function: Callable[..., Any],
        variables: Variables,
        resistances: Sequence[str],
        vectorized: bool,
    ) -> None:
        super().__init__(
            function,
            variables.marginals,
            vectorized=vectorized,
            on_error="raise",
            thread_safe=False,
        )
        self._variables = variables
        self._resistances = resistances
        self.dimension = variables.dimension + 1

    def margin(self, component: int, u: Floats, nu: Floats) -> tuple[Floats, Floats, Floats]:
        """Return one mode's margin and its derivatives by ``u`` and ν, as `Mode.margin` does."""
        if u.shape[1] != self._variables.dimension:
            raise InputError(
                f"the elaborate model has {u.shape[1]} random variables, and the idealised one "
                f"{self._variables.dimension}; give both the same"
            )
        g, gradient = linearised(self, component, np.column_stack([u, nu]))
        return g, gradient[:, :-1], gradient[:, -1]

    def _arguments(self, u: Floats) -> Sequence[Floats]:
        """Return the variables' values, with the resistances times ν, the last column of `u`."""
        values = self._variables.values(u[:, :-1])
        return [
            value * u[:, -1] if name in self._resistances else value
            for name, value in values.items()
        ]
