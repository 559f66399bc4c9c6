"""The syntax of Nastran's bulk data: the three kinds of field, continuation and replication."""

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
        Each entry's position in the file, by the entry's name too.
    last
        The name of the last entry.
    """

    def __init__(self, text: str, wanted: re.Pattern[str]) -> None:
        """Parse bulk data. Only entries whose names match `wanted` are replicated.

        In the others, an equals sign may mean anything.
        """
        super().__init__(list)
        self.positions: dict[str, list[int]] = defaultdict(list)
        self.last = ""
        card: list[str] = []
        for position, (head, fields) in enumerate(_lines(text, wanted)):
            if _continues(head):
                card += fields
            else:
                self.last = _name(head)
                card = list(fields)
                self[self.last].append(card)
                self.positions[self.last].append(position)


def with_exponents(text: str) -> str:
    """Insert the E that Nastran lets a real number omit, as in 1.5-3."""
    return re.sub(r"(?<=[\d.])(?=[+-])", "E", text)


def _continues(head: str) -> bool:
    """True if a line with this first field continues the entry before it."""
    return not head or head[0] in "+*"


def _name(head: str) -> str:
    """Return an entry's name from its first field, without the mark of large fields."""
    return head.rstrip("*_ ")


def _lines(text: str, wanted: re.Pattern[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield the first field and the data fields of each line, with replication written out.

    ``=`` copies a field of the line before, ``==`` all that follow, and ``*x`` adds x to it. ``=n``
    in the first field does again, n times, what the line before did. Only entries whose names match
    `wanted` are replicated.
    """
    name = ""
    made = 0
    # The line before, and the rule by which it was made from its own predecessor.
    head_before = ""
    before: list[str] = []
    rule = ["=="]
    for full in text.upper().split("\n"):
        line = full.partition("$")[0].rstrip()
        if not line:
            continue
        head, fields = _fields(line)
        if not _continues(head) and head[0] != "=":
            name = _name(head)

        # An ordinary line is passed on as it is.
        marked = ("=" in line or "*" in line[8:] or ",*" in line) and wanted.fullmatch(name)
        if not marked or not (head.startswith("=") or any(map(_REPLICATES.fullmatch, fields))):
            if not head.startswith("="):
                head_before = head
                before = fields
                rule = ["=="]
                yield head, fields
            continue

        # A replicating line is written out, once or several times.
        times = 1
        if head.startswith("="):
            repeats = _REPEATS.fullmatch(head)
            if not repeats:
                raise InputError(
                    f"the replication '{line[:40]}' is not understood; "
                    "put commas between its fields"
                )
            if _continues(head_before) and not name.startswith(("SPC1", "SET")):
                raise InputError(
                    f"{name} entries of several lines cannot be replicated; write each of them out"
                )
            head = head_before
            times = int(repeats[1] or 1)
            made += times
            if made > MAX_GENERATED_CELLS:
                raise InputError(
                    f"its replication makes over {MAX_GENERATED_CELLS:,} entries, "
                    "which is the limit"
                )
        if any(field.strip() for field in fields):
            rule = [field.strip() for field in fields]
        for _ in range(times):
            head_before = head
            before = _replicated(before, rule, name)
            yield head, before


def _replicated(before: list[str], rule: list[str], name: str) -> list[str]:
    """Return the fields that a replication `rule` makes from those of the line `before`.

    `name` is the entry's name, for error messages.
    """
    fields: list[str] = []
    for old, new in zip([*before, *[""] * len(rule)], rule, strict=False):
        if new == "==":
            return fields + before[len(fields) :]
        if not _REPLICATES.fullmatch(new):
            fields.append(new)
        else:
            fields.append(
                old if new == "=" else _incremented(old.strip() or "0", new.strip("*()"), name)
            )
    return fields


def _incremented(old: str, step: str, name: str) -> str:
    """Add `step` to the field `old`, as real numbers if either has a decimal point."""
    try:
        if "." in old + step:
            terms = [float(with_exponents(term.replace("D", "E"))) for term in (old, step)]
            return f"{sum(terms):.14E}"
        return str(int(old) + int(step))
    except ValueError:
        raise InputError(
            f"a replicated {name} entry adds {step[:20]} to '{old[:20]}'; both must be numbers"
        ) from None


def _fields(line: str) -> tuple[str, list[str]]:
    """Split a line into its first field and its data fields, at commas or in fixed columns.

    A continuation marker at the end is dropped. Blanks fill the data fields up to 8, or up to 4 in
    the large format.
    """
    if "," in line[:72]:
        head, *fields = (field.strip() for field in line.split(","))
        # A first field with several words shows fixed columns, so the comma is a decimal one.
        if len(head.split()) > 1 and head.startswith(("GRID", "*")):
            found = re.search(r"-?\d*,\d+", line)
            if found:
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
