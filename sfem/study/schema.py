"""The tables that every case file shares. Each type of model adds its own in `sfem.study.kinds`."""

import math
import re
from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, PrivateAttr, model_validator

from sfem.errors import InputError, at_key, unknown
from sfem.expressions import Expression, check_name
from sfem.fields.kernels import KERNELS
from sfem.fields.random_field import RandomField
from sfem.models.problem import Problem
from sfem.probability.marginals import DISTRIBUTIONS, Marginal
from sfem.probability.variables import Correlations, scalar_marginal
from sfem.reliability.mcfm.method import Correction, check_options

FORMAT = 1


def _value(given: Any) -> float | str:
    if isinstance(given, str):
        return Expression(given).text
    if isinstance(given, bool) or not isinstance(given, int | float) or not math.isfinite(given):
        raise InputError(f"must be a finite number, or an expression in quotes, not {given!r}")
    return float(given)


def _length(given: Any) -> float | str:
    """Infinity is kept as text, since the resolved case is stored as strict JSON."""
    if given in (math.inf, "inf"):
        return "inf"
    if isinstance(given, bool) or not isinstance(given, int | float) or not given > 0:
        raise InputError(f"must be a positive number, or inf, not {given!r}")
    return float(given)


Value = Annotated[float | str, PlainValidator(_value, json_schema_input_type=float | str)]
"""A number, or the text of an expression whose syntax has been checked."""

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
_Length = Annotated[float | str, PlainValidator(_length, json_schema_input_type=float | Literal["inf"])]


def keyword(text: str) -> str:
    """A key or a fixed choice as the schema spells it: letter case, hyphens and spaces do not matter."""
    return re.sub(r"[\s-]+", "_", text.strip()).lower()


def _leaves(annotation: Any) -> list[Any]:
    """The plain types and literal values that an annotation admits, looking through unions and lists."""
    arguments = get_args(annotation)
    if get_origin(annotation) is Annotated:
        return _leaves(arguments[0])
    return [leaf for argument in arguments for leaf in _leaves(argument)] if arguments else [annotation]


def _tidied(value: Any, annotation: Any) -> Any:
    """A value with its fixed choices spelt as in the schema."""
    leaves = _leaves(annotation)
    if isinstance(value, list):
        return [_tidied(each, annotation) for each in value]
    if isinstance(value, bool) and bool not in leaves:
        raise InputError(f"cannot be {str(value).lower()}")
    if isinstance(value, str) and str not in leaves and (choices := [leaf for leaf in leaves if isinstance(leaf, str)]):
        if keyword(value) not in choices:
            raise unknown("value", value, dict.fromkeys(choices))
        return keyword(value)
    return value


class Table(BaseModel):
    """A table of a case file. A field's docstring is its description in the JSON Schema."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _spelt_as_in_the_schema(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        tidy = {}
        for typed, value in given.items():
            if (key := keyword(str(typed))) not in fields:
                raise unknown("key", typed, fields, key=str(typed))
            if key in tidy:
                raise InputError("is given twice", key)
            with at_key(key):
                tidy[key] = _tidied(value, fields[key].annotation)
        return tidy

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of `keys` that have a value, ready to be passed on as keyword arguments."""
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}


class DistributionTable(Table):
    """A distribution, by its physical moments and bounds."""

    distribution: Literal[tuple(DISTRIBUTIONS)]  # type: ignore[valid-type]
    mean: Value | None = None
    std: Value | None = None
    """The standard deviation."""
    cov: Value | None = None
    """The standard deviation over the size of the mean."""
    lower: Value | None = None
    upper: Value | None = None

    def marginal(self) -> Marginal:
        """The distribution, whose parameters may still depend on the coordinates."""
        return DISTRIBUTIONS[self.distribution](**self.given("mean", "std", "cov", "lower", "upper"))


class VariableTable(DistributionTable):
    """A random variable."""

    def build(self) -> Marginal:
        """Its distribution."""
        return scalar_marginal(self.marginal())


class FieldTable(DistributionTable):
    """A random field."""

    correlation: Literal["exponential", "separable_exponential", "gaussian", "matern", "spherical"]
    length: _Length | list[_Length] | None = None
    """The correlation length: one number, or one for each axis."""
    scale_of_fluctuation: _Length | list[_Length] | None = None
    """In place of length: the integral of the correlation along an axis."""
    rotation: float | list[float] | None = None
    """Of the correlation's axes, in degrees."""
    smoothness: Positive | None = None
    """Of the matern correlation."""
    correlation_of: Literal["gaussian", "field"] = "gaussian"
    """Whether the correlation describes the underlying normal field or the field itself."""
    modes: Count | None = None
    """Karhunen-Loève modes to keep. Without it the field is not truncated."""
    expansion: Literal["gaussian", "non_gaussian"] = "gaussian"
    gaussian_modes: Count | None = None
    """Modes of the underlying normal field in a non_gaussian expansion; by default, modes."""

    def build(self) -> RandomField:
        """The field, not yet on any mesh."""
        if self.smoothness is not None and self.correlation != "matern":
            raise InputError("belongs to the matern correlation only", "smoothness")
        lengths = {
            key: [float(each) for each in value] if isinstance(value, list) else float(value)
            for key, value in self.given("length", "scale_of_fluctuation").items()
        }
        kernel = KERNELS[self.correlation](**lengths, **self.given("rotation", "smoothness"))
        options = self.given("correlation_of", "modes", "expansion", "gaussian_modes")
        return RandomField(self.marginal(), kernel, **options)


