"""Dotted keys into the tables of a case, such as ``model.breadth`` or ``fields.cu.length.1``."""

import re
from difflib import get_close_matches
from typing import Any

from sfem.errors import InputError, unknown
from sfem.study.schema import keyword

# Two ways to say one thing: setting either drops the other.
_ALTERNATIVES = ({"std", "cov"}, {"length", "scale_of_fluctuation"}, {"load", "safety_factor"})


def get_key(tables: dict[str, Any], key: str) -> Any:
    """The value at `key`."""
    value: Any = tables
    for part in _parts(key):
        value = value[_slot(value, part, key)]
    return value


def set_key(tables: dict[str, Any], key: str, value: Any) -> None:
    """Change, add or (for None) remove the value at `key`, in place."""
    *parents, last = _parts(key)
    holder: Any = tables
    for part in parents:
        slot = _slot(holder, part, key)
        if isinstance(holder, dict) and slot not in holder:
            # Only analyses, correlations and whole sections make sense from a single key; elsewhere it is a slip.
            is_named = holder and keyword(parents[0]) not in ("analyses", "correlations") and holder is not tables
            if is_named or get_close_matches(part, holder, cutoff=0.8):
                raise unknown("name", part, holder, key)
            holder[slot] = {}
        holder = holder[slot]
    slot = _slot(holder, last, key)
    if value is None:
        if isinstance(holder, dict) and slot not in holder:
            raise unknown("key", last, holder, key)
        del holder[slot]
        return
    for alternatives in _ALTERNATIVES:
        if keyword(last) in alternatives and isinstance(holder, dict):
            for other in [each for each in holder if keyword(each) in alternatives - {keyword(last)}]:
                del holder[other]
    holder[slot] = value


def _parts(key: str) -> list[str]:
    """A name that holds a dot goes in quotes; ``length[1]`` is the same as ``length.1``."""
    parts = [quoted or plain.strip() for quoted, plain in re.findall(r'"([^"]*)"|([^."\[\]]+)', key)]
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
    return part if part in holder else next((each for each in holder if keyword(each) == keyword(part)), part)
