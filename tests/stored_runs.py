"""The seeded results and the report's text of each shipped case, kept to show that a change leaves
them alone.

`pytest tests/test_shipped_cases.py --stored=compare` checks them, and `--stored=write` renews them.
That is not part of the usual run, since another processor or library may round otherwise, and an
adapted mesh then takes another course.
"""

import html
import json
import math
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "stored" / "shipped"
LONGEST_LIST = 12


def write(name, run_folder):
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.json").write_text(
        json.dumps(figures_of(run_folder), indent=0) + "\n", "utf-8"
    )
    (FOLDER / f"{name}.txt").write_text(text_of(run_folder), "utf-8")


def compare(name, run_folder):
    stored = json.loads((FOLDER / f"{name}.json").read_text("utf-8"))
    found = figures_of(run_folder)
    expected = {
        key: pytest.approx(value, rel=1e-7) if isinstance(value, float) else value
        for key, value in stored.items()
    }
    assert {key: found.get(key) for key in stored} == expected
    assert (
        text_of(run_folder).splitlines() == (FOLDER / f"{name}.txt").read_text("utf-8").splitlines()
    )


def figures_of(run_folder):
    """Every entry of results.json by its path, but for times and versions.

    A long list stands as three sums.
    """
    results = json.loads((run_folder / "results.json").read_text("utf-8"))
    return dict(
        _entries(
            "", {key: value for key, value in results.items() if key not in ("versions", "case")}
        )
    )


def text_of(run_folder):
    """The report's words, with one line for each paragraph or row, and without its date, times and
    versions.
    """
    page = (run_folder / "report.html").read_text("utf-8")
    page = re.sub(r"(?s)<style.*?</style>|<pre.*?</pre>|<img[^>]*>", "", page)
    page = re.sub(r"(?s)<table(?:(?!</table>).)*?>seconds<.*?</table>", _without_last_column, page)
    page = re.sub(r"</(p|tr|li|h\d|figcaption|caption|dd|div)>", "\n", " ".join(page.split()))
    text = html.unescape(re.sub(r"<[^>]+>", " ", page)).replace(str(run_folder), "")
    text = re.sub(r"\d{4}-\d\d-\d\d|python = .*", "", text)
    return "".join(" ".join(line.split()) + "\n" for line in text.splitlines() if line.strip())


def _without_last_column(table):
    return re.sub(r"<td[^>]*>[^<]*</td>\s*</tr>", "</tr>", table[0])


def _entries(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            if "seconds" not in key:
                yield from _entries(f"{path}.{key}", inner)
    elif isinstance(value, list) and len(value) > LONGEST_LIST:
        leaves = (leaf for inner in value for _, leaf in _entries("", inner))
        numbers = [leaf for leaf in leaves if isinstance(leaf, int | float)]
        yield f"{path}.count", len(value)
        yield f"{path}.sum of sizes", _rounded(math.fsum(map(abs, numbers)))
        yield f"{path}.sum of squares", _rounded(math.fsum(number**2 for number in numbers))
    elif isinstance(value, list):
        yield from _entries(path, {str(number): inner for number, inner in enumerate(value)})
    else:
        yield path, _rounded(value) if isinstance(value, float) else value


def _rounded(number):
    return float(f"{number:.10g}")
