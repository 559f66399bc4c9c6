"""Limits on a continuum model, as a function of its physical values: state -> solution -> responses -> margins."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression, check_name
from sfem.calculus.tape import Array, side_by_side, widened
from sfem.models.continuum.chain import Chain
from sfem.models.continuum.checks import Check, check_of, named_response
from sfem.models.description.limits import Limit, Response
from sfem.models.names import named
from sfem.models.on_mesh.quantities import Binding
from sfem.models.on_mesh.state import State


class Limits:
    """Some limits on one model. Its components are the points of each limit in turn.

    A margin has the units of its response. Where there are several limits, each is divided by its own size.

    Attributes
    ----------
    model, given, checks
        The model; and each limit, as it was given and on the mesh.
    given_responses, named
        Each named response, likewise.
    limit_states
        The components of each limit.
    binding, random
        The random inputs, and their map from standard normal space.
    at_means
        The state at their physical means.
    """

    limit_states: Mapping[str, slice]

    def __init__(
        self,
        model: Chain,
        limits: Mapping[str, Limit | str],
        responses: Mapping[str, Response] | None = None,
        binding: Binding | None = None,
    ) -> None:
        self.model, self.names, stage = model, model.names.copy(), model.stage
        self.given_responses = self.names.resolved("responses", responses or {}, (Response,))
        for name in self.given_responses:
            with at_key(f"responses.{name}"):
                check_name(name, (*self.names.random, *self.names.coordinates))
        self.named = {
            name: named_response(stage, model.kind, name, part)
            for name, part in self.given_responses.items()
        }
        self.given = {name: self._resolved(name, limit) for name, limit in named(limits).items()}
        if not self.given:
            raise InputError("give at least one limit state", "limit_states")
        self.checks = {
            name: check_of(stage, model.kind, f"limit_states.{name}", limit, self.named)
            for name, limit in self.given.items()
        }
        sizes = {name: len(check.place) for name, check in self.checks.items()}
        ends = zip(sizes.items(), accumulate(sizes.values()), strict=True)
        self.limit_states = {name: slice(end - size, end) for (name, size), end in ends}
        own = [quantity for check in self.checks.values() for quantity in check.quantities]
        random = [quantity for quantity in own if quantity.random]
        if binding is None:
            binding = (
                Binding(model.space, self.names, [*model.quantities, *random])
                if random
                else model.binding
            )
        self.binding, self.random = binding, binding.random
        for quantity in random:
            for name in sorted(quantity.random - self.random.means.keys()):
                raise InputError(
                    f"uses '{name}', on which neither the model nor a limit state depends",
                    quantity.key,
                )
        self.at_means = self.state(self.random.means)
        for each in model.stages:
            each.require_solution(self.at_means)
        for quantity in own:
            quantity.require_finite(self.at_means[quantity])
        if len(self.checks) > 1:
            self.checks = {
                name: _scaled(check, self.at_means) for name, check in self.checks.items()
            }

    def state(self, values: Mapping[str, Array]) -> State:
        """That of a batch with these physical values. Nothing is solved until it is asked for."""
        return State(self.binding, values)

    def responses(self, state: State) -> dict[str, Array]:
        """Each limit's (n, points) responses."""
        with np.errstate(invalid="ignore", over="ignore"):
            found = {
                name: widened(c.response.read(state), len(c.place))
                for name, c in self.checks.items()
            }
        return {
            n: each if len(each) >= state.count else each + np.zeros((state.count, 1))
            for n, each in found.items()
        }

    def margins(self, state: State, responses: Mapping[str, Array]) -> Array:
        """The (n, components) margins."""
        with np.errstate(invalid="ignore"):
            return side_by_side(
                [check.margins(state, responses[name]) for name, check in self.checks.items()]
            )

    def governing(
        self, state: State, responses: Mapping[str, Floats]
    ) -> dict[str, tuple[Floats, Floats | None]]:
        """For each limit, the (n,) response where its margin is least, and the (n, points) responses."""
        return {
            name: (c.governing(state, responses[name]), responses[name])
            for name, c in self.checks.items()
        }

    def reported(self, state: State) -> dict[str, tuple[Floats, Floats | None]]:
        """As `governing`, and then the named responses, each of which goes before a limit of its name."""
        with np.errstate(invalid="ignore", over="ignore"):
            own = {
                name: (np.resize(each.read(state), state.count), None)
                for name, each in self.named.items()
            }
        return self.governing(state, self.responses(state)) | own

    def _resolved(self, name: str, limit: Any) -> Limit | Expression:
        if not isinstance(limit, str | Expression):
            return self.names.resolved("limit_states", {name: limit}, (Limit,))[name]
        with at_key(f"limit_states.{name}"):
            return self.names.expression(limit, "g", "g", spatial=False, also=self.named)


def _scaled(check: Check, means: State) -> Check:
    return replace(
        check,
        scale=float(max(np.abs(means[check.limit]).max(), np.abs(check.response.read(means)).max()))
        or 1.0,
    )
