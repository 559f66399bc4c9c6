"""The syntax of Nastran's bulk data: small, large and free fields, continuations and replication."""

import re
from collections import defaultdict
from collections.abc import Iterator

from sfem.basics.errors import InputError
from sfem.mesh.capacity import MAX_GENERATED_CELLS
from sfem.mesh.formats.numbers import not_a_number

_REPLICATES = re.compile(r"\s*(==?|\*\(?[-+.\d][-+.\dED]*\)?)\s*")
_REPEATS = re.compile(r"=(?:\(?(\d{1,12})\)?)?")


class Cards(defaultdict[str, list[list[str]]]):
    """The data fields of each entry with its continuations, by the entry's name.

    Attributes
    ----------
    positions
        Likewise, each entry's place in the file.
    last
        The name of the last entry.
    """

    def __init__(self, text: str, wanted: re.Pattern[str]) -> None:
        """Only entries whose names are `wanted` are replicated: in the others an equals sign may mean anything."""
        super().__init__(list)
        self.positions: dict[str, list[int]] = defaultdict(list)
        self.last = ""
        card: list[str] = []
        for position, (head, fields) in enumerate(_lines(text, wanted)):
            if _continues(head):
                card += fields
            else:
                self.last, card = _name(head), list(fields)
                self[self.last].append(card)
                self.positions[self.last].append(position)


def with_exponents(text: str) -> str:
    """A real number may lack its E, as in 1.5-3."""
    return re.sub(r"(?<=[\d.])(?=[+-])", "E", text)


def _continues(head: str) -> bool:
    return not head or head[0] in "+*"


def _name(head: str) -> str:
    return head.rstrip("*_ ")


def _lines(text: str, wanted: re.Pattern[str]) -> Iterator[tuple[str, list[str]]]:
    """The first field and the data fields of each line, with replication written out.

    ``=`` copies a field of the line before, ``==`` all that follow, and ``*x`` adds x to it. ``=n`` in the first field
    does again, n times, what the line before did.
    """
    name, head_before, made = "", "", 0
    before: list[str] = []
    rule = ["=="]
    for full in text.upper().split("\n"):
        if not (line := full.partition("$")[0].rstrip()):
            continue
        head, fields = _fields(line)
        if not _continues(head) and head[0] != "=":
            name = _name(head)
        marked = ("=" in line or "*" in line[8:] or ",*" in line) and wanted.fullmatch(name)
        if not marked or not (head.startswith("=") or any(map(_REPLICATES.fullmatch, fields))):
            if not head.startswith("="):
                head_before, before, rule = head, fields, ["=="]
                yield head, fields
            continue
        times = 1
        if head.startswith("="):
            if not (repeats := _REPEATS.fullmatch(head)):
                raise InputError(
                    f"the replication '{line[:40]}' is not understood; put commas between its fields"
                )
            if _continues(head_before) and not name.startswith(("SPC1", "SET")):
                raise InputError(
                    f"{name} entries of several lines cannot be replicated; write each of them out"
                )
            head, times = head_before, int(repeats[1] or 1)
            if (made := made + times) > MAX_GENERATED_CELLS:
                raise InputError(
                    f"its replication makes over {MAX_GENERATED_CELLS:,} entries, which is the limit"
                )
        if any(field.strip() for field in fields):
            rule = [field.strip() for field in fields]
        for _ in range(times):
            head_before, before = head, _replicated(before, rule, name)
            yield head, before


def _replicated(before: list[str], rule: list[str], name: str) -> list[str]:
    fields: list[str] = []
    for old, new in zip([*before, *[""] * len(rule)], rule, strict=False):
        if new == "==":
            return fields + before[len(fields) :]
        if not _REPLICATES.fullmatch(new):
            fields.append(new)
        else:
            fields.append(old if new == "=" else _sum(old.strip() or "0", new.strip("*()"), name))
    return fields


def _sum(old: str, step: str, name: str) -> str:
    try:
        if "." in old + step:
            return (
                f"{sum(float(with_exponents(each.replace('D', 'E'))) for each in (old, step)):.14E}"
            )
        return str(int(old) + int(step))
    except ValueError:
        raise InputError(
            f"a replicated {name} entry adds {step[:20]} to '{old[:20]}'; both must be numbers"
        ) from None


def _fields(line: str) -> tuple[str, list[str]]:
    if "," in line[:72]:
        head, *fields = (field.strip() for field in line.split(","))
        if (
            len(head.split()) > 1
            and (found := re.search(r"-?\d*,\d+", line))
            and head.startswith(("GRID", "*"))
        ):
            raise not_a_number(found[0], "in a GRID entry")
        count = 4 if "*" in head else 8
        marker = r"[^.]*[^.\d][^.]*|" if len(fields) == count + 1 else r"[+*]([A-Z_].*)?"
        if fields and re.fullmatch(marker, fields[-1]):  # it only points to the continuation
            fields.pop()
        return head, fields + [""] * (count - len(fields))
    line = line.expandtabs(8)
    head = line[:8].strip()
    width = 16 if "*" in head else 8
    return head, [line[start : start + width] for start in range(8, 72, width)]
