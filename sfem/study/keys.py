"""Dotted keys into the tables of a case, such as ``model.breadth``, ``fields.cu.length.1`` or ``fields.*.cov``."""

import copy
import re
from difflib import get_close_matches
from typing import Any

from sfem.basics.errors import InputError, unknown
from sfem.study.tables import keyword

# Two ways to say one thing: setting either drops the other.
_ALTERNATIVES = (
    {"std", "cov"},
    {"length", "scale_of_fluctuation"},
    {"load", "safety_factor"},
    {"maximum_of", "minimum_of"},
)
# A new entry of these sections has to be given as a whole table.
_NEVER_WHOLE_FROM_ONE_KEY = ("fields", "materials", "layers", "piles")


def get_key(tables: dict[str, Any], key: str) -> Any:
    """The value at `key`; for a ``*``, at the first name."""
    value: Any = tables
    for part in _parts(key):
        value = value[next(iter(value)) if part == "*" else _slot(value, part, key)]
    return value


def set_key(tables: dict[str, Any], key: str, value: Any) -> None:
    """Change, add or (for None) remove the value at `key`, in place."""
    *parents, last = _parts(key)
    holders = [tables]
    for depth, part in enumerate(parents):
        whole_only = depth == 1 and keyword(parents[0]) in _NEVER_WHOLE_FROM_ONE_KEY
        holders = [inner for holder in holders for inner in _entered(holder, part, key, whole_only)]
    for holder in holders:
        _assign(holder, last, copy.deepcopy(value), key)


def _entered(holder: Any, part: str, key: str, whole_only: bool) -> list[Any]:
    """What `part` names in `holder`. A table that is missing is added, unless its name looks like a slip."""
    if part == "*" and isinstance(holder, dict) and holder:
        return list(holder.values())
    slot = _slot(holder, part, key)
    if isinstance(holder, dict) and slot not in holder:
        if part == "*" or get_close_matches(part, holder, cutoff=0.8) or (whole_only and holder):
            raise unknown("name", part, holder, key)
        holder[slot] = {}
    return [holder[slot]]


def _assign(holder: Any, last: str, value: Any, key: str) -> None:
    slot = _slot(holder, last, key)
    if value is None:
        if isinstance(holder, dict) and slot not in holder:
            raise unknown("key", last, holder, key)
        del holder[slot]
        return
    for alternatives in _ALTERNATIVES:
        if keyword(last) in alternatives and isinstance(holder, dict):
            for other in [
                each for each in holder if keyword(each) in alternatives - {keyword(last)}
            ]:
                del holder[other]
    holder[slot] = value


def _parts(key: str) -> list[str]:
    """A name that holds a dot goes in quotes; ``length[1]`` is the same as ``length.1``."""
    parts = [
        quoted or plain.strip() for quoted, plain in re.findall(r'"([^"]*)"|([^."\[\]]+)', key)
    ]
    if not parts:
        raise InputError("a key is a dotted path into the case, such as model.breadth")
    return parts


def _slot(holder: Any, part: str, key: str) -> Any:
    """The index or the existing spelling that `part` stands for; `part` itself where a table lacks it."""
    if isinstance(holder, list):
        if not (part.isdecimal() and int(part) < len(holder)):
            raise InputError(f"'{part}' is no place in a list of {len(holder)}; count from 0", key)
        return int(part)
    if not isinstance(holder, dict):
        raise InputError(f"there is a single value above '{part}', not a table or a list", key)
    return (
        part
        if part in holder
        else next((each for each in holder if keyword(each) == keyword(part)), part)
    )
