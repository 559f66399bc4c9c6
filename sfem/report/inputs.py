"""The page's tables of input: each entry once, beside what the program made of it."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sfem.models.description.facts import (
    ASSUMPTIONS,
    FAILURE,
    FIELD,
    MODEL,
    Fact,
    entry_topic,
    heading,
)
from sfem.probability.base import Marginal
from sfem.report.tables import Table, table_of_pairs
from sfem.study.definitions import Definitions
from sfem.study.fields import FieldTable
from sfem.study.results import Results, facts_of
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
    "model",
)
_UNDERSTOOD = "as understood"
_MOST_COLUMNS = 7  # a section with more keys gets one column for them all
_LONGEST_LIST = 24  # of a longer list of numbers, only the range is given
_LONGEST_INLINE_TABLE = 60  # characters


class _UnplacedFacts:
    """The facts that no table has shown yet. Each table takes those that belong to it."""

    def __init__(self, facts: Iterable[Fact]) -> None:
        self.remaining = [fact for fact in facts if fact.topic not in (FAILURE, ASSUMPTIONS)]

    def take_all(self, topic: str, name: str = "") -> list[Fact]:
        """Remove and return the facts about a topic, or about one named entry of it."""
        taken = [fact for fact in self.remaining if fact.topic == topic and fact.name == name]
        self.remaining = [fact for fact in self.remaining if fact not in taken]
        return taken

    def take(self, topic: str, name: str = "") -> str | None:
        """Remove the facts about a topic or its entry `name`; return the first's text, if any."""
        taken = self.take_all(topic, name)
        return taken[0].statement if taken else None


def input_tables(results: Results) -> list[Table]:
    """Return a table of the model as a whole, and then one for each section of the case.

    Results from a script have no case. The facts that their model states about itself then give the
    input, all in the first table.
    """
    facts = _UnplacedFacts(facts_of(results))

    # Named entries within [model], such as a frame's members, count as a section of their own.
    model = results.case.get("model", {})
    options = {key: value for key, value in model.items() if not _has_entries(value)}
    sections = {key: value for key, value in model.items() if _has_entries(value)}
    for name, section in results.case.items():
        if name not in _SHOWN_ELSEWHERE and section:
            sections[name] = section

    section_tables: list[Table] = []
    for name, section in sections.items():
        section_tables += _section_tables(name, section, facts, results)
    tables = [_model_table(options, facts.remaining), *section_tables]
    return [table for table in tables if table.rows]


