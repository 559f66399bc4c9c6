"""From the cone's readings to a soil property. Stresses are in kPa, and are counted from the ground surface."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.calculus.expressions import Expression
from sfem.site.doubts import Doubt
from sfem.site.sounding import Sounding

_ATMOSPHERE, _WATER = 100.0, 9.81
CLAY_LIKE = 2.6
"""The soil behaviour type index above which a soil behaves as a clay."""


class _Named(NamedTuple):
    formula: str
    unit: str
    symbol: str
    clay: bool


NAMED = {
    "undrained_strength": _Named("qnet / Nkt", "kPa", "su", clay=True),
    # Kulhawy and Mayne (1990)
    "friction_angle": _Named(
        "17.6 + 11 * log(qt / sqrt(pa * sigma_v_eff)) / log(10)", "degrees", "phi", clay=False
    ),
    "constrained_modulus": _Named("8.25 * qnet", "kPa", "M", clay=True),
    # Robertson (2009)
    "young_modulus": _Named("0.015 * 10**(0.55 * Ic + 1.68) * qnet", "kPa", "E", clay=False),
}
CONSTANTS = ("nkt", "unit_weight", "water_level", "area_ratio", "relation_error")
NAMES = (
    "qc",
    "fs",
    "u2",
    "qt",
    "qnet",
    "sigma_v",
    "sigma_v_eff",
    "u0",
    "Bq",
    "Ic",
    "Nkt",
    "depth",
    "z",
    "pa",
)


@dataclass(frozen=True)
class Relation(Checked):
    """A soil property as a function of the cone's readings.

    Parameters
    ----------
    formula
        ``"undrained_strength"``, ``"friction_angle"``, ``"constrained_modulus"``, ``"young_modulus"``, or an
        expression in qc, fs, u2, qt, qnet, sigma_v, sigma_v_eff, u0, pa (all in kPa), Bq, Ic, Nkt, depth and z.
    error
        The standard deviation of ln(true / estimated), about the cov. It is one variable for the whole layer.
    nkt
        The cone factor: its median.
    unit_weight
        The mean total unit weight of the soil above the readings, in kN/m³.
    water_level
        The elevation of the water table, below which the pore pressure is hydrostatic.
    area_ratio
        The cone's net area ratio, for soundings whose files give none.
    """

    formula: str
    error: float
    nkt: float | None = None
    unit_weight: float | None = None
    water_level: float | None = None
    area_ratio: float | None = None

    def __post_init__(self) -> None:
        with at_key("relation"):
            if self.formula.isidentifier() and self.formula not in (*NAMED, *NAMES):
                raise unknown("relation", self.formula, NAMED)
            self.expression.require(NAMES)
        for key, value, low, high, what in (
            (
                "relation_error",
                self.error,
                0,
                2,
                "a standard deviation of the logarithm, such as 0.2",
            ),
            ("nkt", self.nkt, 1, 100, "a cone factor"),
            ("unit_weight", self.unit_weight, 5, 30, "in kN/m3"),
            ("area_ratio", self.area_ratio, 0.1, 1, "a fraction"),
        ):
            if value is not None and not low <= value <= high:
                raise InputError(f"must be from {low} to {high} ({what}), not {value:g}", key)
        if self.water_level is not None and not math.isfinite(self.water_level):
            raise InputError("must be a finite elevation", "water_level")

    @property
    def expression(self) -> Expression:
        """The formula itself."""
        return Expression(NAMED[self.formula].formula if self.formula in NAMED else self.formula)

    def described(self) -> str:
        """The formula, with the constants that were given."""
        constants = {
            "Nkt": self.nkt,
            "unit weight": self.unit_weight,
            "water level": self.water_level,
        }
        return ", ".join(
            [self.expression.text, *(f"{k} = {v:g}" for k, v in constants.items() if v is not None)]
        )

    def values(self, sounding: Sounding) -> Floats:
        """The property at each row; NaN where it has no value."""
        cone = _Cone(self, sounding)
        with np.errstate(all="ignore"):
            found = self.expression.evaluate(
                {name: getattr(cone, name)() for name in self.expression.names}
            )
        return np.broadcast_to(found, sounding.depth.shape)

    def total_stress(self, sounding: Sounding) -> Floats:
        """σv0 at each row."""
        return _Cone(self, sounding).given("unit_weight") * sounding.vertical_depth

    def doubts(self, used: list[tuple[Sounding, np.ndarray]]) -> list[Doubt]:
        """What speaks against the relation at the chosen rows of some soundings."""
        doubts = []
        if (
            self.formula in NAMED
            and self.unit_weight
            and all(sounding.fs is not None for sounding, _ in used)
        ):
            indices = self._median_indices(used)
            clay = NAMED[self.formula].clay
            if indices and all((index > CLAY_LIKE) != clay for index in indices):
                meant, found = ("clay", "sand") if clay else ("sand", "clay")
                finding = f"the relation is meant for {meant}, but the layer acts as {found}"
                shown = " to ".join(dict.fromkeys(f"{index:.2f}" for index in sorted(indices)))
                doubts.append(Doubt(f"{finding} (Ic = {shown})", f"Choose a relation for {found}."))
        count = sum(sounding.u2 is None and sounding.qt is None for sounding, _ in used)
        if count and self.expression.names & {"qt", "qnet", "Bq", "Ic"}:
            finding = f"{count} of {len(used)} soundings have no pore pressure u2, so qc stands for qt in them"
            doubts.append(
                Doubt(
                    finding,
                    "In soft clay qc is well below qt; use constants that were found for qc.",
                )
            )
        return doubts

    def _median_indices(self, used: list[tuple[Sounding, np.ndarray]]) -> list[float]:
        """The median Ic of the chosen rows; with no water level, one for a flooded site and one for a dry site."""
        levels = [self.water_level]
        if self.water_level is None:
            flooded = max(sounding.ground or 0.0 for sounding, _ in used)
            dry = min((sounding.ground or 0.0) - sounding.depth[-1] for sounding, _ in used)
            levels = [flooded, dry]
        medians = []
        for level in levels:
            relation = replace(self, water_level=level)
            with np.errstate(all="ignore"):
                index = np.concatenate(
                    [_Cone(relation, sounding).Ic()[rows] for sounding, rows in used]
                )
            if np.isfinite(index).any():
                medians.append(float(np.median(index[np.isfinite(index)])))
        return medians


def relation_from(formula: str | None, constants: Mapping[str, float | None]) -> Relation | None:
    """The relation that the options of a fit describe, if any. `constants` has some of the `CONSTANTS`."""
    given = {key: value for key, value in constants.items() if value is not None}
    if formula is None:
        if given:
            raise InputError(
                f"--{next(iter(given)).replace('_', '-')} belongs to a relation; give --relation"
            )
        return None
    if "relation_error" not in given:
        raise InputError(
            "a relation needs --relation-error, the sd of its logarithm; it often governs Pf"
        )
    relation = Relation(formula, given.pop("relation_error"), **given)
    return relation if "Nkt" in relation.expression.names else replace(relation, nkt=None)


def form_of(described: str) -> str:
    """The formula of a `Relation.described`, with # for each constant: ``qnet/14`` and ``qnet / Nkt`` have one form."""
    formula = re.split(r", (?:Nkt|unit weight|water level) = ", described)[0]
    formula = re.sub(r"\bNkt\b|(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", "#", formula)
    return "".join(formula.split())


