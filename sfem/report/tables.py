"""Results as tables, the same for the terminal, the page and pandas. A column holds one kind of thing.

A method or a model adds a table of its own by storing ``details["tables"][title] = [{column: value}, ...]``.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sfem.basics.arguments import briefly
from sfem.basics.errors import InputError
from sfem.investigation.result import NextSoundingResult
from sfem.reliability.results import (
    FormResult,
    MeanValueResult,
    MomentsResult,
    ProbabilityResult,
    Result,
    SamplingResult,
    limit_state_of,
    reliability_index,
)
from sfem.reliability.sobol import SobolResult
from sfem.reliability.systems import series_system
from sfem.study.design import Design
from sfem.study.points import system_index, system_pf
from sfem.study.results import Results
from sfem.study.sweep import Grid

LIMIT_STATES, PARTIAL_FACTORS = "Each limit state", "Design values and partial factors"

_INTERVAL = "95% interval"
_SHARES = ("share", "share of Pf", "probability", "variance removed")
_MOST_CANDIDATES = 12
_MOST_POINTS, _MOST_VARIABLES = 8, 20


@dataclass(frozen=True)
class Table:
    """Rows whose cells are numbers, text, (low, high) pairs or None.

    Attributes
    ----------
    note
        How to read it.
    minor
        Left out of the terminal.
    """

    title: str
    rows: list[dict[str, Any]]
    note: str = ""
    minor: bool = False

    @property
    def columns(self) -> list[str]:
        """Those that hold something."""
        names = dict.fromkeys(name for row in self.rows for name in row)
        return [name for name in names if any(row.get(name) is not None for row in self.rows)]

    def holds_text(self, column: str) -> bool:
        """Whether a column is set to the left."""
        return any(isinstance(row.get(column), str) for row in self.rows)

    def cells(self) -> list[list[str]]:
        """The rows as they are printed."""
        columns = self.columns
        return [[_text(row.get(name), name) for name in columns] for row in self.rows]

    def records(self) -> list[dict[str, Any]]:
        """The rows with one number in a cell: a pair becomes two columns."""
        columns, found = self.columns, []
        pairs = {
            name for name in columns for row in self.rows if isinstance(row.get(name), tuple | list)
        }
        for row in self.rows:
            record: dict[str, Any] = {}
            for name in columns:
                if name in pairs:
                    record[f"{name}, low"], record[f"{name}, high"] = row.get(name) or (None, None)
                else:
                    record[name] = row.get(name)
            found.append(record)
        return found


def tables(result: Result | Results | Grid | Design) -> dict[str, list[dict[str, Any]]]:
    """The tables of any result, by title, as lists of plain rows that ``pandas.DataFrame`` takes.

    The tables of a case's analyses are joined, with the analysis's name in their first column. A result that has a
    probability has the table ``"Probabilities"``; a study has ``"Rows"``, and a design ``"Trials"``.
    """
    if isinstance(result, Grid):
        return {"Rows": [dict(row) for row in result.rows]}
    if isinstance(result, Design):
        return {"Trials": [{result.key: value, "beta": beta} for value, beta in result.trials]}
    if not isinstance(result, Result | Results):
        raise InputError(
            f"must be the result of a method, a case or a study, not {briefly(result)}", "result"
        )
    analyses = result.analyses if isinstance(result, Results) else {result.method: result}
    joined: dict[str, list[dict[str, Any]]] = {"Probabilities": probability_table(analyses).rows}
    for name, each in analyses.items():
        first = {"analysis": name} if isinstance(result, Results) else {}
        for table in tables_of(each, whole=True):
            joined.setdefault(table.title, []).extend(first | row for row in table.rows)
    return {title: Table(title, rows).records() for title, rows in joined.items() if rows}


def probability_table(analyses: Mapping[str, Result]) -> Table:
    """A row for each analysis that is meant to give a probability, over all its design points."""
    rows = [
        {
            "analysis": name,
            "method": f"{result.method} (raw surrogate)"
            if getattr(result, "raw", False)
            else result.method,
            "Pf": system_pf(result),
            "beta": system_index(result),
            _INTERVAL: getattr(result, "pf_interval", None),
            "Pf by the mesh's bounds": getattr(result, "pf_mesh_bounds", None),
            "model runs": result.model_runs,
            "seconds": result.seconds,
        }
        for name, result in analyses.items()
        if isinstance(result, ProbabilityResult)
    ]
    return Table("Probabilities", rows)


def tables_of(result: Result, *, whole: bool = False) -> list[Table]:
    """The tables of one analysis, apart from its probability. Long ones are cut short unless `whole`."""
    own = [Table(title, list(rows)) for title, rows in result.details.get("tables", {}).items()]
    found: list[Table] = []
    if isinstance(result, ProbabilityResult):
        found += [_limit_states(result), *_design_points(result, whole)]
        shares = [{"input": name, "share": share} for name, share in result.importance.items()]
        found += [Table("Importance", shares)] if whole else []
    elif isinstance(result, MeanValueResult):
        found.append(_at_the_means(result))
    elif isinstance(result, MomentsResult):
        found += _moments(result, whole)
    elif isinstance(result, SobolResult):
        found.append(_sobol(result))
    elif isinstance(result, NextSoundingResult):
        found += [_candidates(result, whole), _variance_sources(result)]
    return [table for table in (*own, *found) if table.rows]


def _limit_states(result: ProbabilityResult) -> Table:
    own: dict[str, tuple[float | None, Any]] = {}
    note = "Each is counted whatever the others do, so the shares need not add up to 100%."
    if isinstance(result, SamplingResult):
        own = {name: (each.pf, each.pf_interval) for name, each in result.limit_states.items()}
    elif getattr(limit_state_of(result), "is_series", False) and all(
        p.component is not None for p in result.design_points
    ):
        for name, part in limit_state_of(result).limit_states.items():
            points = [
                point
                for point in result.design_points
                if point.component in range(part.start, part.stop)
            ]
            own[name] = series_system(points).pf if points else None, None
        if any(pf is None for pf, _ in own.values()):
            note += " One without a Pf has no design point near enough to count."
    total = system_pf(result)
    in_series = all((pf or 0) <= 1.001 * (total or 0) for pf, _ in own.values())
    rows = [
        {"limit state": name, "Pf": pf, "beta": reliability_index(pf), _INTERVAL: interval}
        | {"share of Pf": min(pf / total, 1.0) if total and pf is not None and in_series else None}
        for name, (pf, interval) in own.items()
    ]
    return Table(
        LIMIT_STATES,
        rows if len(rows) > 1 and total is not None else [],
        note if in_series else "Each is counted on its own.",
    )


def _design_points(result: ProbabilityResult, whole: bool) -> Iterator[Table]:
    points = result.design_points
    if not points or not (whole or isinstance(result, FormResult) or points[0].partial_factors):
        return
    shown = points if whole else points[:_MOST_POINTS]
    note = f"The nearest {len(shown)} of {len(points)}." if len(shown) < len(points) else ""
    if isinstance(result, FormResult) and result.system and len(points) > 1:
        low, high = result.system.pf_bounds
        note += f" Together they give Pf = {result.system.pf:.4g}."
        if high > 1.001 * low:
            note += f" Ditlevsen's bounds on that are {low:.4g} and {high:.4g}; they are no sampling interval."
    rows = [
        {"what fails": each.name or f"design point {number}", "beta": each.beta}
        for number, each in enumerate(shown, 1)
    ]
    if whole or len(points) > 1 or points[0].name:
        yield Table("Design points", rows, note.strip(), minor=True)
    nearest = points[0]

    def rank(name: str) -> tuple[bool, float]:
        """A part of an input, such as "beam at A1", ranks as that input does."""
        return name not in nearest.partial_factors, -result.importance.get(
            name, result.importance.get(name.rpartition(" at ")[0], 0)
        )

    names = sorted(nearest.values, key=rank)
    values = [
        {
            "variable": name,
            "characteristic value": nearest.characteristic_values.get(name),
            "design value": nearest.values[name],
            "partial factor": nearest.partial_factors.get(name),
        }
        for name in (
            names if whole else names[: max(_MOST_VARIABLES, len(nearest.partial_factors))]
        )
    ]
    note = f"At the nearest design point, where beta = {nearest.beta:.3f}."
    if len(values) < len(names):
        note += f" The first {len(values)} of {len(names):,} variables are shown."
    if nearest.partial_factors:
        note += " A factor is characteristic over design value for a resistance, and the inverse for a load."
    yield Table(
        PARTIAL_FACTORS if nearest.partial_factors else "Design values",
        values,
        note,
        not nearest.partial_factors,
    )


def _at_the_means(result: MeanValueResult) -> Table:
    values = {"load factor": result.load_factor, "capacity": result.capacity, **result.responses}
    rows = [
        {"response": name, "value": value, "lower and upper bound": result.bounds.get(name)}
        for name, value in values.items()
        if value is not None
    ]
    return Table("At the means", rows, minor=True)


def _moments(result: MomentsResult, whole: bool) -> Iterator[Table]:
    rows = [
        {
            "response": name,
            "mean": each.mean,
            "standard error of the mean": each.standard_error,
            "std": each.std,
        }
        for name, each in result.responses.items()
    ]
    yield Table("Moments", rows, minor=True)
    quantiles = [
        {
            "response": name,
            "probability": each.probability,
            "value": each.value,
            _INTERVAL: each.interval,
        }
        for name, moments in result.responses.items()
        for each in moments.quantiles
    ]
    yield Table("Quantiles", quantiles, "The response stays below the value with that probability.")
    if whole:
        samples = result.variable_samples | result.response_samples
        columns = (each.tolist() for each in samples.values())
        yield Table(
            "Samples", [dict(zip(samples, row, strict=True)) for row in zip(*columns, strict=True)]
        )


def _sobol(result: SobolResult) -> Table:
    rows = [
        {
            "response": response,
            "input": name,
            "first-order index": indices.first_order[name],
            "first-order index's interval": indices.first_order_interval[name],
            "total index": indices.total[name],
            "total index's interval": indices.total_interval[name],
        }
        for response, indices in result.responses.items()
        for name in sorted(indices.total, key=lambda name: -indices.total[name])
    ]
    return Table("Sobol indices", rows, "Shares of the response's variance, with 95% intervals.")


def _candidates(result: NextSoundingResult, whole: bool) -> Table:
    """The places for a sounding. A long list is thinned evenly, and keeps the best place."""
    candidates = result.candidates
    descending = sorted((row["variance_removed"] for row in candidates), reverse=True)
    step = 1 if whole else math.ceil(len(candidates) / _MOST_CANDIDATES)
    rows = [
        {
            "sounding at x": row["x"],
            "variance removed": row["variance_removed"],
            "rank": descending.index(row["variance_removed"]) + 1,
        }
        for number, row in enumerate(candidates)
        if number % step == 0 or row["x"] == result.best_x
    ]
    note = "The share of the margin's variance at failure that one more sounding at x would remove."
    if len(rows) < len(candidates):
        note += f" These are {len(rows)} of the {len(candidates)} places in results.json."
    return Table("Where to put the next sounding", rows, note)


def _variance_sources(result: NextSoundingResult) -> Table:
    """Each input's share of the margin's variance at failure, and the investigation that reduces it."""
    remedies = {
        "trend": "soundings",
        "scatter": "soundings at any place",
        "relation": "laboratory tests only",
    }
    rows = []
    for name, share in sorted(result.sources.items(), key=lambda item: -item[1]):
        parameter = name.partition(".")[2]
        remedy = "soundings" if name in result.fields else remedies.get(parameter)
        rows.append({"input": name, "share": share, "reduced by": remedy})
    return Table("Sources of the margin's variance at failure", rows if len(rows) > 1 else [])


def _text(value: Any, column: str) -> str:
    if isinstance(value, tuple | list):
        return " to ".join(
            _text(each, column) if math.isfinite(each or 0) else "open" for each in value
        )
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if column in _SHARES:
        return f"{100 * value:.3g}%" if value >= 1e-4 or not value else "below 0.01%"
    if column in ("beta", "partial factor") or "index" in column:
        return f"{value:.3f}"
    if column == "sounding at x":
        return f"{value:.10g}"
    if column == "seconds":
        return f"{value:.2f}"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
