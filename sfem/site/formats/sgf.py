"""Reading the format of the Swedish Geotechnical Society (SGF).

Each test is a line ``$``, a header, a line ``#``, and rows of ``KEY=value``.
"""

import re
from collections.abc import Iterator, Mapping

from sfem.basics.diagnostics import Message
from sfem.site.numbers import numbers, optional_number
from sfem.site.sheets import lines_of, require_row_limit
from sfem.site.sounding import NoSoundings, Sounding, assembled, position, text_notes

SIGNATURE = re.compile(r"^[ \t]*\$[ \t]*\n\s*\w+[ \t]*=", re.MULTILINE)

_CONE_METHODS = ("7", "07", "107A", "107B")
_UNITS = {"depth": "m", "qc": "MPa", "fs": "kPa", "u2": "kPa"}  # fixed by the format
# A comma ends a value unless it is a decimal mark, that is, unless a digit follows.
_PAIR = re.compile(r"(?:^|,)\s*([A-Za-z]\w*)\s*=([^,]*(?:,\d[^,=]*(?![^,]))?)")
_RUN_ON = re.compile(r"(?<![,\s])\s+(?=D=)")  # a row that follows another with no line end

_Pairs = dict[str, str]

OTHER_TESTS = Message("sgf.other_tests", "tests of another kind are not read ({methods})")


def read(text: str, name: str, units: Mapping[str, str]) -> list[Sounding]:
    """Read the cone penetration tests in an SGF file. The first one's notes name other tests."""
    tests = list(_tests(lines_of(text)))
    methods = [header.get("HM", "").upper() for header, _ in tests]
    others = ", ".join(
        f"HM={method or '?':.10}" for method in methods if method not in _CONE_METHODS
    )
    cones = [test for test, method in zip(tests, methods, strict=True) if method in _CONE_METHODS]
    if not cones:
        raise NoSoundings(
            f"holds no cone penetration test (HM=7 or 107A) and so no qc, only {others}"
        )
    notes: list[str] = [OTHER_TESTS(methods=others)] if others else []
    return [
        _sounding(*test, name, units, [] if index else notes) for index, test in enumerate(cones)
    ]


def _tests(lines: list[str]) -> Iterator[tuple[_Pairs, list[_Pairs]]]:
    """Yield the header and the rows of each test, of any kind."""
    header: _Pairs | None = None
    rows: list[_Pairs] = []
    part = ""
    for line in (*map(str.strip, lines), "$"):
        if line == "$":
            if header:
                yield header, rows
            header = {}
            rows = []
            part = "header"
        elif line == "#":
            part = "rows"
        elif line == "#$":
            part = "legend"
        elif line.startswith("#"):
            continue
        elif header is not None and part == "header":
            header |= _pairs(line)
        elif part == "rows" and line:
            rows += map(_pairs, _RUN_ON.split(line))
            require_row_limit(len(rows))


def _pairs(line: str) -> _Pairs:
    """Parse a line into the first value of each key.

    F is the sleeve friction the first time, and a flag where it is repeated.
    """
    return {key.upper(): value.strip() for key, value in reversed(_PAIR.findall(line))}


def _sounding(
    header: _Pairs, rows: list[_Pairs], name: str, units: Mapping[str, str], notes: list[str]
) -> Sounding:
    """Build a sounding from one test; `name` serves if its header gives none."""
    # Loggers that write QC and FS use F for flags alone.
    long_keys = any("QC" in row or "FS" in row for row in rows)
    keys = {
        "depth": "D",
        "qc": "QC" if long_keys else "Q",
        "fs": "FS" if long_keys else "F",
        "u2": "U",
    }
    if not any(keys["qc"] in row for row in rows):
        keys["qc"] = "Q"
    place = position(optional_number(header.get("HX")), optional_number(header.get("HY")))
    ground = optional_number(header.get("HZ"))
    cells = {quantity: [row.get(key, "") for row in rows] for quantity, key in keys.items()}
    columns = numbers(cells)
    return assembled(
        columns,
        _UNITS | dict(units),
        name=header.get("HK") or name,
        **place,
        ground=None if place["x"] is None and not ground else ground,
        area_ratio=optional_number(header.get("MA")) or optional_number(header.get("IE")),
        predrilled=optional_number(header.get("HO")),
        notes=notes + text_notes(cells, columns),
    )
