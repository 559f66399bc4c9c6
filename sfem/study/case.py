"""From a case file to a checked `Case`, with short errors that name the file and the key."""

import copy
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from pydantic import TypeAdapter, ValidationError

from sfem.basics.errors import InputError, at_key, in_file, unknown
from sfem.basics.files import read_bytes
from sfem.study.definitions import Definitions
from sfem.study.keys import set_key
from sfem.study.kinds import KINDS
from sfem.study.schema import FORMAT, Case
from sfem.study.tables import checked_value, keyword
from sfem.study.toml import parse_toml_file

MAX_BYTES = 10_000_000

CaseLike: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | CaseSource"


@dataclass(frozen=True)
class CaseSource:
    """A case's tables before they are checked, and the file that they came from."""

    tables: dict[str, Any]
    file: Path | None = None
    warnings: tuple[str, ...] = ()

    def changed(self, overrides: Mapping[str, Any] | None) -> "CaseSource":
        """A copy with some dotted keys set; None removes a key."""
        tables = copy.deepcopy(self.tables)
        with self.blamed():
            for key, value in (overrides or {}).items():
                set_key(tables, key, as_toml(value))
        return replace(self, tables=tables)

    @property
    def kind(self) -> str:
        """The family of its model type; see `KINDS`."""
        model = _entry(self.tables, "model")
        kinds = {each: name for name, kind in KINDS.items() for each in kind.types}
        if not isinstance(model, dict) or (name := _entry(model, "type")) is None:
            raise InputError(
                f"the case needs a [model] table with a type: {', '.join(kinds)}", "model.type"
            )
        if keyword(str(name)) not in kinds:
            raise unknown("model type", name, kinds, "model.type")
        return kinds[keyword(str(name))]

    def checked(self) -> Case:
        """The case, with every key and value checked against the schema."""
        with self.blamed():
            if isinstance(written := _entry(self.tables, "format"), int) and written > FORMAT:
                raise InputError(
                    f"the case has format {written}, and this sfem reads {FORMAT}; upgrade sfem",
                    "format",
                )
            try:
                context = {
                    "folder": self.file.parent if self.file else Path(),
                    "definitions": self._definitions(),
                }
                return KINDS[self.kind].schema().model_validate(self.tables, context=context)
            except ValidationError as errors:
                raise plainest_error(errors, self.tables) from None

    def resolved(self, case: Case) -> dict[str, Any]:
        """The checked case as plain data, with its defaults filled in and its definitions still by name."""
        return _as_typed(
            case.model_dump(mode="json", by_alias=True, exclude_none=True),
            self.tables,
            self._definitions(),
        )

    def _definitions(self) -> Definitions:
        given, values = _entry(self.tables, "definitions"), {}
        with at_key("definitions"):
            for name, value in given.items() if isinstance(given, dict) else ():
                with at_key(name):
                    values[name] = checked_value(value)
            return Definitions(values)

    def blamed(self) -> AbstractContextManager[None]:
        """Name the case file in any `InputError` raised inside that names no other."""
        return in_file(self.file)


def open_case(
    case: CaseLike, overrides: Mapping[str, Any] | None = None, seed: int | None = None
) -> CaseSource:
    """A case from a file or from nested dicts, with some dotted keys, and perhaps the seed, changed."""
    if isinstance(case, Mapping):
        case = CaseSource(as_toml(case))
    elif not isinstance(case, CaseSource):
        if not isinstance(case, str | os.PathLike):
            raise InputError(
                f"must be a case file's path or its tables as a dict, not {case!r:.60}", "case"
            )
        path = Path(case)
        with in_file(path):
            tables, doubts = parse_toml_file(read_bytes(path, MAX_BYTES))
            case = CaseSource(tables, path, doubts)
    return case.changed({**(overrides or {}), **({} if seed is None else {"seed": seed})})


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a case file, for editors."""
    schema = TypeAdapter(reduce(or_, (kind.schema() for kind in KINDS.values()))).json_schema()
    _admit_definitions(schema)
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "sfem case",
        **schema,
    }


def _admit_definitions(schema: Any) -> None:
    """Wherever a number may stand, so may the name of a definition."""
    if (
        isinstance(schema, dict)
        and schema.get("type") in ("number", "integer")
        and "const" not in schema
    ):
        schema["type"] = [schema["type"], "string"]
    for part in (
        schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ()
    ):
        _admit_definitions(part)


def _as_typed(resolved: Any, typed: Any, definitions: Definitions) -> Any:
    if isinstance(resolved, dict) and isinstance(typed, dict):
        return {
            key: _as_typed(each, typed.get(key, _entry(typed, key)), definitions)
            for key, each in resolved.items()
        }
    if isinstance(resolved, list) and isinstance(typed, list) and len(resolved) == len(typed):
        return [_as_typed(*pair, definitions) for pair in zip(resolved, typed, strict=True)]
    return typed if definitions.appear_in(typed) else resolved


def _entry(table: dict[str, Any], key: str) -> Any:
    return next((value for typed, value in table.items() if keyword(str(typed)) == key), None)


def as_toml(value: Any) -> Any:
    """Python's and numpy's containers and numbers, as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: as_toml(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_toml(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def plainest_error(errors: ValidationError, tables: dict[str, Any]) -> InputError:
    """The first fault of some TOML tables, in plain words."""
    found = [_in_plain_words(error, tables) for error in errors.errors()]
    # Of the readings that a union offers, the one that got furthest is the one that was meant.
    first = found[0].key or ""
    return max(
        (error for error in found if (error.key or "").startswith(first)),
        key=lambda error: len(error.key or ""),
    )


def _in_plain_words(error: Any, tables: dict[str, Any]) -> InputError:
    path, value = [], tables
    for part in error["loc"]:  # it also names the branches of unions, which are not in the file
        if isinstance(value, dict) and (part in value or _entry(value, part) is not None):
            value = value[part] if part in value else _entry(value, part)
        elif isinstance(value, list) and isinstance(part, int) and part < len(value):
            value = value[part]
        else:
            continue
        path.append(str(part))
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        defined = _entry(tables, "definitions")
        if (
            not path
            and cause.message.startswith("unknown key")
            and isinstance(defined, dict)
            and cause.key in defined
        ):
            return InputError(f"unknown key. Did you mean 'definitions.{cause.key}'?", cause.key)
        return InputError(cause.message, ".".join(filter(None, [*path, cause.key])))
    if error["type"] == "missing":
        return InputError("is missing; add it", ".".join([*path, str(error["loc"][-1])]))
    if error["type"] in ("model_type", "dict_type"):
        heading = ".".join([*path, "NAME"] if error["type"] == "dict_type" else path)
        return InputError(
            f"must be a table, such as [{heading}], not {error['input']!r:.60}", ".".join(path)
        )
    message = (
        error["msg"]
        .removeprefix("Value error, ")
        .replace("Input should", "must")
        .replace(" valid ", " ")
    )
    message = (
        message.replace("List should", "must")
        .replace(" after validation", "")
        .partition(", unable")[0]
    )
    if isinstance(error["input"], str) and "," in error["input"]:
        message += " (write decimals with a point)"
    given = "" if ", not " in message else f", not {error['input']!r:.60}"
    return InputError(message + given, ".".join(path))
