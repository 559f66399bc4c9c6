"""Wrong arguments become an `InputError` that names them, for every public function, class and method alike.

`guarded` is applied once, where ``sfem.NAME`` is looked up, and acts on calls from outside the package. Each function
checks the values that it understands. Where a call fails with one of Python's own errors instead, its arguments are
held against its signature and annotations, and the first that does not fit is reported. So a call that works is not
refused, but for a switch that is neither true nor false, which would be misread in silence.
"""

import dataclasses
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cache, wraps
from numbers import Integral, Real
from os import PathLike
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.errors import AnalysisError, InputError, unknown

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
_LONGEST = 60
_ARRAY_LIKE = inspect.formatannotation(ArrayLike).removeprefix("Union[").removesuffix("]")
_ADVICE = {
    "LimitState": "A model gives one by exceeds() or falls_below(), or has one as its limit_state"
}


class _ArgumentError(InputError, TypeError):
    """Also a `TypeError`, which is what Python code expects of such a call."""


@cache
def guarded(public: Any) -> Any:
    """A function inside its guard; or a class itself, with a guard round its constructor and its public methods."""
    if not inspect.isclass(public):
        guard = _guard(public)
        guard.__module__ = "sfem"  # where pickle finds this very object
        return guard
    if _is_ours(public) and not issubclass(public, BaseException):
        for base in public.__bases__:
            guarded(base)
        for name, member in list(vars(public).items()):
            if name in ("__init__", "__call__") or not name.startswith("_"):
                if inspect.isfunction(member) and _is_ours(member):
                    setattr(public, name, _guard(member))
                elif isinstance(member, classmethod):
                    setattr(public, name, classmethod(_guard(member.__func__)))
    return public


def briefly(value: object) -> str:
    """A wrong argument for a message: as it is typed, or by its kind where that would be long or say nothing."""
    text, kind = repr(value), type(value)
    if _is_ours(kind) and (
        len(text) > _LONGEST or "\n" in text or kind.__repr__ is object.__repr__
    ):
        return _in_words(kind)
    return " ".join(text.split())[:_LONGEST]


def _readable(function: Callable[..., Any]) -> inspect.Signature:
    """The signature for ``help``, whose types have no module paths, and in which ``ArrayLike`` is one word."""

    def brief(hint: Any) -> Any:
        if hint is inspect.Parameter.empty or isinstance(hint, str):
            return hint
        return re.sub(
            r"\b(?:\w+\.)+(?=\w)",
            "",
            inspect.formatannotation(hint).replace(_ARRAY_LIKE, "ArrayLike"),
        )

    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=brief(each.annotation)) for each in signature.parameters.values()
    ]
    return signature.replace(
        parameters=parameters, return_annotation=brief(signature.return_annotation)
    )


def _guard(function: Callable[..., Any]) -> Callable[..., Any]:
    deferred = inspect.isgeneratorfunction(
        inspect.unwrap(function)
    )  # a context manager fails only when entered
    switches = any(each in (bool, bool | None) for each in function.__annotations__.values())

    @wraps(function)
    def guard(*args: Any, **kwargs: Any) -> Any:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("sfem."):
            return function(*args, **kwargs)
        if (deferred or switches) and (
            fault := _fault(function, args, kwargs, only_switches=not deferred)
        ):
            raise fault
        try:
            result = function(*args, **kwargs)
        except (InputError, AnalysisError):
            raise
        except Exception as error:
            if fault := _fault(function, args, kwargs):
                raise fault from error
            raise
        kind: Any = type(
            result
        )  # such as a mesh or a limit state, whose class the caller never names
        guarded(kind)
        return result

    vars(guard)["__signature__"] = _readable(function)
    return guard


def _fault(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    *,
    only_switches: bool = False,
) -> InputError | None:
    """The error for the first argument that is unknown, missing or of the wrong kind."""
    signature = inspect.signature(function)
    try:
        given = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        named = [
            name for name, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD
        ]
        names = [name for name in named if name not in ("self", "cls")]
        if len(named) == len(signature.parameters) and (
            strays := [key for key in kwargs if key not in names]
        ):
            return _ArgumentError(unknown("argument", strays[0], names).message)
        by_name = [
            name
            for name in names
            if signature.parameters[name].kind == inspect.Parameter.KEYWORD_ONLY
        ]
        advice = (
            f". Give these by name: {', '.join(by_name)}"
            if by_name and "too many" in str(error)
            else ""
        )
        return _ArgumentError(f"{error}{advice}")
    for name, value in given.items():
        parameter = signature.parameters[name]
        hint = _resolved(parameter.annotation, inspect.unwrap(function).__globals__)
        if only_switches and hint not in (bool, bool | None):
            continue
        if name == "seed" and isinstance(value, Integral) and int(value) < 0:
            return InputError(f"must be a whole number that is not negative, not {value}", name)
        for key, each in (
            value.items() if parameter.kind == parameter.VAR_KEYWORD else [(name, value)]
        ):
            if fault := _misfit(each, hint, key):
                return fault
    return None


