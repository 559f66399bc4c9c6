"""Reading the XML of the Dutch subsurface register (BRO). Elements are matched by local name."""

import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element

import numpy as np

from sfem.basics.errors import InputError
from sfem.mesh.formats.xml import parse_xml
from sfem.site.numbers import numbers, optional_number, without_voids
from sfem.site.sheets import require_row_limit
from sfem.site.sounding import (
    NoSoundings,
    Sounding,
    assembled,
    position,
    text_notes,
    unused_pore_pressure,
)

SIGNATURE = re.compile(r"\A\s*<[?!a-zA-Z]")

# The format fixes the columns and their units.
_COLUMNS = {"depth": 0, "corrected_depth": 1, "qc": 3, "qt": 4, "fs": 18, "u2": 22}
_UNITS = {name: "m" if name.endswith("depth") else "MPa" for name in _COLUMNS}
_OTHER_PORE_PRESSURES = {"u1": 21, "u3": 23}
_WIDTH = 25
_GEOGRAPHIC = ("4258", "4326")  # EPSG codes of positions in degrees


def read(text: str, name: str, units: Mapping[str, str]) -> list[Sounding]:
    """Read the soundings in a BRO document. `name` is a fallback; `units` override the format's."""
    root = parse_xml(text.encode())
    tests = [
        element for element in root.iter() if element.find("{*}conePenetrometerSurvey") is not None
    ]
    if not tests:
        raise NoSoundings(
            "this XML holds no cone penetration test of the BRO (no conePenetrometerSurvey)"
        )
    return [_sounding(test, name, units) for test in tests]


def _sounding(test: Element, name: str, units: Mapping[str, str]) -> Sounding:
    """Read one sounding from its element; `name` serves if it has none of its own."""

    def text(path: str) -> str:
        """The text of the first element on a path of local names, at any depth."""
        pattern = "." + "".join(f"//{{*}}{step}" for step in path.split("/"))
        return (test.findtext(pattern) or "").strip()

    # Split the block of values into rows, and keep those of the format's width.
    encoding = test.find(".//{*}cptResult//{*}TextEncoding")
    marks = {} if encoding is None else encoding.attrib
    blocks = text("cptResult/values").split(marks.get("blockSeparator") or ";")
    require_row_limit(len(blocks))
    rows = [
        block.strip().split(marks.get("tokenSeparator") or ",") for block in blocks if block.strip()
    ]
    whole = [row for row in rows if len(row) == _WIDTH]
    if rows and not whole:
        raise InputError(f"the rows of cptResult do not have the format's {_WIDTH} values")
    cells = {
        quantity: [row[place] for row in whole]
        for quantity, place in (_COLUMNS | _OTHER_PORE_PRESSURES).items()
    }
    values = numbers(cells)
    columns = {quantity: values[quantity] for quantity in _COLUMNS}
    measured = [
        quantity
        for quantity in ("u1", "u2", "u3")
        if np.isfinite(without_voids(values[quantity])).any()
    ]
    x, y, *_ = (*text("deliveredLocation/pos").split(), "", "")

    location = test.find(".//{*}deliveredLocation//*[@srsName]")
    return assembled(
        columns,
        _UNITS | dict(units),
        name=text("broId") or text("objectIdAccountableParty") or name,
        **position(optional_number(x), optional_number(y)),
        geographic=location is not None and location.attrib["srsName"].endswith(_GEOGRAPHIC),
        ground=optional_number(text("deliveredVerticalPosition/offset")),
        area_ratio=optional_number(text("coneSurfaceQuotient")),
        predrilled=optional_number(text("predrilledDepth")),
        dropped={"with a wrong number of values": len(rows) - len(whole)},
        notes=text_notes(cells, columns)
        + unused_pore_pressure([] if "u2" in measured else measured),
    )
