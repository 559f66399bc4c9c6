"""Turn a wrong argument of a public function, class or method into an `InputError` that names it.

The annotations say what an argument may be. They are read only after a call has failed with one of
Python's own errors, and the first argument that does not fit is then reported. So a call that works
is not refused, and costs no more than a ``try``. The exception is a switch, which is checked before
the call, since any value other than true or false would be misread in silence.

A public class derives from `Checked`. A public function passes through `checked` in ``sfem``'s own
namespace. Each of them still checks the values that it understands, such as a range.
"""

import inspect
from abc import ABCMeta
from collections.abc import Callable, Mapping
from functools import cache, wraps
from numbers import Integral
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from sfem.basics.annotations import ArgumentError, briefly, is_ours, mismatch, resolved, short_name
from sfem.basics.errors import AnalysisError, InputError, unknown

__all__ = ["Checked", "briefly", "checked"]

_SWITCHES = (bool, bool | None)
_Arguments = tuple[Any, ...]


class _Switch(NamedTuple):
    """A boolean parameter: its name, its position unless it is keyword-only, and its type."""

    name: str
    position: int | None
    kind: Any


def checked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function or a method, so that a wrong argument raises an `InputError`."""
    switches = _switches_of(function)
    # A context manager would fail only once it is entered, so its arguments are checked first.
    wraps_generator = inspect.isgeneratorfunction(inspect.unwrap(function))
    is_context_manager = wraps_generator and not inspect.isgeneratorfunction(function)

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if is_context_manager:
            _require_fitting(function, args, kwargs)
        elif switches and not _are_true_or_false(switches, args, kwargs):
            _require_fitting(function, args, kwargs, only_switches=True)
        try:
            return function(*args, **kwargs)
        except Exception as error:
            _blame_an_argument(error, function, args, kwargs)
            raise

    vars(wrapper)["__signature__"] = _signature_for_help(function)
    return wrapper


class _CheckedType(ABCMeta):
    """The metaclass of `Checked`. It builds each class with its public methods `checked`."""

    def __new__(
        mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any
    ) -> "_CheckedType":
        members = {key: _checked_member(key, member) for key, member in namespace.items()}
        return super().__new__(mcs, name, bases, members, **options)

    def __call__(cls, /, *args: Any, **kwargs: Any) -> Any:
        """Construct an object. This is checked here, as a dataclass gets its ``__init__`` late."""
        constructor = cls.__init__  # type: ignore[misc]
        if not is_ours(constructor):
            return super().__call__(*args, **kwargs)
        with_self = (None, *args)
        switches = _switches_of(constructor)
        if switches and not _are_true_or_false(switches, with_self, kwargs):
            _require_fitting(constructor, with_self, kwargs, only_switches=True)
        try:
            return super().__call__(*args, **kwargs)
        except Exception as error:
            _blame_an_argument(error, constructor, with_self, kwargs)
            raise

    @property
    def __signature__(cls) -> inspect.Signature:
        """The signature of the constructor, which `inspect` would otherwise take from above."""
        constructor = cls.__init__  # type: ignore[misc]
        if not inspect.isfunction(constructor):
            return inspect.Signature()
        signature = _signature_for_help(constructor)
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def _checked_member(name: str, member: Any) -> Any:
    """Return a member of a class, `checked` if it is a public method that this package defines."""
    if name.startswith("_") and name != "__call__":
        return member
    if inspect.isfunction(member) and is_ours(member):
        return checked(member)
    if isinstance(member, classmethod) and is_ours(member.__func__):
        return classmethod(checked(member.__func__))
    return member


class Checked(metaclass=_CheckedType):
    """The base of every class that a user handles: its constructor and methods are `checked`.

    Like `abc.ABC`, it also enforces abstract methods.
    """

    __slots__ = ()


@cache
def _switches_of(function: Callable[..., Any]) -> tuple[_Switch, ...]:
    """Return the boolean parameters of a function."""
    switches = []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        annotation = parameter.annotation
        if get_origin(annotation) is Annotated:
            annotation = get_args(annotation)[0]
        if annotation in _SWITCHES:
            by_name_only = parameter.kind == parameter.KEYWORD_ONLY
            switches.append(_Switch(parameter.name, None if by_name_only else position, annotation))
    return tuple(switches)


def _are_true_or_false(
    switches: tuple[_Switch, ...], args: _Arguments, kwargs: Mapping[str, Any]
) -> bool:
    """True if every boolean argument of a call is exactly a `bool`, or None where allowed.

    This is the quick test, after which a sound call needs no other.
    """
    for name, position, kind in switches:
        if position is not None and position < len(args):
            value = args[position]
        else:
            value = kwargs.get(name, False)
        if not isinstance(value, kind):
            return False
    return True


def _blame_an_argument(
    error: Exception, function: Callable[..., Any], args: _Arguments, kwargs: Mapping[str, Any]
) -> None:
    """Raise an error for the wrong argument that made a call fail; return if none is wrong.

    If `error` is one of the package's own it already says what is wrong, so nothing is raised. The
    exception is an `ArgumentError` from an inner call: a fault in this call replaces it, being
    nearer to what the user wrote.
    """
    is_deliberate = isinstance(error, InputError | AnalysisError) or is_ours(type(error))
    if is_deliberate and not isinstance(error, ArgumentError):
        return
    fault = _first_fault(function, args, kwargs, only_switches=False)
    if fault:
        raise fault from error


def _require_fitting(
    function: Callable[..., Any],
    args: _Arguments,
    kwargs: Mapping[str, Any],
    *,
    only_switches: bool = False,
) -> None:
    """Raise the error for the first wrong argument of a call that has yet to be made.

    With `only_switches`, only the types of the boolean arguments are checked.
    """
    fault = _first_fault(function, args, kwargs, only_switches=only_switches)
    if fault:
        raise fault


def _first_fault(
    function: Callable[..., Any],
    args: _Arguments,
    kwargs: Mapping[str, Any],
    *,
    only_switches: bool,
) -> ArgumentError | None:
    """Return the error for the first argument that is unknown, missing or of the wrong kind.

    With `only_switches`, only the types of the boolean arguments are checked. A negative `seed` is
    a fault too. Returns None if all the arguments are sound.
    """
    signature = inspect.signature(function)
    try:
        given = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        return _binding_fault(signature, kwargs, error)
    namespace = inspect.unwrap(function).__globals__
    for name, value in given.items():
        parameter = signature.parameters[name]
        hint = resolved(parameter.annotation, namespace)
        if only_switches and hint not in _SWITCHES:
            continue
        if name == "seed" and isinstance(value, Integral) and int(value) < 0:
            return ArgumentError(f"must be a whole number that is not negative, not {value}", name)
        for key, item in _named_items(parameter, value):
            fault = mismatch(item, hint, key)
            if fault:
                return fault
    return None


def _named_items(parameter: inspect.Parameter, value: Any) -> list[tuple[str, Any]]:
    """Return the arguments that a parameter received, each with the name that an error gives it."""
    if parameter.kind == parameter.VAR_KEYWORD:
        return list(value.items())
    if parameter.kind == parameter.VAR_POSITIONAL:
        return [(parameter.name, item) for item in value]
    return [(parameter.name, value)]


def _binding_fault(
    signature: inspect.Signature, kwargs: Mapping[str, Any], error: TypeError
) -> ArgumentError:
    """Explain why a call's arguments do not bind: one is unknown, missing or surplus."""
    kinds = {
        name: parameter.kind
        for name, parameter in signature.parameters.items()
        if name not in ("self", "cls")
    }
    if inspect.Parameter.VAR_KEYWORD not in kinds.values():
        for key in kwargs:
            if key not in kinds:
                return ArgumentError(unknown("argument", key, kinds).message)
    keyword_only = [name for name, kind in kinds.items() if kind == inspect.Parameter.KEYWORD_ONLY]
    if keyword_only and "too many" in str(error):
        return ArgumentError(f"{error}. Give these by name: {', '.join(keyword_only)}")
    return ArgumentError(str(error))


def _signature_for_help(function: Callable[..., Any]) -> inspect.Signature:
    """Return a function's signature with the short names of its types."""

    def shortened(hint: Any) -> Any:
        return hint if hint is inspect.Parameter.empty else short_name(hint)

    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=shortened(parameter.annotation))
        for parameter in signature.parameters.values()
    ]
    return signature.replace(
        parameters=parameters, return_annotation=shortened(signature.return_annotation)
    )
