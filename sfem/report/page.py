"""``report.html``: one self-contained page, and its figures as files."""

import base64
import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, cast

import tomli_w
from jinja2 import Environment, PackageLoader, StrictUndefined

from sfem.basics.errors import InputError
from sfem.basics.files import file_stem, require_writable, write_atomically
from sfem.reliability.moments import write_samples
from sfem.reliability.results import MomentsResult, Result, SamplingResult, reliability_index
from sfem.report.figures import methods, next_sounding, responses
from sfem.report.folder import note_files
from sfem.report.inputs import as_text, input_tables
from sfem.report.pictures import model_pictures, setup_picture
from sfem.report.scripted import as_results
from sfem.report.style import Picture, encoded, rendered, strips
from sfem.report.summary import (
    all_warnings,
    counted_as_failure,
    fresh_notes,
    probabilities,
    shown_tables,
    target_check,
    verdict,
    whole_pf,
)
from sfem.report.tables import LIMIT_STATES, probability_table
from sfem.study.case import CaseSource
from sfem.study.results import Results, solved_problem


def write_report(
    results: Results | Result | Mapping[str, Result] | Sequence[Result],
    folder: str | os.PathLike[str],
    *,
    title: str | None = None,
    author: str | None = None,
    target_beta: float | None = None,
) -> Path:
    """Write ``report.html``, its figures and, for a model on a mesh, a VTU file. Returns the page's path.

    Results that were loaded from a file give the page without the figures that need the model.

    Parameters
    ----------
    results
        Those of a case; the result of any method; or several for one limit state, in a list or by name.
    title, author, target_beta
        In place of the case's.
    """
    if target_beta is not None and not (isinstance(target_beta, Real) and 0 < target_beta < 40):
        raise InputError(
            f"must be a positive number, such as 3.8, not {target_beta!r}", "target_beta"
        )
    results = results if isinstance(results, Results) else as_results(results)
    require_writable(out := Path(folder))
    problem, best = solved_problem(results), verdict(results)
    kind = problem and (CaseSource(results.case).kind if results.case else problem.kind)
    files: list[Path] = []
    setup = setup_picture(kind, problem) if kind and problem else None
    tables = shown_tables(results)
    page = _template().render(
        results=results,
        title=title or results.title or results.case_file or "Reliability analysis",
        author=author or results.case.get("author"),
        date=datetime.date.today().isoformat(),
        failure=counted_as_failure(results),
        best=best,
        answer=best and results[best],
        target=target_check(results, target_beta),
        warnings=all_warnings(results),
        notes=fresh_notes(results),
        shares=[(name, table) for name, table in tables if table.title == LIMIT_STATES],
        tables=[(name, table) for name, table in tables if table.title != LIMIT_STATES],
        probabilities=probability_table(results.analyses),
        inputs=input_tables(results),
        setup=_saved([setup] if setup else [], out, files),
        method_figures=_saved(_method_pictures(results), out, files),
        model_figures=_saved(
            [*model_pictures(results), *_importance_pictures(results)], out, files
        ),
        response_figures=_saved(_response_pictures(results), out, files),
        case_text=tomli_w.dumps(results.case),
    )
    if kind == "continuum":
        from sfem.models.continuum.problem import ContinuumProblem
        from sfem.report.vtu import write_vtu

        files += write_vtu(cast(ContinuumProblem, problem), results.analyses, out)
    elif kind == "collapse":
        from sfem.models.collapse.problem import CollapseProblem
        from sfem.report import vtu_collapse

        files += vtu_collapse.write_vtu(cast(CollapseProblem, problem), results.analyses, out)
    for name, result in results.analyses.items():
        if isinstance(result, MomentsResult) and result.response_samples:
            files.append(_unused(out / f"samples-{file_stem(name)}.csv", files))
            write_samples(result, files[-1])
    write_atomically(out / "report.html", page)
    note_files(out, [*files, out / "report.html"])
    return out / "report.html"


def _saved(pictures: Iterable[Picture], folder: Path, files: list[Path]) -> list[dict[str, Any]]:
    """Write each picture as a file of its own, which joins `files`, and return what the page needs of it."""
    shown = []
    for picture in pictures:
        files.append(_unused(folder / "figures" / f"{file_stem(picture.name)}.png", files))
        write_atomically(files[-1], png := encoded(image := rendered(picture.figure)))
        cut = (png if strip is image else encoded(strip) for strip in strips(picture.figure, image))
        pieces = [base64.b64encode(each).decode() for each in cut]
        shown.append({"title": picture.title, "caption": picture.caption, "strips": pieces})
    return shown


def _unused(path: Path, files: list[Path]) -> Path:
    taken = str(path).casefold() in {str(each).casefold() for each in files}
    return path.with_stem(f"{path.stem}-{len(files)}") if taken else path


def _method_pictures(results: Results) -> Iterable[Picture]:
    found = probabilities(results)
    if len(found) > 1:
        caption = "Each analysis that gave a probability."
        if not all(isinstance(each, SamplingResult) for each in found.values()):
            caption += " An approximation is shown over all its design points, and has no interval."
        yield Picture("methods", "Probability and cost", caption, methods.side_by_side(found))
    if sampled := {
        name: each
        for name, each in found.items()
        if isinstance(each, SamplingResult) and each.history[1:]
    }:
        caption = f"The estimate and its 95% interval as the samples came in, for {', '.join(map(repr, sampled))}."
        yield Picture("convergence", "Convergence", caption, methods.convergence(sampled))


def _response_pictures(results: Results) -> Iterable[Picture]:
    yield from next_sounding.pictures(results.analyses)
    yield from responses.pictures(results.analyses)


def _importance_pictures(results: Results) -> Iterable[Picture]:
    found = probabilities(results)
    for name in sorted(found, key=lambda name: name != verdict(results)):
        if len(found[name].importance) > 1:
            caption = f"The share of each variable and field, from the analysis '{name}'."
            yield Picture(
                "importance", "What drives the failure", caption, methods.importance(found[name])
            )
            return


def _number(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def _template() -> Any:
    environment = Environment(
        loader=PackageLoader("sfem.report", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {
        "value": as_text,
        "whole_pf": whole_pf,
        "index": reliability_index,
        "number": _number,
    }
    environment.tests["sampled"] = lambda result: (
        isinstance(result, SamplingResult) and result.pf_interval is not None
    )
    return environment.get_template("report.html")