class CorrelationTable(Table):
    """The physical correlation of two fields at one point, or of two variables."""

    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    value: Annotated[float, Field(ge=-1, le=1)]


class MarginTable(Table):
    """A limit state that is a formula. Failure is g <= 0."""

    g: Value


class SurrogateTable(Table):
    """A cheap stand-in for a continuum model."""

    type: Literal["global", "local", "adaptive", "reduced_basis"] = "global"
    level: Count | None = None
    """Of the Smolyak grid, counted from 0: at most 3 by default for global, and 2 for local."""
    axes: Count | None = None
    """How many of the most sensitive axes a local surrogate cuts; 1 by default."""
    correct: bool = True
    """Whether the FE model settles the doubtful samples. Otherwise the estimate is raw."""
    basis: Literal["polynomial", "hat"] | None = None
    """Polynomials on Chebyshev nodes (default), or piecewise linear hats on equidistant ones."""
    variables: Literal["non_gaussian", "gaussian"] | None = None
    """Of the grid: the expansions' own variables (default), or the standard normals behind them."""
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The relative error in Pf at which an adaptive grid or a reduced basis stops growing."""
    size: Count | None = None
    """The most nodes of an adaptive grid, or solutions of a reduced basis."""


SAMPLERS = ("auto", "monte_carlo", "importance_sampling", "subset", "line_sampling", "directional")
_OPTIONS: dict[str, tuple[str, ...]] = {
    "mean_value": (),
    "moments": ("samples", "surrogate"),
    "form": (),
    "sorm": (),
    "mcfm": ("order", "correction", "samples"),
} | dict.fromkeys(SAMPLERS, ("samples", "target_cov", "surrogate"))


class AnalysisTable(Table):
    """One analysis."""

    method: Literal[tuple(_OPTIONS)] = "auto"  # type: ignore[valid-type]
    samples: Count | None = None
    """The number of samples; with target_cov, the most to draw."""
    target_cov: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Sample until Pf has this coefficient of variation."""
    surrogate: SurrogateTable | None = None
    order: Annotated[int, Field(ge=0, le=1)] | None = None
    """Of mcfm: 0 (default) or 1."""
    correction: Correction | None = None
    """The angle correction of zeroth-order mcfm; none by default."""

    @model_validator(mode="after")
    def _options_fit_the_method(self) -> Self:
        options = _OPTIONS[self.method]
        for key in self.given(*type(self).model_fields):
            if key not in ("method", *options):
                raise InputError(f"is no option of {self.method}, which takes {', '.join(options) or 'none'}", key)
        if self.method == "mcfm":
            check_options(self.order or 0, self.correction or "none", self.samples)
        return self

    @property
    def gives_probability(self) -> bool:
        """Whether the result has a Pf."""
        return self.method not in ("mean_value", "moments")


class Case(Table):
    """A whole case file."""

    format: Literal[1] = 1
    """The version of the case format."""
    title: str = ""
    units: str = ""
    """A note for the reader. Any consistent units will do; angles are in degrees."""
    seed: Annotated[int, Field(ge=0)] = 0
    analyses: dict[str, AnalysisTable] = Field(default_factory=dict)
    """Without any, one named auto is run."""

    _folder: Path = PrivateAttr(default=Path())

    def model_post_init(self, context: Any) -> None:
        self._folder = (context or {}).get("folder", Path())

    def path(self, name: str) -> Path:
        """A file that the case names, relative to the case file, with either kind of slash."""
        return self._folder / Path(name.replace("\\", "/")).expanduser()

    @abstractmethod
    def build(self) -> Problem:
        """The problem that the case describes. An `InputError` carries the key at fault."""


class VariableCase(Case):
    """A case that has named random variables."""

    variables: dict[str, VariableTable] = Field(default_factory=dict)
    correlations: dict[str, CorrelationTable] = Field(default_factory=dict)

    def random_variables(self, taken: tuple[str, ...] = ()) -> dict[str, Marginal]:
        """The variables, none of which may have a name in `taken`, such as a coordinate's."""
        return _built("variables", self.variables, taken)

    def correlated_pairs(self) -> Correlations:
        """The correlations, each checked to be between two variables or two fields."""
        kinds = self._kinds()
        pairs: dict[tuple[str, str], float] = {}
        for name, table in self.correlations.items():
            first, second = table.between
            with at_key(f"correlations.{name}.between"):
                for each in table.between:
                    if each not in kinds:
                        raise unknown("name", each, kinds)
                if first == second or kinds[first] != kinds[second]:
                    raise InputError("must name two different fields, or two different variables")
                if (first, second) in pairs or (second, first) in pairs:
                    raise InputError(f"{first} and {second} already have a correlation")
            pairs[first, second] = table.value
        return pairs

    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(self.variables, "variable")


class FieldCase(VariableCase):
    """A case that has named random fields too."""

    fields: dict[str, FieldTable] = Field(default_factory=dict)

    def random_fields(self, taken: tuple[str, ...] = ()) -> dict[str, RandomField]:
        """The fields, none of which may have a variable's name or one in `taken`."""
        return _built("fields", self.fields, (*taken, *self.variables))

    def _kinds(self) -> dict[str, str]:
        return super()._kinds() | dict.fromkeys(self.fields, "field")


def _built(section: str, tables: dict[str, Any], taken: tuple[str, ...]) -> dict[str, Any]:
    built = {}
    for name, table in tables.items():
        with at_key(f"{section}.{name}"):
            check_name(name, taken)
            built[name] = table.build()
    return built
