"""Parameter studies: the same analyses over a grid of one or two keys."""

import html
import itertools
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sfem.errors import InputError, Interrupted
from sfem.files import write_csv
from sfem.parallel import stage
from sfem.reliability.results import CONVERGED, FormResult, MeanValueResult, MomentsResult, ProbabilityResult, Result
from sfem.study.analysis import unanswered
from sfem.study.case import CaseLike, CaseSource, as_toml, open_case
from sfem.study.run import Only, Study, chosen_analyses
from sfem.study.schema import Case

MAX_POINTS = 10_000


@dataclass(frozen=True, kw_only=True, repr=False)
class Grid:
    """A table with a row for each point of a parameter study.

    Attributes
    ----------
    keys
        The keys that were varied.
    rows
        Dicts that share their columns, which begin with the keys. None is a missing value.
    verdict
        What the table comes to, for the studies that draw a conclusion.
    """

    title: str
    keys: tuple[str, ...]
    rows: tuple[dict[str, Any], ...]
    verdict: str = ""

    @property
    def answered(self) -> bool:
        """Whether every row has its answer."""
        return all(row["status"] == CONVERGED for row in self.rows)

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self.rows[0]) if self.rows else []

    @property
    def warnings(self) -> list[str]:
        """Each different text of the ``warnings`` column."""
        return list(dict.fromkeys(row["warnings"] for row in self.rows if row["warnings"]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV."""
        write_csv(Path(path), self.columns, (list(row.values()) for row in self.rows))

    def _cells(self) -> list[list[str]]:
        columns = [name for name in self.columns if name != "warnings" and any(r[name] is not None for r in self.rows)]
        return [columns, *([shown(row[name]) for name in columns] for row in self.rows)]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
        return "\n".join(filter(None, (*lines, self.verdict)))

    def _repr_html_(self) -> str:
        lines = ("".join(f"<td>{html.escape(cell)}</td>" for cell in line) for line in self._cells())
        return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table><p>{html.escape(self.verdict)}</p>"


class Sweep(Grid):
    """What `sweep` returns: a row for each point and analysis, with pf, beta, their intervals, and the status."""


def sweep(
    case: CaseLike,
    values: Mapping[str, Iterable[Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
    only: Only = None,
    seed: int | None = None,
) -> Sweep:
    """Run a case for every combination of the values of one or two dotted keys.

    All points share one seed, and so their random numbers. A point that fails gets a row that says why.

    Parameters
    ----------
    values
        Such as ``{"model.breadth": [1.5, 2.0, 2.5]}``.
    case, overrides, only, seed
        As for `run`.
    """
    source = open_case(case, overrides, seed)
    points = grid_points(source, values)
    first = first_valid(source, points)
    with source.blamed():
        tables = chosen_analyses(first, only)
    rows: list[dict[str, Any]] = []
    refusals = []

    def finished() -> Sweep:
        columns = [*dict.fromkeys(name for row in rows for name in row if name not in ("status", "warnings"))]
        filled = ({name: row.get(name) for name in (*columns, "status", "warnings")} for row in rows)
        return Sweep(title=first.title, keys=tuple(values), rows=tuple(filled))

    for number, point in enumerate(points, 1):
        try:
            with stage(f"point {number} of {len(points)}"):
                results = Study(source.changed(point), only).run().analyses
        except InputError as error:
            refusals.append(error)
            status = "refused: " + ": ".join(filter(None, (error.key, error.message)))
            results = {name: unanswered(table, status) for name, table in tables.items()}
        except KeyboardInterrupt:
            raise Interrupted(finished()) from None
        rows += [{**point, "analysis": name, **_figures(result)} for name, result in results.items()]
    if len(refusals) == len(points):
        raise refusals[0]
    return finished()


def grid_points(source: CaseSource, values: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """Every combination of the values, as overrides."""
    lists = {key: as_toml(list(each)) for key, each in values.items()}
    if not 1 <= len(lists) <= 2 or not all(lists.values()):
        raise InputError("give one or two keys, each with at least one value, as in model.breadth=1.5,2,2.5")
    points = list(itertools.islice(itertools.product(*lists.values()), MAX_POINTS + 1))
    if len(points) > MAX_POINTS:
        raise InputError(f"a study may have at most {MAX_POINTS:,} points")
    return [dict(zip(lists, point, strict=True)) for point in points]


def first_valid(source: CaseSource, points: list[dict[str, Any]]) -> Case:
    """The case at the first point that fits the schema. If none does, the fault is in a key, and is raised."""
    for point in points:
        with suppress(InputError):
            return source.changed(point).checked()
    return source.changed(points[0]).checked()


def shown(value: Any) -> str:
    """A cell of a table."""
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _figures(result: Result) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    if isinstance(result, ProbabilityResult):
        low, high = getattr(result, "pf_interval", None) or (None, None)
        system = result.system if isinstance(result, FormResult) else None
        figures = {"beta": result.beta, "pf": result.pf, "pf_low": low, "pf_high": high}
        figures |= {"system_beta": system and system.beta, "nu": getattr(result, "nu", None)}
    elif isinstance(result, MeanValueResult):
        scalars = {"load_factor": result.load_factor, "capacity": result.capacity}
        figures = {name: value for name, value in scalars.items() if value is not None}
        figures |= {f"response.{name}": value for name, value in result.responses.items()}
    elif isinstance(result, MomentsResult):
        for name, moments in result.responses.items():
            figures |= {f"mean.{name}": moments.mean, f"std.{name}": moments.std}
    return figures | {"model_runs": result.model_runs, "status": result.status, "warnings": " ".join(result.warnings)}
