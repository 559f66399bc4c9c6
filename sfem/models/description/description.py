"""A model as data: all that the user gave, and nothing that was computed from it.

Two models are the same if their descriptions are equal, whether they came from a case or from
Python. Each model builds its description with `describe`, which copies the values into immutable
ones: numbers, text, tuples, `Record` and `RandomInput`.
"""

import hashlib
import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, is_dataclass
from dataclasses import fields as dataclass_fields
from numbers import Real
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus.expressions import Expression
from sfem.fields.readings import Readings
from sfem.fields.translation import TranslationField
from sfem.probability.base import Marginal, as_marginal, is_marginal

# A distribution of scipy does not list its parameters, so it is compared at these probabilities.
_COMPARED_FRACTILES = (0.01, 0.5, 0.99)


class Record(Mapping[Any, Any]):
    """An immutable, hashable mapping. It keeps the order of its keys, which equality ignores."""

    def __init__(self, items: Mapping[Any, Any] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return f"Record({self._items!r})"


@dataclass(frozen=True)
class RandomInput:
    """A random variable or field, which is compared by the values that define it.

    Attributes
    ----------
    definition
        Its distribution and, for a field, its correlation, truncation and readings.
    marginal, correlation
        For display: the distribution itself, and the formula of a field's correlation.
    """

    definition: Record
    marginal: Marginal = field(compare=False)
    correlation: str = field(default="", compare=False)


@dataclass(frozen=True, kw_only=True)
class Description:
    """All that defines a model and its failure. Sections and keys are named as in a case.

    Within parts, water, options and limits, a named random input stands as its name.

    Attributes
    ----------
    type
        The type of model, such as ``plane_strain`` or ``piles``.
    mesh
        A digest of the mesh, or of the points at which an outside solver takes its fields.
    code
        The user's own code: the Python object itself, or a digest of a program's files.
    parts
        Each section, such as ``materials`` or ``piles``, with its entries.
    water, options
        The groundwater, if any; and the model's single values, such as ``kh`` or ``breadth``.
    fields, variables, correlations
        Each `RandomInput` by name, and the physical correlation of each sorted pair of names.
    order
        The names whose order matters: the random inputs, whose order is that of ``u``, and the
        supports, of which the later one counts where two overlap.
    limits, responses, failure
        The limit states and the named responses; and how the limit states are joined, if not in
        series.
    """

    type: str
    mesh: str | None
    code: object = field(hash=False)
    parts: Record
    water: Record | None
    options: Record
    fields: Record
    variables: Record
    correlations: Record
    order: tuple[str, ...]
    limits: Record
    responses: Record
    failure: str | None

    def difference(self, other: "Description", *, with_limits: bool = True) -> str | None:
        """Name the first thing in which two models differ, for a message; None if there is none.

        Without `with_limits`, what counts as failure is not compared.
        """
        for subject, own, others in self._comparisons(other, with_limits):
            if own != others:
                return subject
        return None

    def _comparisons(
        self, other: "Description", with_limits: bool
    ) -> Iterator[tuple[str, object, object]]:
        """Yield each subject to compare, with its value in this description and in the other.

        `with_limits` includes the limit states, the responses and how they are joined.
        """
        yield "their type", self.type, other.type
        yield "their meshes", self.mesh, other.mesh
        for section in dict.fromkeys([*self.parts, *other.parts]):
            yield f"their {section}", self.parts.get(section), other.parts.get(section)
        yield "their water", self.water, other.water
        for key in dict.fromkeys([*self.options, *other.options]):
            yield f"'{key}'", self.options.get(key), other.options.get(key)
        for name in dict.fromkeys([*self.fields, *other.fields]):
            yield f"the field '{name}'", self.fields.get(name), other.fields.get(name)
        for name in dict.fromkeys([*self.variables, *other.variables]):
            yield f"the variable '{name}'", self.variables.get(name), other.variables.get(name)
        yield "their correlations", self.correlations, other.correlations
        yield "the order of their random inputs or supports", self.order, other.order
        yield "their functions or programs", self.code, other.code
        if with_limits:
            own_event = (self.limits, self.responses, self.failure)
            other_event = (other.limits, other.responses, other.failure)
            yield "what is counted as failure", own_event, other_event


def describe(
    model_type: str,
    *,
    mesh: str | None = None,
    code: object = None,
    parts: Mapping[str, Any] | None = None,
    water: object = None,
    options: Mapping[str, Any] | None = None,
    fields: Mapping[str, TranslationField] | None = None,
    variables: Mapping[str, Any] | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    limits: Mapping[str, Any] | None = None,
    responses: Mapping[str, Any] | None = None,
    failure: str | None = None,
) -> Description:
    """Build a `Description` from a model's own objects. The arguments are its attributes."""
    fields = fields or {}
    variables = variables or {}
    parts = parts or {}
    names = {id(given): name for name, given in {**fields, **variables}.items()}
    pairs = {tuple(sorted(pair)): value for pair, value in (correlations or {}).items()}
    return Description(
        type=model_type,
        mesh=mesh,
        code=code,
        parts=_frozen(parts, names),
        water=_frozen(water, names),
        options=_frozen(options or {}, names),
        fields=_frozen(fields, {}),
        variables=_frozen(variables, {}),
        correlations=_frozen(pairs, {}),
        order=(*fields, *variables, *parts.get("supports", ())),
        limits=_frozen(limits or {}, names),
        responses=_frozen(responses or {}, names),
        failure=failure,
    )


def digest(*arrays: Floats) -> str:
    """Return a SHA-256 digest of arrays of numbers, such as the coordinates of points."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(np.asarray(array, dtype="<f8").tobytes())
    return hashed.hexdigest()


def _frozen(value: Any, names: Mapping[int, str]) -> Any:
    """Convert a value, and all that it holds, to an immutable form that can be compared.

    A random input whose `id` is in `names` becomes that name, and any other a `RandomInput`. An
    expression becomes its text, or its value if it is constant. A dataclass, readings or a mapping
    become a `Record`, without the entries that are None or empty. Lists and arrays become tuples,
    numbers become floats, and NaN becomes "nan". Anything else is returned as it is.
    """
    if id(value) in names:
        return names[id(value)]
    if isinstance(value, TranslationField):
        definition = _frozen(_constructor_arguments(value), {})
        return RandomInput(definition, value.marginal, value.kernel.formula)
    if is_marginal(value):
        marginal = as_marginal(value)
        return RandomInput(_frozen(_marginal_definition(marginal), {}), marginal)
    if isinstance(value, Readings):
        return _frozen(_constructor_arguments(value), {})
    if isinstance(value, Expression):
        return str(value) if value.names else _frozen(value.evaluate({}), names)
    if is_dataclass(value):
        keys = [key.name for key in dataclass_fields(value) if key.init]
        return _frozen({key: getattr(value, key) for key in keys}, names)
    if isinstance(value, Mapping):
        items = {key: _frozen(inner, names) for key, inner in value.items()}
        return Record({key: inner for key, inner in items.items() if _is_given(inner)})
    if isinstance(value, np.ndarray | np.generic):
        return _frozen(value.tolist(), names)
    if isinstance(value, list | tuple):
        return tuple(_frozen(inner, names) for inner in value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return "nan" if math.isnan(value) else float(value)  # NaN would not equal itself
    return value


def _is_given(value: Any) -> bool:
    """False for None and for an empty tuple or record, which stand for a key that is left out."""
    if isinstance(value, tuple | Record):
        return bool(value)
    return value is not None


def _constructor_arguments(value: object) -> dict[str, Any]:
    """Return the attributes of an object that are named after the arguments of its class."""
    keys = inspect.signature(type(value)).parameters
    return {key: getattr(value, key, None) for key in keys}


def _marginal_definition(marginal: Marginal) -> dict[str, Any]:
    """Return the values that define a distribution, in full precision.

    If it lists no parameters, its 1%, 50% and 99% quantiles stand in for them.
    """
    return {
        "distribution": marginal.name,
        "parameters": marginal.parameters or marginal.quantile(_COMPARED_FRACTILES),
        "values": marginal.values,
        "characteristic": marginal.characteristic,
        "parent": getattr(marginal, "parent", None),  # of a truncated or an extreme distribution
    }
