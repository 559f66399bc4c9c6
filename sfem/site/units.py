"""The units of site data.

Lengths become metres, and stresses MPa. A unit that is not stated is never guessed.
"""

import re
import unicodedata

from sfem.basics.errors import InputError

LENGTHS = {
    "m": 1.0,
    "cm": 0.01,
    "mm": 0.001,
    "km": 1000.0,
    "ft": 0.3048,
    "usft": 1200 / 3937,
    "in": 0.0254,
}
STRESSES = {
    "MPa": 1.0,
    "kPa": 1e-3,
    "Pa": 1e-6,
    "MN/m2": 1.0,
    "N/mm2": 1.0,
    "kN/m2": 1e-3,
    "bar": 0.1,
    "kgf/cm2": 0.0980665,
    "tsf": 0.0957605,
    "ksf": 0.04788026,
    "psf": 4.788026e-5,
    "psi": 6.894757e-3,
    "mH2O": 9.80665e-3,
    "ftH2O": 2.989067e-3,
}
_SPELLINGS = {
    "m": "meter meters metre metres mbgl mbsf mbgs",
    "ft": "feet foot",
    "usft": "ftus usfeet usfoot ussurveyft ussurveyfeet ussurveyfoot",
    "in": "inch inches",
    "kgf/cm2": "kg/cm2",
    "tsf": "ton/ft2 tons/ft2",
    "mH2O": "mwater mofwater mwk",
    "ftH2O": "ftwater ftofwater feetofwater",
}
_UNITS = {unit.casefold(): unit for unit in LENGTHS | STRESSES}
_UNITS |= {
    spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()
}
_SCALING = re.compile(r"[x×*/·]|per|[x×*/·]?(10|0?\.0*1|1e)[-\d^⁰¹²³⁴⁵⁶⁻]*[x×*·]?")
"""A word that scales the unit beside it, such as "x10" or "per"."""

_HEADS = {"m": "mH2O", "ft": "ftH2O"}
LENGTH_QUANTITIES = ("depth", "corrected_depth", "x", "y", "z", "ground", "predrilled", "height")


def known_unit(text: str) -> str | None:
    """Return the unit that `text` spells, in any letter case and with or without brackets.

    It is None if the text spells no known unit of length or stress.
    """
    return _UNITS.get(re.sub(r"[\s()\[\]^.]", "", unicodedata.normalize("NFKC", text)).casefold())


def stated_unit(text: str) -> str | None:
    """Return the one unit in `text`, where a gloss or a datum may stand beside it.

    Examples are "MPa (megaPascal)" and "ft NAVD88". It is None if there is no unit, more than one,
    or a multiplier such as "x10".
    """
    words = re.split(r"[\s,;+()\[\]]+", text.casefold())
    found = {known_unit(word) for word in words if word != "in"} - {None}
    whole = known_unit(text)
    if whole:
        return whole
    is_scaled = any(map(_SCALING.fullmatch, words))
    return found.pop() if len(found) == 1 and not is_scaled else None


def factor(quantity: str, unit: str) -> float:
    """Return the factor that converts a `quantity` from `unit` to metres or MPa.

    A pore pressure u2 in m or ft is a head of water. An unknown or missing unit raises
    `InputError`.
    """
    table = LENGTHS if quantity in LENGTH_QUANTITIES else STRESSES
    name = stated_unit(unit) or ""
    if quantity == "u2":  # a pore pressure given as a length is a head of water
        name = _HEADS.get(name, name)
    if name not in table:
        cause = unit_fault(quantity, unit)
        raise InputError(f"{cause}; give it as --unit {quantity}=UNIT, one of {', '.join(table)}")
    return table[name]


def unit_fault(quantity: str, unit: str) -> str:
    """Say why `factor` refuses a unit: it is unknown, or missing."""
    if unit.strip():
        return f"the unit '{unit.strip():.30}' of {quantity} is not known"
    return f"{quantity} has no unit"
