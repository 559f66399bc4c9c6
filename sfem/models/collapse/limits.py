"""The limit states of a collapse model: margins as functions of its factors and its variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.calculus.expressions import Expression
from sfem.models.collapse.body import Body
from sfem.models.collapse.factors import Factor, Gauge
from sfem.models.collapse.gauge_places import gauge_points
from sfem.models.description.limits import Limit, Response
from sfem.models.names import single
from sfem.models.on_mesh.quantities import Values

RESPONSES = ("safety_factor", "load_factor", "uplift", "pore_pressure")
_GAUGES = {
    "uplift": "min",
    "pore_pressure": "max",
}  # each with the extreme that is taken over its place
_KNEE = (
    0.05  # below this share of its limit, a factor's margin goes on along the logarithm's tangent
)


@dataclass(frozen=True)
class Margin:
    """One limit state.

    Attributes
    ----------
    expression
        In variables and in the names of `factors`. With a `least`, it is the factor over that, and the margin is its
        logarithm. Otherwise it is the margin itself.
    least, most
        The limit, unless the margin is a formula. Only a pore pressure has a `most`.
    """

    expression: Expression
    factors: Mapping[str, Factor]
    least: Expression | None = None
    most: Expression | None = None

    @property
    def factor(self) -> Factor:
        """The first of `factors`."""
        return next(iter(self.factors.values()))

    @property
    def is_formula(self) -> bool:
        """Whether it was given as an expression, and not as a limit on one response."""
        return self.least is None and self.most is None

    @property
    def variables(self) -> frozenset[str]:
        """The variables that it uses."""
        return frozenset(self.expression.names - self.factors.keys())

    @property
    def event(self) -> str:
        """Failure, as a clause."""
        limit = self.most if self.least is None else self.least
        if limit is None:
            return f"{self.expression} is zero or less"
        value = str(limit) if limit.names else f"{float(limit.evaluate({})):g}"
        return (
            f"the {self.factor.title} {'exceeds' if self.least is None else 'falls below'} {value}"
        )

    def evaluate(self, factors: Mapping[Factor, Floats], values: Values) -> Floats:
        """The (n,) margins, for (n,) factors."""
        margins = self._transformed(self.expression.evaluate(self._arguments(factors, values)))[0]
        return np.broadcast_to(margins, (len(factors[self.factor]), 1))[:, 0]

    def derivatives(
        self, factors: Mapping[Factor, Floats], values: Values
    ) -> tuple[Floats, dict[Factor, Floats], dict[str, Floats]]:
        """The (n,) margins, and their (n, 1) derivatives by the factors and by the variables."""
        value, slopes = self.expression.derivatives(
            self._arguments(factors, values), self.expression.names
        )
        value = np.broadcast_to(value, (len(factors[self.factor]), 1))
        margins, scale = self._transformed(value)
        by_factors: dict[Factor, Floats] = {}
        for name, factor in self.factors.items():
            by_factors[factor] = by_factors.get(factor, 0.0) + scale * slopes.get(
                name, np.zeros(value.shape)
            )
        return margins[:, 0], by_factors, {name: scale * slopes[name] for name in self.variables}

    def _arguments(self, factors: Mapping[Factor, Floats], values: Values) -> dict[str, Floats]:
        return {
            **values,
            **{name: factors[factor][:, None] for name, factor in self.factors.items()},
        }

    def _transformed(self, value: Floats) -> tuple[Floats, Floats | float]:
        if self.least is None:
            return value, 1.0
        above = np.maximum(value, _KNEE)
        return np.log(above) + np.minimum(value / _KNEE - 1, 0), 1 / above


def factor_of(body: Body, part: Limit | Response, key: str) -> Factor:
    """The factor that a limit or a named response at `key` asks for. What it needs is added to the body."""
    if part.response not in RESPONSES:
        raise unknown("response", part.response, RESPONSES, "response")
    if part.response != "load_factor" and part.loads is not None:
        raise InputError(
            f"belongs to load_factor; the {part.response} leaves all loads as they are", "loads"
        )
    if part.response in _GAUGES:
        return _gauge_of(body, part, key)

    for name in ("on", "where", "at", "along", "reduce"):
        if getattr(part, name, None) is not None:
            advice = "leave this out, or narrow the search with 'within' or 'min_depth'"
            raise InputError(f"the {part.response} belongs to the whole body; {advice}", name)
    loads = _factored_loads(body, part.loads) if part.response == "load_factor" else ()
    return Factor(
        loads, min_depth=_min_depth(body, part.min_depth), within=_within(body, part.within)
    )


def formula_margin(
    body: Body, expression: Expression, named: Mapping[str, Factor], carrier: Factor | None = None
) -> Margin:
    """The margin that is an expression in the `named` responses, the `RESPONSES` and variables.

    One that is in variables alone, such as overtopping, is carried along with a factor that is solved for anyway.
    """
    own = expression.names - body.names.variables.keys()
    factors = {
        name: factor_of(body, Response(name), name)
        for name in RESPONSES
        if name in own - named.keys()
    }
    factors |= {name: factor for name, factor in named.items() if name in own}
    return Margin(expression, factors or {"": carrier or Factor()})


def margin_of(body: Body, name: str, limit: Limit, named: Mapping[str, Factor]) -> Margin:
    """The margin of a limit whose values are expressions."""
    key = f"limit_states.{name}"
    with at_key(key):
        if limit.response in named:
            for own in ("on", "where", "at", "loads", "min_depth", "within"):
                if getattr(limit, own) is not None:
                    raise InputError(f"does not go with the named response '{limit.response}'", own)
        factor = named[limit.response] if limit.response in named else factor_of(body, limit, key)
        is_pressure = factor.gauge is not None and factor.gauge.response == "pore_pressure"
        if is_pressure and limit.min is not None:
            raise InputError("failure is a pore pressure that is too high; give 'max'", "min")
        if not is_pressure and limit.max is not None:
            raise InputError(
                f"failure is a {limit.response} that is too low; give 'min', usually 1", "max"
            )
        side = "max" if is_pressure else "min"
        value = single(getattr(limit, side), side)
        spatial = sorted(value.names - body.names.variables.keys())
        if spatial:
            raise InputError(
                f"may use numbers and variables, but not the field or coordinate '{spatial[0]}'",
                side,
            )
        if not value.names and not 0 < value.evaluate({}) < math.inf:
            raise InputError("must be positive", side)
    symbol = max(value.names, key=len, default="") + "F"
    if is_pressure:
        return Margin(
            Expression(f"1 - {symbol} / max({value}, 1e-30)"), {symbol: factor}, most=value
        )
    return Margin(Expression(f"{symbol} / max({value}, 1e-30)"), {symbol: factor}, least=value)


def _gauge_of(body: Body, part: Limit | Response, key: str) -> Factor:
    for name in ("min_depth", "within"):
        if getattr(part, name) is not None:
            raise InputError(
                f"belongs to a slide; give the place of the {part.response} by 'on' or 'where'",
                name,
            )
    extreme = _GAUGES[part.response]
    if getattr(part, "reduce", None) not in (None, extreme):
        raise InputError(
            f"a collapse model gives only the {extreme} of the {part.response} over its place",
            "reduce",
        )
    gauge = Gauge(part.response, key)
    body.gauges[gauge] = gauge_points(body, part)
    return Factor(gauge=gauge)


def _factored_loads(body: Body, given: object) -> tuple[str, ...]:
    chosen = (
        list(body.loads)
        if given is None
        else np.atleast_1d(np.asarray(given, dtype=object)).tolist()
    )
    for name in chosen:
        if name not in body.loads:
            raise unknown("load", name, body.loads, "loads")
    if not chosen:
        raise InputError(
            "a load_factor needs a load to act on; weight and water stay as they are", "loads"
        )
    return tuple(name for name in body.loads if name in chosen)


def _min_depth(body: Body, given: object) -> float:
    if given is None:
        return 0.0
    if not isinstance(given, Real) or not 0 <= float(given) < math.inf:
        raise InputError(f"must be a depth of zero or more, not {given!r}", "min_depth")
    deepest = body.ground.depths(body.mesh.points).max()
    if float(given) >= deepest:
        raise InputError(
            f"no soil lies that deep; the section is at most {deepest:.4g} thick", "min_depth"
        )
    return float(given)


def _within(body: Body, given: object) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = np.asarray(given, dtype=object)
    if (
        ends.shape != (2,)
        or not all(isinstance(end, Real) for end in ends)
        or not ends[0] < ends[1]
    ):
        raise InputError(f"must be two x, the smaller first, not {given!r}", "within")
    left, right = body.mesh.bounds[:, 0]
    if ends[1] <= left or ends[0] >= right:
        raise InputError(
            f"holds no soil; the section runs from x = {left:.7g} to {right:.7g}", "within"
        )
    body.verticals |= {float(end) for end in ends}
    return float(ends[0]), float(ends[1])