def as_text(value: Any) -> str:
    """Write a value of a case as it would be typed, but without quotes.

    A list of more than 24 numbers is summarised by its length and range.
    """
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_nested_text(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        are_numbers = all(isinstance(item, int | float) for item in value)
        if len(value) > _LONGEST_LIST and are_numbers:
            return f"{len(value):,} numbers from {min(value):.6g} to {max(value):.6g}"
        return ", ".join(map(_nested_text, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value)


def variable_text(marginal: Marginal) -> str | None:
    """State a variable's mean and standard deviation, and any characteristic value.

    The moments are left out if the mean was an input. Returns None if nothing is left to state.
    """
    clauses = []
    if "mean" not in marginal.parameters or marginal.values is not None:
        clauses.append(f"mean {marginal.mean:.5g}, std {marginal.std:.4g}")
    if marginal.characteristic_value is not None:
        clauses.append(f"characteristic value {marginal.characteristic_value:.5g}")
    return "; ".join(clauses) or None


def _nested_text(value: Any) -> str:
    """Write a value that stands within another: a list or a table gets brackets."""
    return f"({as_text(value)})" if isinstance(value, dict | list) else as_text(value)


def _model_table(options: Mapping[str, Any], facts: list[Fact]) -> Table:
    """Tabulate the single values of ``[model]``, and the facts that belong to no section."""
    leading = [(fact.label, fact.statement) for fact in facts if fact.topic == MODEL]
    given = [
        (heading(key), text) for key, text in _flattened(options) if not (leading and key == "type")
    ]
    given_labels = {label for label, _ in given}
    derived = []
    for fact in facts:
        repeats_input = (heading(fact.label), fact.statement) in given
        if fact.topic == MODEL or repeats_input:
            continue
        label = f"{fact.label}, {_UNDERSTOOD}" if fact.label in given_labels else fact.label
        derived.append((label, fact.statement))
    return table_of_pairs("", [*leading, *given, *derived])


def _section_tables(
    name: str, section: Any, facts: _UnplacedFacts, results: Results
) -> list[Table]:
    """Tabulate one section of the case, and take from `facts` those that belong to it."""
    if not _has_entries(section):
        values = section if isinstance(section, dict) else {name: section}
        pairs = [(key, as_text(value)) for key, value in values.items()]
        understood = facts.take(heading(name))
        if understood is not None:
            pairs.append((_UNDERSTOOD, understood))
        return [table_of_pairs(heading(name), pairs)]
    if name == "fields":
        return [
            _field_table(entry, keys, facts.take_all(FIELD, entry), results)
            for entry, keys in section.items()
        ]

    remarks = {entry: facts.take(entry_topic(name), entry) for entry in section}
    if name == "variables":
        # A variable's own fact only repeats its keys, so what follows from them is shown instead.
        for entry, keys in section.items():
            variable = VariableTable.model_validate(keys, context=_validation_context(results))
            remarks[entry] = variable_text(variable.build())
    return [_entries_table(heading(name), section, remarks)]


def _entries_table(
    title: str, entries: Mapping[str, dict[str, Any]], remarks: Mapping[str, str | None]
) -> Table:
    """Tabulate named entries: a row for each, a column for each key, and the remarks last."""
    keys = dict.fromkeys(key for entry in entries.values() for key in entry)
    rows = []
    for name, entry in entries.items():
        row: dict[str, Any] = {"name": name}
        if len(keys) > _MOST_COLUMNS:
            row["given"] = as_text(entry)
        else:
            for key in keys:
                row[key.replace("_", " ")] = as_text(entry[key]) if key in entry else None
        row[_UNDERSTOOD] = remarks[name]
        rows.append(row)
    return Table(title, rows)


def _field_table(name: str, keys: Mapping[str, Any], facts: list[Fact], results: Results) -> Table:
    """Tabulate one random field: what it was fitted to, its definition and its discretisation.

    `keys` is the field's table in the case, and `facts` are the model's statements about it.
    """
    rows = FieldTable.model_validate(keys, context=_validation_context(results)).words()
    discretised = next((fact for fact in facts if fact.detail), None)
    if name in results.fields and results.fields[name].eigenvalues is not None:
        rows["Variance kept"] = f"{results.fields[name].variance_captured:.1%}"
    elif discretised:
        rows = {"Distribution": discretised.text} | rows | {"Discretisation": discretised.detail}

    fit_rows = {fact.aspect: fact.statement for fact in facts if fact.aspect}
    if fit_rows and "Distribution" in rows:
        rows["Sampled as"] = rows.pop("Distribution")
    return table_of_pairs(f"Random field {name}", (fit_rows | rows).items())


def _validation_context(results: Results) -> dict[str, Any]:
    """Return the context in which a table of the case is read again: the case's definitions."""
    return {"definitions": Definitions(results.case.get("definitions", {}))}


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield (key, text) for each value of a table, and for each value of a long nested table.

    A nested key is written "outer: inner". A table that holds only ``file`` gives that file's name,
    and empty lists and tables are skipped.
    """
    for key, value in table.items():
        if isinstance(value, dict) and list(value) == ["file"]:
            yield key, value["file"]
        elif isinstance(value, dict) and len(as_text(value)) > _LONGEST_INLINE_TABLE:
            for inner_key, text in _flattened(value):
                yield f"{key}: {inner_key}", text
        elif value not in ([], {}):
            yield key, as_text(value)


def _has_entries(value: Any) -> bool:
    """True for a table of named tables, such as the loads."""
    if not isinstance(value, dict) or not value:
        return False
    return all(isinstance(entry, dict) for entry in value.values())
