"""What the program made of a model's input, such as a load's resultant, as labelled records.

A `Description` holds what was given; facts hold what followed from it. ``sfem check`` prints them,
and the report sets them beside the input. ``results.json`` stores them as text under their labels:
`labelled` writes that form, and `read_labelled` is the only code that reads it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

# The topics that the report treats in a way of their own.
FAILURE = "Failure"
ASSUMPTIONS = "Assumptions"
MODEL = "Model"
DIMENSION = "Random variables"
FIELD = "Field"
VARIABLE = "Variable"


@dataclass(frozen=True)
class Fact:
    """One statement about a model.

    Attributes
    ----------
    topic
        What it is about, such as ``Mesh`` or ``Load``. If that is a key or a section of a case, it
        is the `heading` of the key or the `entry_topic` of the section.
    text
        The statement. For a field, it is the distribution.
    name
        The entry that it is about, such as the name of the load.
    aspect
        Which of several statements about one entry it is, such as ``Relation`` for a fitted field.
    detail
        A second clause. For a field, it is the discretisation.
    """

    topic: str
    text: str
    name: str = ""
    aspect: str = ""
    detail: str = ""

    @property
    def label(self) -> str:
        """The heading, such as ``Load road`` or ``Field su: Relation``."""
        subject = f"{self.topic} {self.name}" if self.name else self.topic
        return f"{subject}: {self.aspect}" if self.aspect else subject

    @property
    def statement(self) -> str:
        """The text, followed by the detail."""
        return f"{self.text}; {self.detail}" if self.detail else self.text


def heading(key: str) -> str:
    """Return a key of a case as a heading: ``max_cells`` gives ``Max cells``."""
    return key[:1].upper() + key[1:].replace("_", " ")


def entry_topic(section: str) -> str:
    """Return the topic of an entry of a section: ``limit_states`` gives ``Limit state``."""
    return heading(section.removesuffix("s"))


def labelled(facts: Iterable[Fact]) -> dict[str, str]:
    """Return each fact's statement under its label, as it is printed and stored."""
    return {fact.label: fact.statement for fact in facts}


def read_labelled(stored: Mapping[str, str], sections: Mapping[str, Any]) -> list[Fact]:
    """Recover the facts from their stored form, which `labelled` wrote in any release.

    The `sections` of the stored case supply the entries' names. A label that belongs to none of
    them becomes a topic of its own.
    """
    entries = [
        Fact(entry_topic(section), "", name)
        for section, table in sections.items()
        if isinstance(table, Mapping)
        for name in table
    ]
    return [_read_fact(label, statement, entries) for label, statement in stored.items()]


def _read_fact(label: str, statement: str, entries: list[Fact]) -> Fact:
    """Recover one stored fact. `entries` holds an empty fact for each entry of the case."""
    for entry in entries:
        if entry.topic == FIELD and label == entry.label:
            distribution, _, discretisation = statement.partition("; ")
            return replace(entry, text=distribution, detail=discretisation)
        if entry.topic == FIELD and label.startswith(f"{entry.label}: "):
            return replace(entry, text=statement, aspect=label.removeprefix(f"{entry.label}: "))
        if label == entry.label:
            return replace(entry, text=statement)
    return Fact(label, statement)
