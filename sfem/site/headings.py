"""The usual headings and labels of site data, and the units that stand in them."""

import re
import unicodedata
from enum import IntEnum

from sfem.site.units import LENGTH_QUANTITIES, STRESSES, known_unit, stated_unit


class Match(IntEnum):
    """How surely a heading names a quantity."""

    NONE = 0
    WEAK = 1
    """The heading often means something else, as N may be a northing or a blow count."""
    FULL = 2


# Patterns for a quantity's headings, once `folded`: those that surely name it, and those that may.
_FULL = {
    "name": (
        "name|(sounding|cpt|(bore)?hole|bh)(id|name|no|nr|number)?|(test|point|loca(tion)?)(id|name|no|nr)|sondering|sondierung|naam"
    ),
    "depth": "(test|penetration|sample)?depth(bg[ls]|below[a-z]+)?|penetration(length)?|scptdpth"
    "|diepte|tiefe|djup|dybde|profondeur",
    "qc": (
        "qc|scptres|(cone|tip|conetip)(resistance|stress)?(qc|unc)?|conus(weerstand)?|puntdruk|spitzendruck"
    ),
    "qt": (
        "qt|scptqt|(corrected|total)(cone|tip)(resistance|stress)(qt)?|(cone|tip)(resistance|stress)(qt|corrected)"
    ),
    "fs": (
        "fs|scptfres|(sleeve|local)(friction|resistance|stress)?(fs)?|sidefriction|kleef|mantelreibung"
    ),
    "u2": "u2|scptpwp2|(pore(water)?(pressure)?|pwp|waterspanning)u?2",
    "x": r"(national|utm\d*[ns]?|rd|grid|local)?(x|east(ing)?)(coord(inate)?)?|locanate"
    r"|(national|utm\d*[ns]?|rd|grid|local)e(coord(inate)?)?|ecoord(inate)?",
    "y": r"(national|utm\d*[ns]?|rd|grid|local)?(y|north(ing)?)(coord(inate)?)?|locanatn"
    r"|(national|utm\d*[ns]?|rd|grid|local)n(coord(inate)?)?|ncoord(inate)?",
    "z": r"([a-z]+\d+|nap)?z(coord(inate)?)?|(national)?elev(ation)?|rl",
    "ground": "(ground|surface|seabed)(surface)?(level|elev(ation)?)?|gl|locagl|maaiveld",
    "longitude": "lon|long|lng|longitude",
    "latitude": "lat|latitude",
    "area_ratio": "(cone|net|tip)?(cone|net|tip)?arearatio",
    "predrilled": "pre(drill|excavat)(ed|ing|ion)?(depth)?",
}
_WEAK = {
    "name": "id|test|point|loca(tion)?|file(id|name|no|nr)?",
    "fs": "friction|reibung|wrijving",
    "u2": "u|pore(water)?pressure|pwp|waterspanning|pwdruck|poren(wasser)?druck",
    "x": "e",
    "y": "n",
    "z": "level",
}
_OTHER_MEANINGS = {
    "depth": "water|gw[lt]|pre(drill|excavat)",
    "qc": "^qt$|(?<!un)corrected|norm|^q?net$",
    "qt": "norm|^q?net$",
    "fs": "ratio|norm",
    "u2": "^u[013]$|hydrostatic|excess|equilibrium|insitu|ratio|face",
    "z": "water|gw[lt]",
    "ground": "water|gw[lt]",
}
"""Words that change a heading's meaning, as in "Pore pressure (u1)" or "Level (water)"."""

_BRACKETS = re.compile(r"[(\[（［]([^()\[\]（）［］]*)[)\]）］]")
_SUMMARY = re.compile(
    "(grand|sub)?total|sum|mean|average|avg|median|st(an)?d(ard)?(dev(iation)?)?|stdev|min(imum)?|max(imum)?|count|summe|gesamt|mittel(wert)?|totaal|gemiddelde|moyenne"
)
_LONGEST = 200


def folded(text: str) -> str:
    """Reduce a name to its letters and digits, in lower case, for comparison."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def tidied(name: str) -> str:
    """Compose a name's accents and collapse its spaces, so that names that look alike are equal."""
    return " ".join(unicodedata.normalize("NFC", name).replace("\N{ZERO WIDTH SPACE}", "").split())


def heading_and_unit(cell: str) -> tuple[str, str]:
    """Split a heading such as ``qc (MPa)``, ``qc_MPa`` or ``qc in MPa`` into name and unit.

    The unit is "" if there is none. If no bracket holds a known unit, the last one's text is
    returned.
    """
    cell = cell[:_LONGEST]
    brackets = list(_BRACKETS.finditer(cell))
    if brackets:
        unit = next(
            (bracket for bracket in reversed(brackets) if stated_unit(bracket[1])), brackets[-1]
        )
        return cell[: brackets[0].start()], unit[1].strip()
    for gap in re.finditer(r"\s+in\s+|[\s_,/:-]+", cell):
        if gap.start() and known_unit(cell[gap.end() :]):
            return cell[: gap.start()], cell[gap.end() :]
    return cell, ""


def qualifiers(cell: str) -> list[str]:
    """Return what a heading says in and after its brackets, `folded` and without any unit."""
    parts = _BRACKETS.split(cell[:_LONGEST])[1:]
    return [folded(part) for part in parts if folded(part) and not stated_unit(part)]


def heading_match(cell: str, quantity: str) -> Match:
    """Say how surely `cell` is a heading of a quantity.

    A quantity that has no usual headings is matched by its own name.
    """
    heading, unit = heading_and_unit(cell)
    if quantity in LENGTH_QUANTITIES and stated_unit(unit) in STRESSES:
        return Match.NONE
    remarks = qualifiers(cell)
    other_meaning = _OTHER_MEANINGS.get(quantity)
    if other_meaning and any(re.search(other_meaning, remark) for remark in remarks):
        return Match.NONE
    spellings = {folded(heading), folded(heading) + "".join(remarks), folded(cell)}
    patterns = {
        Match.FULL: _FULL.get(quantity, re.escape(folded(quantity))),
        Match.WEAK: _WEAK.get(quantity),
    }
    for match, pattern in patterns.items():
        if pattern is not None and any(re.fullmatch(pattern, spelling) for spelling in spellings):
            return match
    return Match.NONE


def summary_label(row: list[str]) -> str | None:
    """Return a row's first cell if it is a word such as "Total" or "Mean", and otherwise None."""
    first = next(cell for cell in row if cell)
    return first if first[0].isalpha() and _SUMMARY.fullmatch(folded(first)) else None