class _Cone:
    """The names of an expression, each computed only if it is used."""

    def __init__(self, relation: Relation, sounding: Sounding) -> None:
        self._relation, self._sounding = relation, sounding

    def given(self, key: str) -> float:
        if (value := getattr(self._relation, key)) is None:
            lacking = (
                f", and the file of {self._sounding.name} has none" if key == "area_ratio" else ""
            )
            raise InputError(f"the relation needs it{lacking}; give --{key.replace('_', '-')}", key)
        return float(value)

    def _channel(self, name: str) -> Floats:
        if (values := getattr(self._sounding, name)) is None:
            raise InputError(
                f"the relation needs {name}, and {self._sounding.name} has none",
                file=self._sounding.file,
            )
        return np.asarray(1000 * values)

    def qc(self) -> Floats:
        return self._channel("qc")

    def fs(self) -> Floats:
        return self._channel("fs")

    def u2(self) -> Floats:
        return self._channel("u2")

    def qt(self) -> Floats:
        """qc + (1 − a) u2; failing that the file's own qt, or qc where no pore pressure was measured."""
        sounding = self._sounding
        if sounding.qt is not None and (sounding.u2 is None or sounding.area_ratio is None):
            return self._channel("qt")
        if sounding.u2 is None:
            return self.qc()
        return self.qc() + (1 - (sounding.area_ratio or self.given("area_ratio"))) * self.u2()

    def qnet(self) -> Floats:
        return self.qt() - self.sigma_v()

    def depth(self) -> Floats:
        return self._sounding.vertical_depth

    def z(self) -> Floats:
        return (self._sounding.ground or 0.0) - self.depth()

    def sigma_v(self) -> Floats:
        return self._relation.total_stress(self._sounding)

    def u0(self) -> Floats:
        return _WATER * np.clip(self.given("water_level") - self.z(), 0, self.depth())

    def sigma_v_eff(self) -> Floats:
        return self.sigma_v() - self.u0()

    def Bq(self) -> Floats:
        return (self.u2() - self.u0()) / self.qnet()

    def Ic(self) -> Floats:
        """Robertson's (2009) soil behaviour type index, with its stress exponent n found by iteration."""
        net, stress = self.qnet() / _ATMOSPHERE, self.sigma_v_eff() / _ATMOSPHERE
        friction, exponent = np.log10(100 * self.fs() / self.qnet()), np.ones_like(net)
        for _ in range(30):
            index = np.hypot(3.47 - np.log10(net / stress**exponent), friction + 1.22)
            exponent = (exponent + np.minimum(0.381 * index + 0.05 * stress - 0.15, 1)) / 2
        return np.asarray(index)

    def Nkt(self) -> float:
        return self.given("nkt")

    def pa(self) -> float:
        return _ATMOSPHERE
