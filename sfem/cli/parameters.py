"""``sfem sweep`` and ``sfem design``."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sfem.basics.errors import InputError
from sfem.basics.files import require_not_held
from sfem.cli import options

if TYPE_CHECKING:
    from sfem.study.checkpoint import Checkpoint
    from sfem.study.sweep import Grid


def sweep(
    case: options.CaseFile,
    values: Annotated[
        list[str],
        typer.Argument(metavar="KEY=V1,V2,...", help="One or two keys, with their values."),
    ],
    out: options.Out = None,
    only: options.Only = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = False,
    allow_command: options.AllowCommand = False,
) -> None:
    """Run a case over the values of one or two keys, as for a fragility curve."""
    from sfem.cli.terminal import permitted, working
    from sfem.study.case import open_case
    from sfem.study.points import CaseSubject
    from sfem.study.sweep import grid_points, sweep_points

    points = grid_points(options.assignments(values, lists=True))
    source = open_case(case, options.assignments(settings), seed)
    stem = options.output_folder(case, out) / "sweep"
    checkpoint = _checkpoint(stem, resume)

    def study() -> "Grid":
        with (
            working(workers, scheduler),
            permitted(allow_command, stem.with_name("sweep-runs"), resume),
        ):
            return sweep_points(CaseSubject(source, points, only, checkpoint), points)

    tabulate(study, stem, checkpoint)


def design(
    case: options.CaseFile,
    key: Annotated[
        str, typer.Argument(metavar="KEY", help="The key to find, such as model.breadth.")
    ],
    between: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="The range to search.")
    ],
    beta: Annotated[
        float | None,
        typer.Option(metavar="B", help="The target index; by default the case's target_beta."),
    ] = None,
    over: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2,...", help="Repeat the design over one or two other keys."),
    ] = None,
    out: options.Out = None,
    only: options.Only = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = False,
    allow_command: options.AllowCommand = False,
) -> None:
    """Find the value of a key that gives a target reliability index."""
    from sfem.cli.stopping import STOPS, end, storing
    from sfem.cli.terminal import permitted, say, working
    from sfem.report.folder import store_study
    from sfem.report.pictures import plot
    from sfem.study.case import open_case
    from sfem.study.design import find_design, find_designs, range_ends
    from sfem.study.points import CaseSubject
    from sfem.study.sweep import grid_points

    folder = options.output_folder(case, out)
    source, ends = open_case(case, options.assignments(settings), seed), range_ends(key, between)
    checkpoint = _checkpoint(folder / ("designs" if over else "design"), resume)

    def study() -> "Grid":
        points = grid_points(options.assignments(over, lists=True))
        subject = CaseSubject(source, [point | ends[0] for point in points], only, checkpoint)
        with working(workers, scheduler), permitted(allow_command, folder / "design-runs", resume):
            return find_designs(subject, key, beta, between, points)

    if over:
        tabulate(study, folder / "designs", checkpoint)
        return
    require_not_held([folder / "design.json", folder / "design.png"])
    try:
        with working(workers, scheduler), permitted(allow_command, folder / "design-runs", resume):
            found = find_design(CaseSubject(source, ends, only, checkpoint), key, beta, between)
    except STOPS as stop:
        end(stop, None)
    except InputError:
        checkpoint.discard()
        raise
    say(found)
    with storing(folder):
        store_study(folder / "design.json", found.save, plot(found))
    checkpoint.discard()
    say(f"Wrote {folder / 'design.json'} and {folder / 'design.png'}")


def tabulate(
    study: "Callable[[], Grid]", stem: Path, checkpoint: "Checkpoint | None" = None
) -> None:
    """Run a study, then print, store and plot its table, or as much of it as there is when it is stopped."""
    from sfem.cli.stopping import STOPS, end
    from sfem.study.sweep import Grid

    resumable = checkpoint is not None
    require_not_held([stem.with_suffix(".csv"), stem.with_suffix(".png")])
    try:
        grid = study()
    except STOPS as stop:
        known, path = getattr(stop, "result", None), stem.with_name(f"{stem.name}-interrupted.csv")
        if not isinstance(known, Grid) or not known.rows:
            end(stop, None, resumable=resumable)
        _keep(known, path, resumable)
        end(stop, path, resumable=resumable)
    _keep(grid, stem.with_suffix(".csv"), resumable)
    if checkpoint is not None:
        checkpoint.discard()
    if not grid.answered:
        raise typer.Exit(options.NO_ANSWER)


def _keep(grid: "Grid", path: Path, resumable: bool) -> None:
    from sfem.cli.stopping import storing
    from sfem.cli.terminal import say, show_table, warn
    from sfem.report.folder import store_study
    from sfem.report.pictures import plot

    if grid.rows:
        header, *cells = grid._cells()
        show_table(header, cells)
        warn(grid._shown_warnings())
        with storing(path.parent, resumable=resumable):
            store_study(path, grid.save, plot(grid))
        say(f"Wrote {path} and {path.with_suffix('.png')}")
    if grid.verdict:
        say(grid.verdict, "bold")


def _checkpoint(stem: Path, resume: bool) -> "Checkpoint":
    """Each point files its batches under its own identity, so the study as a whole needs none."""
    from sfem.study.checkpoint import FILE_NAME, Checkpoint

    return Checkpoint(stem.with_name(f"{stem.name}-{FILE_NAME}"), {}, resume=resume)
