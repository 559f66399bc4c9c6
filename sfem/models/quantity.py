"""An expression in a model's variables and margins, as a limit state in the same standard normal space."""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus.expressions import Expression
from sfem.reliability.limit_state import LimitState, Wrapper


class Observable(Wrapper):
    """Its margin is the expression's value. A limit state's name stands for its margin, and ``g`` for the least."""

    def __init__(self, model: LimitState, text: str) -> None:
        super().__init__(model)
        self.expression, self.limit_states = Expression(text), {}
        self._variables, self._names = (
            list(model.random_variables.marginals),
            ["g", *model.limit_states],
        )
        self.expression.require([*self._variables, *self._names])
        self._columns = model.random_variables.columns(model.inputs)

    def _components(self, u: Floats) -> Floats:
        values = self.random_variables.values(u[:, self._columns])
        if self.expression.names - values.keys():
            margins = np.broadcast_to(self.model.named_margins(u), (len(u), len(self._names)))
            values = dict(zip(self._names, margins.T, strict=True)) | values
        return np.broadcast_to(self.expression.evaluate(values), len(u))[:, None].copy()
