"""Compare a value with a type annotation, and put values and types into words for an error."""

import dataclasses
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from numbers import Integral, Real
from os import PathLike
from types import NoneType, SimpleNamespace, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.errors import InputError

_IN_WORDS: dict[Any, str] = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    PathLike: "a path",
    Mapping: "a dict",
    Callable: "a function",
    np.ndarray: "an array of numbers",
}
_ADVICE = {
    "LimitState": "A model gives one by exceeds() or falls_below(), or has one as its limit_state"
}
_LIST_TYPES = ("Sequence", "Collection", "list", "tuple")
_LONGEST_QUOTE = 60


class ArgumentError(InputError, TypeError):
    """An argument is unknown, missing or of the wrong kind. Python code expects a `TypeError`."""


def is_ours(definition: Any) -> bool:
    """True if a class or a function is defined in this package."""
    return (getattr(definition, "__module__", None) or "").startswith("sfem.")


def briefly(value: object) -> str:
    """Quote a wrong value for a message, in at most 60 characters.

    An object of this package that has no short text is named by its type.
    """
    text = repr(value)
    kind = type(value)
    is_unhelpful = len(text) > _LONGEST_QUOTE or "\n" in text or kind.__repr__ is object.__repr__
    if is_ours(kind) and is_unhelpful:
        return _in_words(kind)
    return " ".join(text.split())[:_LONGEST_QUOTE]


def resolved(annotation: Any, namespace: dict[str, Any]) -> Any:
    """Evaluate any quoted names in an annotation, and strip `Annotated`. Failure gives `Any`."""
    if annotation is inspect.Parameter.empty:
        return Any
    holder = SimpleNamespace(__annotations__={"hint": annotation})
    try:
        return get_type_hints(holder, namespace)["hint"]
    except (NameError, TypeError):  # it holds a name that only the type checker can follow
        return Any


def mismatch(value: Any, hint: Any, key: str) -> ArgumentError | None:
    """Return an error if `value`, or something in it, is not of the type `hint`; or else None.

    `key` is the name by which the error calls the value.
    """
    options = get_args(hint) if _is_union(hint) else (hint,)
    if bytes in options and not any(map(is_ours, options)):
        # numpy's ArrayLike admits text, but we mean numbers.
        options = (np.ndarray, NoneType) if NoneType in options else (np.ndarray,)

    # The value fits if its contents fit any option of its own kind.
    faults = [_mismatch_within(value, option, key) for option in options if _is_a(value, option)]
    if faults:
        return faults[0] if all(faults) else None

    *others, last = dict.fromkeys(_in_words(option) for option in options if option is not NoneType)
    wanted = f"{', '.join(others)} or {last}" if others else last
    names = [getattr(option, "__name__", "") for option in options]
    advice = "".join(f". {_ADVICE[name]}" for name in names if name in _ADVICE)
    return ArgumentError(f"must be {wanted}, not {briefly(value)}{advice}", key)


def short_name(hint: Any) -> str:
    """Write a type for ``help``: without module paths, and with ``ArrayLike`` as one word.

    An `Annotated` type that is marked with a member of an enumeration takes that member's value.
    """
    if isinstance(hint, str):
        return hint
    arguments = get_args(hint)
    if get_origin(hint) is Annotated:
        names = [str(mark.value) for mark in arguments[1:] if isinstance(mark, Enum)]
        return names[-1] if names else short_name(arguments[0])
    if _is_union(hint):
        array_like = get_args(ArrayLike)
        if array_like and all(option in arguments for option in array_like):
            others = [option for option in arguments if option not in array_like]
            return " | ".join(["ArrayLike", *map(short_name, others)])
        return " | ".join(map(short_name, arguments))
    if hint is NoneType:
        return "None"
    if arguments and (get_origin(hint) is Mapping or _is_list(get_origin(hint))):
        inner = ["..." if argument is Ellipsis else short_name(argument) for argument in arguments]
        return f"{hint.__name__}[{', '.join(inner)}]"
    return re.sub(r"\b(?:\w+\.)+(?=\w)", "", inspect.formatannotation(hint))


