"""Check the limits and named responses that a model on a mesh is given."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression, check_name
from sfem.models.description.limits import Limit, Response
from sfem.models.names import Names, named

GivenLimits: TypeAlias = Mapping[str, Limit | str] | Sequence[Limit | str]
"""Limits or margins, by name or in a list, whose items are then named 1, 2 and so on."""

_NAME = re.compile(r"(?<![\w.])\w+\b(?!\s*\()")  # a whole word that calls no function


def resolved_responses(
    names: Names, responses: Mapping[str, Response] | None
) -> dict[str, Response]:
    """Return the named responses. No name may be that of a random input or a coordinate."""
    resolved = names.resolved("responses", responses or {}, (Response,))
    for name in resolved:
        with at_key(f"responses.{name}"):
            check_name(name, (*names.random, *names.coordinates))
    return resolved


def resolved_limits(
    names: Names, limits: GivenLimits, responses: Collection[str]
) -> dict[str, Limit | Expression]:
    """Return the limits by name: each a `Limit` whose threshold is an expression, or a margin.

    A margin is an expression in the variables and in the names `responses`.
    """
    resolved: dict[str, Limit | Expression] = {}
    for name, limit in named(limits).items():
        if isinstance(limit, str | Expression):
            with at_key(f"limit_states.{name}"):
                resolved[name] = names.expression(limit, "g", "g", spatial=False, also=responses)
        else:
            resolved |= names.resolved("limit_states", {name: limit}, (Limit,))
    if not resolved:
        raise InputError("give at least one limit state", "limit_states")
    return resolved


def with_margins_written_out(text: str, margins: Mapping[str, Expression]) -> str:
    """Replace each limit state's name in an observed quantity by its margin, in brackets.

    The text is read once, so names within a margin stay as they are.
    """
    used = Expression(text).names & margins.keys()

    def replacement(word: re.Match[str]) -> str:
        return f"({margins[word[0]]})" if word[0] in used else word[0]

    return _NAME.sub(replacement, text)
