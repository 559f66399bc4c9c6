"""An observed expression in a model's variables and margins."""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus.expressions import Expression
from sfem.reliability.limit_state import LimitState, Wrapper


class Observable(Wrapper):
    """An expression as a limit state, in the standard normal space of the model.

    Its margin is the expression's value. In the expression a limit state's name stands for its
    margin, and ``g`` for the least margin.
    """

    def __init__(self, model: LimitState, text: str) -> None:
        super().__init__(model)
        self.expression = Expression(text)
        self.limit_states = {}
        self._variables = list(model.random_variables.marginals)
        self._names = ["g", *model.limit_states]
        self.expression.require([*self._variables, *self._names])
        self._columns = model.random_variables.columns(model.inputs)

    def _components(self, u: Floats) -> Floats:
        """Return the (n, 1) values of the observed expression."""
        values = self.random_variables.values(u[:, self._columns])
        # Run the model only if the expression uses a margin.
        if self.expression.names - values.keys():
            margins = np.broadcast_to(self.model.named_margins(u), (len(u), len(self._names)))
            values = dict(zip(self._names, margins.T, strict=True)) | values
        return np.broadcast_to(self.expression.evaluate(values), len(u))[:, None].copy()