def _is_a(value: Any, hint: Any) -> bool:
    """True if the value is of the type `hint`, ignoring its items. Any iterable is a list.

    A hint that is no class accepts everything, and a `Marginal` accepts anything with a ``cdf``.
    """
    kind = get_origin(hint) or hint
    if kind is Literal:
        return isinstance(value, str | int) and value in get_args(hint)
    if kind is bool:
        return isinstance(value, Integral | np.bool_) and value in (0, 1)
    if kind in (int, float):
        return isinstance(value, Integral if kind is int else Real)
    if _is_array(kind):
        try:
            return np.asarray(value).dtype.kind in "biuf"
        except ValueError:
            return False
    if _is_list(kind):
        return isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    if kind is Any or not inspect.isclass(kind):
        return True
    is_scipy_distribution = kind.__name__ == "Marginal" and hasattr(value, "cdf")
    return is_scipy_distribution or isinstance(value, kind)


def _mismatch_within(value: Any, hint: Any, key: str) -> ArgumentError | None:
    """Return the error for the first wrong item of a dict, a list or a record; or else None."""
    kind = get_origin(hint) or hint
    inner = get_args(hint)
    items: Iterable[tuple[Any, Any, str]] = ()
    if isinstance(value, Mapping) and len(inner) == 2:
        names = [(name, inner[0], f"a key of {key}") for name in value]
        entries = [(item, inner[1], f"{key}.{name}") for name, item in value.items()]
        items = names + entries
    elif _is_list(kind) and inner and isinstance(value, list | tuple):
        has_fixed_length = kind is tuple and inner[-1] is not Ellipsis
        hints = inner if has_fixed_length else inner[:1] * len(value)
        if len(hints) != len(value):
            return ArgumentError(f"must have {len(hints)} values, not {len(value)}", key)
        items = [(item, hints[index], f"{key}[{index}]") for index, item in enumerate(value)]
    elif _is_plain_record(value):
        items = _fields_of(value, key)
    return next(filter(None, (mismatch(*item) for item in items)), None)


def _is_plain_record(value: Any) -> bool:
    """True for a dataclass of this package that has no ``__post_init__``, such as a support."""
    is_our_dataclass = dataclasses.is_dataclass(value) and is_ours(type(value))
    return is_our_dataclass and not hasattr(value, "__post_init__")


def _fields_of(record: Any, key: str) -> Iterator[tuple[Any, Any, str]]:
    """Yield the value, type and error key of each public field of a dataclass.

    Fields that hold an object of this package are left out.
    """
    namespace = vars(sys.modules[record.__module__])
    for field in dataclasses.fields(record):
        if field.name.startswith("_"):
            continue
        value = getattr(record, field.name)
        if not is_ours(type(value)):
            yield value, resolved(field.type, namespace), f"{key}.{field.name}"


def _in_words(hint: Any) -> str:
    """Name a type as a user would, such as "a number" or "a list"."""
    kind = get_origin(hint) or hint
    if kind is Literal:
        return "one of " + ", ".join(map(repr, get_args(hint)))
    if _is_array(kind) or kind in (complex, bytes):  # the last two are parts of numpy's ArrayLike
        return _IN_WORDS[np.ndarray]
    if _is_list(kind):
        return "a list"
    if kind in _IN_WORDS:
        return _IN_WORDS[kind]
    article = "an" if kind.__name__[0] in "AEIO" else "a"
    return f"{article} {kind.__name__}"


def _is_union(hint: Any) -> bool:
    """True for ``A | B``, however it was written."""
    return get_origin(hint) in (Union, UnionType)


def _is_array(kind: Any) -> bool:
    """True for numpy's array, and for the protocols of which its ``ArrayLike`` is made."""
    is_foreign_protocol = getattr(kind, "_is_protocol", False) and not is_ours(kind)
    return kind is np.ndarray or (is_foreign_protocol and kind is not PathLike)


def _is_list(kind: Any) -> bool:
    """True for the types that a message calls a list."""
    return kind is Iterable or getattr(kind, "__name__", "") in _LIST_TYPES
