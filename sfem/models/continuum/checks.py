"""A limit on the mesh: its response, and the threshold at each of the response's points."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array
from sfem.fem.points import Points
from sfem.models.continuum.responses import responses_of
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.responses.reduced import Combination, Reduced
from sfem.models.continuum.stage import Stage
from sfem.models.description.limits import Limit, Response
from sfem.models.names import single
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State


@dataclass(frozen=True, eq=False)
class Check:
    """The margin at each of P points is ``sign * (limit - response) / scale``; `sign` is 1 for a maximum."""

    response: Functional
    limit: Quantity
    sign: float
    scale: float = 1.0

    @property
    def place(self) -> Points:
        """Where it is checked."""
        return self.response.place

    @property
    def quantities(self) -> list[Quantity]:
        """The values that it needs beyond the model's."""
        return [self.limit, *getattr(self.response, "quantities", ())]

    def margins(self, state: State, responses: Array) -> Array:
        """The margins of some (n, P) responses."""
        margins = state[self.limit] - responses if self.sign > 0 else responses - state[self.limit]
        return margins if self.scale == 1 else margins * (1 / self.scale)

    def worst(self, state: State, responses: Floats) -> Floats:
        """The least of each sample's margins."""
        if state[self.limit].shape[1] == 1:
            responses = (responses.max if self.sign > 0 else responses.min)(axis=1, keepdims=True)
        return self.margins(state, responses).min(axis=1)

    def governing(self, state: State, responses: Floats) -> Floats:
        """Each sample's response at the point where its margin is least."""
        return responses[np.arange(len(responses)), self.margins(state, responses).argmin(axis=1)]


def named_response(stage: Stage, kind: str, name: str, part: Response) -> Functional:
    """The response of a case's ``[responses.NAME]``."""
    with at_key(f"responses.{name}"):
        if part.response not in (known := responses_of(stage)):
            raise unknown(f"response of a {kind} model:", part.response, known, "response")
        _refuse_collapse_keys(part)
        return Reduced.of(name, known[part.response], stage, part)


def check_of(
    stage: Stage, kind: str, key: str, limit: Limit | Expression, named: Mapping[str, Functional]
) -> Check:
    """The check for a limit, or for a margin in the `named` responses, which stands at `key` in a case of a `kind`."""
    if isinstance(limit, Expression):
        margin = Combination(stage, limit, named, f"{key}.g")
        return Check(margin, Quantity(stage.mesh, Expression(0.0), margin.place, f"{key}.g"), -1.0)
    with at_key(key):
        known, placed = (
            responses_of(stage),
            any(each is not None for each in (limit.on, limit.where, limit.at)),
        )
        if limit.response not in (*named, *known):
            raise unknown(
                f"response of a {kind} model:", limit.response, [*named, *known], "response"
            )
        _refuse_collapse_keys(limit)
        if (limit.max is None) == (limit.min is None):
            raise InputError("give either 'max' or 'min'; for both, write two limit states")
        if placed and limit.response not in known:
            raise InputError(
                f"the response '{limit.response}' has its own place; leave out 'on', 'where' and 'at'"
            )
        side, sign = ("min", -1.0) if limit.max is None else ("max", 1.0)
        expression, own = single(getattr(limit, side), side), limit.response in named and not placed
        response = named[limit.response] if own else known[limit.response].at(stage, limit)
    quantity = Quantity(stage.mesh, expression, response.place, f"{key}.{side}")
    if (
        response.name in response.sizes
        and quantity.constant is not None
        and quantity.constant.max() < 0
    ):
        signed = (
            f", or use {each}"
            if (each := f"{response.name}_{stage.mesh.axes[-1]}") in known
            else ""
        )
        raise InputError(
            f"{response.name} is a size, never negative; give a positive 'max'{signed}",
            quantity.key,
        )
    return Check(response, quantity, sign)


def _refuse_collapse_keys(part: Limit | Response) -> None:
    if part.loads is not None:
        raise InputError("belongs to the load_factor of a collapse model", "loads")
    for key in ("min_depth", "within"):
        if getattr(part, key) is not None:
            raise InputError("belongs to the slides of a collapse model", key)
