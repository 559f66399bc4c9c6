"""Which figures belong to which results."""

import os
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from sfem.basics.arguments import briefly
from sfem.basics.errors import InputError, unknown
from sfem.basics.files import replacing
from sfem.investigation.result import NextSoundingResult
from sfem.models.problem import Problem
from sfem.reliability.results import MeanValueResult, ProbabilityResult, Result, limit_state_of
from sfem.report.figures import methods, next_sounding, parameters, responses
from sfem.report.folder import save_picture
from sfem.report.style import Picture
from sfem.report.summary import probabilities
from sfem.study.case import CaseSource
from sfem.study.design import Design, Designs
from sfem.study.kinds import KINDS
from sfem.study.results import Results, solved_problem
from sfem.study.sweep import Grid, Sweep


def plot(
    result: object,
    path: str | os.PathLike[str] | None = None,
    *,
    mesh: Any = None,
    response: str | None = None,
    seed: int = 0,
) -> Figure:
    """Draw a result or a study; a mesh; a random field or an array on a mesh; or a model's solution.

    Parameters
    ----------
    result
        Also a snapshot; a continuum model or a limit state on a mesh, which is solved at the means; or piles, a frame
        or a footing, which is drawn as it was understood.
    path
        Where to save the figure too; the suffix gives the format.
    mesh, seed
        Where to draw a `RandomField`, and which sample; or the mesh of an array with a value for each cell or node.
    response
        Which response of a continuum model to draw, such as ``"von_mises"``. By default those that are checked.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook as it is.
    """
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(
            f"must be a file's name, not {path!r:.60}. Give a mesh by name, as mesh=", "path"
        )
    match result:
        case Results() if probabilities(result):
            figure = methods.side_by_side(probabilities(result))
        case ProbabilityResult() if result.pf is not None:
            figure = methods.one_result(result)
        case NextSoundingResult() if result.candidates:
            figure = next_sounding.figure(result)
        case Sweep():
            figure = parameters.sweep_figure(result)
        case Designs():
            figure = parameters.designs_figure(result)
        case Design():
            figure = parameters.design_figure(result)
        case Grid():  # a study of a continuum model, whose finite elements nothing else here has to load
            from sfem.report.figures.studies import study_figure

            figure = study_figure(result)
        case Result() if drawn := responses.figure(result):
            figure = drawn
        case Results() if drawn := next(filter(None, map(responses.figure, result.values())), None):
            figure = drawn
        case MeanValueResult() if limit_state_of(result) is not None:
            figure = _object_figure(limit_state_of(result), mesh, response, seed)
        case Result() | Results():
            raise InputError("there is no probability to plot in this result")
        case _:
            figure = _object_figure(result, mesh, response, seed)
    if path is not None:
        _save(figure, Path(path))
    return figure


def _object_figure(thing: object, mesh: Any, response: str | None, seed: int) -> Figure:
    from sfem.report.figures.objects import (
        figure_of,  # a result of a formula need not load the finite elements
    )

    if figure := figure_of(thing, mesh, response, seed):
        return figure
    if hasattr(thing, "falls_below"):  # a collapse model
        thing = thing.falls_below()
    problem = thing if isinstance(thing, Problem) else getattr(thing, "_problem", lambda: None)()
    if problem and problem.kind == "collapse":
        at_means = _figures_of(problem.kind).pictures(problem, {"mean": problem.mean_value()})
        if mechanism := next(at_means, None):
            return mechanism.figure
    if problem and (picture := setup_picture(problem.kind, problem)):
        return picture.figure
    raise InputError(
        f"cannot draw {briefly(thing)}. Give a result, a study, a mesh, a field, a snapshot, or a model on a mesh",
        "result",
    )


def _save(figure: Figure, path: Path) -> None:
    suffix, formats = path.suffix.lower()[1:], figure.canvas.get_supported_filetypes()
    if suffix and suffix not in formats:
        raise unknown("format", suffix, formats, "path")
    if suffix in ("", "png"):
        save_picture(figure, path if suffix else path.with_suffix(".png"))
    else:
        with replacing(path) as scratch:
            figure.savefig(scratch, format=suffix)


def setup_picture(kind: str, problem: Problem) -> Picture | None:
    """The model as it was understood, if its kind has figures."""
    return figures.setup(problem) if (figures := _figures_of(kind)) else None


def model_pictures(results: Results) -> Iterator[Picture]:
    """The figures that need the model itself, which results loaded from a file no longer have."""
    if (problem := solved_problem(results)) is not None:
        kind = CaseSource(results.case).kind if results.case else problem.kind
        if figures := _figures_of(kind):
            yield from figures.pictures(problem, results.analyses)
        if problem.fields:
            from sfem.report.figures import readings

            yield from readings.pictures(problem)


def _figures_of(kind: str) -> Any:
    return (name := KINDS[kind].figures) and import_module(f"sfem.report.figures.{name}")
