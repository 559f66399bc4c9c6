"""The inputs of a case for the page: each entry once, with what the program made of it beside it."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from sfem.probability.base import Marginal
from sfem.report.tables import Table
from sfem.study.definitions import Definitions
from sfem.study.fields import FieldTable
from sfem.study.results import Results
from sfem.study.variables import VariableTable

_SHOWN_ELSEWHERE = (
    "format",
    "title",
    "units",
    "seed",
    "author",
    "target_beta",
    "failure",
    "analyses",
)
_UNDERSTOOD = "as understood"
_MOST_COLUMNS, _LONGEST_LIST = 7, 24


def input_tables(results: Results) -> list[Table]:
    """First the model as pairs of a label and a text, and then a table for each section of the case."""
    facts = {
        label: text
        for label, text in results.model.items()
        if label not in ("Failure", "Assumptions")
    }
    model = dict(results.case.get("model", {}))
    sections = {
        name: each
        for name, each in results.case.items()
        if name not in (*_SHOWN_ELSEWHERE, "model") and each
    }
    sections = {
        name: model.pop(name) for name in list(model) if _has_entries(model[name])
    } | sections
    found = [
        table
        for name, entries in sections.items()
        for table in _section(name, entries, facts, results)
    ]
    given = [
        (label_of(key), text)
        for key, text in _flattened(model)
        if not (key == "type" and "Model" in facts)
    ]
    labels = {label for label, _ in given}
    facts = {label: text for label, text in facts.items() if (label_of(label), text) not in given}
    derived = [
        (f"{label}, {_UNDERSTOOD}" if label in labels else label, text)
        for label, text in facts.items()
    ]
    pairs = sorted([*given, *derived], key=lambda pair: pair[0] != "Model")
    return [table for table in (_pairs("", pairs), *found) if table.rows]


def as_text(value: Any) -> str:
    """A value of a case, as it would be typed but for the quotes."""
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_nested(each)}" for key, each in value.items())
    if isinstance(value, list):
        if len(value) > _LONGEST_LIST and all(isinstance(each, int | float) for each in value):
            return f"{len(value):,} numbers from {min(value):.6g} to {max(value):.6g}"
        return ", ".join(map(_nested, value))
    return (
        f"{value:.12g}"
        if isinstance(value, float)
        else value
        if isinstance(value, str)
        else json.dumps(value)
    )


def variable_text(marginal: Marginal) -> str | None:
    """What follows from a variable's keys: its moments, unless they were given, and its characteristic value."""
    found = []
    if "mean" not in marginal.parameters or marginal.values is not None:
        found.append(f"mean {marginal.mean:.5g}, std {marginal.std:.4g}")
    if marginal.characteristic_value is not None:
        found.append(f"characteristic value {marginal.characteristic_value:.5g}")
    return "; ".join(found) or None


def _nested(value: Any) -> str:
    return f"({as_text(value)})" if isinstance(value, dict | list) else as_text(value)


def _section(name: str, entries: Any, facts: dict[str, str], results: Results) -> Iterator[Table]:
    """Takes out of `facts` those that belong to it or to its entries, such as "Water" or "Load road"."""
    if not _has_entries(entries):
        pairs = entries.items() if isinstance(entries, dict) else [(name, entries)]
        fact = [(_UNDERSTOOD, facts.pop(label_of(name)))] if label_of(name) in facts else []
        yield _pairs(label_of(name), [*((key, as_text(each)) for key, each in pairs), *fact])
        return
    understood = {
        entry: facts.pop(f"{label_of(name).removesuffix('s')} {entry}", None) for entry in entries
    }
    if name == "fields":
        for entry, table in entries.items():
            prefix = f"Field {entry}: "
            of_fit = {
                label.removeprefix(prefix): facts.pop(label)
                for label in list(facts)
                if label.startswith(prefix)
            }
            words = _field(entry, table, understood[entry], results)
            if of_fit and "Distribution" in words:
                words["Sampled as"] = words.pop("Distribution")
            yield _pairs(f"Random field {entry}", list((of_fit | words).items()))
        return
    rows = [
        {key.replace("_", " "): as_text(each) for key, each in table.items()}
        for table in entries.values()
    ]
    if len({key for row in rows for key in row}) > _MOST_COLUMNS:
        rows = [{"given": as_text(table)} for table in entries.values()]
    if name == "variables":
        built = (
            VariableTable.model_validate(table, context=_context(results)).build()
            for table in entries.values()
        )
        understood = dict(zip(entries, map(variable_text, built), strict=True))
    named = [{"name": entry, **row} for entry, row in zip(entries, rows, strict=True)]
    columns = dict.fromkeys(key for row in named for key in row)
    yield Table(
        label_of(name),
        [columns | row | {_UNDERSTOOD: understood.get(row["name"])} for row in named],
    )


def _context(results: Results) -> dict[str, Any]:
    return {"definitions": Definitions(results.case.get("definitions", {}))}


def _field(
    name: str, table: Mapping[str, Any], understood: str | None, results: Results
) -> dict[str, str]:
    words = FieldTable.model_validate(table, context=_context(results)).words()
    if name in results.fields and results.fields[name].eigenvalues is not None:
        words["Variance kept"] = f"{results.fields[name].variance_captured:.1%}"
    elif understood:
        distribution, _, rest = understood.partition("; ")
        words = {"Distribution": distribution} | words | {"Discretisation": rest} if rest else words
    return words


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A table within a table gives a line for each of its keys, unless it is short."""
    for key, value in table.items():
        if isinstance(value, dict) and list(value) == ["file"]:
            yield key, value["file"]
        elif isinstance(value, dict) and len(as_text(value)) > 60:
            yield from ((f"{key}: {inner}", text) for inner, text in _flattened(value))
        elif value not in ([], {}):
            yield key, as_text(value)


def _has_entries(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and bool(value)
        and all(isinstance(each, dict) for each in value.values())
    )


def _pairs(title: str, pairs: list[tuple[str, str]]) -> Table:
    return Table(title, [{"": label, " ": text} for label, text in pairs])


def label_of(key: str) -> str:
    """A key as a heading."""
    return key[:1].upper() + key[1:].replace("_", " ")