def _resolved(annotation: Any, namespace: dict[str, Any]) -> Any:
    if annotation is inspect.Parameter.empty:
        return Any
    try:
        return get_type_hints(SimpleNamespace(__annotations__={"hint": annotation}), namespace)[
            "hint"
        ]
    except (NameError, TypeError):  # it holds a name that only the type checker can follow
        return Any


def _misfit(value: Any, hint: Any, key: str) -> InputError | None:
    """Why `value`, or something in it, is not what the annotation `hint` describes."""
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    if bytes in options and not any(
        _is_ours(each) for each in options
    ):  # ArrayLike admits text; we mean numbers
        options = (np.ndarray, *(each for each in options if each is NoneType))
    faults = [_inner_misfit(value, option, key) for option in options if _is_a(value, option)]
    if faults:
        return faults[0] if all(faults) else None
    *others, last = dict.fromkeys(_in_words(option) for option in options if option is not NoneType)
    wanted = f"{', '.join(others)} or {last}" if others else last
    advice = "".join(
        f". {_ADVICE[name]}"
        for option in options
        if (name := getattr(option, "__name__", "")) in _ADVICE
    )
    return _ArgumentError(f"must be {wanted}, not {briefly(value)}{advice}", key)


def _is_a(value: Any, hint: Any) -> bool:
    """Whether the value is of that kind, whatever it holds. Any iterable serves as a list."""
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
    return isinstance(value, kind) or (
        kind.__name__ == "Marginal" and hasattr(value, "cdf")
    )  # scipy's serve too


def _inner_misfit(value: Any, hint: Any, key: str) -> InputError | None:
    kind, inner = get_origin(hint) or hint, get_args(hint)
    parts: list[tuple[Any, Any, str]] = []
    if isinstance(value, Mapping) and len(inner) == 2:
        parts = [(name, inner[0], f"a key of {key}") for name in value]
        parts += [(each, inner[1], f"{key}.{name}") for name, each in value.items()]
    elif _is_list(kind) and inner and isinstance(value, list | tuple):
        hints = inner if kind is tuple and inner[-1] is not Ellipsis else inner[:1] * len(value)
        if len(hints) != len(value):
            return _ArgumentError(f"must have {len(hints)} values, not {len(value)}", key)
        parts = [(each, hints[number], f"{key}[{number}]") for number, each in enumerate(value)]
    elif (
        dataclasses.is_dataclass(value)
        and _is_ours(type(value))
        and not hasattr(value, "__post_init__")
    ):
        namespace = vars(
            sys.modules[value.__module__]
        )  # a plain record, such as a support, is first read here
        for field in dataclasses.fields(value):
            if not field.name.startswith("_") and not _is_ours(
                type(each := getattr(value, field.name))
            ):
                parts.append((each, _resolved(field.type, namespace), f"{key}.{field.name}"))
    return next(filter(None, (_misfit(*part) for part in parts)), None)


def _in_words(hint: Any) -> str:
    kind = get_origin(hint) or hint
    if kind is Literal:
        return "one of " + ", ".join(map(repr, get_args(hint)))
    if _is_array(kind) or kind in (complex, bytes):  # the last two are parts of numpy's ArrayLike
        return _IN_WORDS[np.ndarray]
    if _is_list(kind):
        return "a list"
    return _IN_WORDS.get(kind) or f"{'an' if kind.__name__[0] in 'AEIO' else 'a'} {kind.__name__}"


def _is_array(kind: Any) -> bool:
    return kind is np.ndarray or (
        getattr(kind, "_is_protocol", False) and not _is_ours(kind) and kind is not PathLike
    )


def _is_list(kind: Any) -> bool:
    return kind is Iterable or getattr(kind, "__name__", "") in (
        "Sequence",
        "Collection",
        "list",
        "tuple",
    )


def _is_ours(kind: Any) -> bool:
    return (kind.__module__ or "").startswith("sfem.")
