"""``sfem sweep`` and ``sfem design``."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sfem.cli import options
from sfem.errors import Interrupted

if TYPE_CHECKING:
    from sfem.study.sweep import Grid

_WARNINGS_SHOWN = 4


def sweep(
    case: options.CaseFile,
    values: Annotated[list[str], typer.Argument(metavar="KEY=V1,V2,...", help="One or two keys, with their values.")],
    out: options.Out = None,
    only: options.Only = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run a case over the values of one or two keys."""
    from sfem.cli.terminal import working
    from sfem.study.sweep import sweep

    lists, overrides = options.assignments(values, lists=True), options.assignments(settings)

    def study() -> "Grid":
        with working(workers, scheduler):
            return sweep(case, lists, overrides=overrides, only=only, seed=seed)

    tabulate(study, options.output_folder(case, out) / "sweep")


def design(
    case: options.CaseFile,
    key: Annotated[str, typer.Argument(metavar="KEY", help="The key to find, such as model.breadth.")],
    beta: Annotated[float, typer.Option(metavar="B", help="The target index.")],
    between: Annotated[tuple[float, float], typer.Option(metavar="LOW HIGH", help="The range to search.")],
    over: Annotated[
        list[str] | None, typer.Option(metavar="KEY=V1,V2,...", help="Repeat the design over one or two other keys.")
    ] = None,
    out: options.Out = None,
    only: options.Only = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Find the value of a key that gives a target reliability index."""
    from sfem.cli.terminal import say, working
    from sfem.report.folder import save_picture
    from sfem.report.pictures import plot
    from sfem.study.design import design, designs

    folder = options.output_folder(case, out)
    overrides = options.assignments(settings)
    choices: dict[str, Any] = {"beta": beta, "between": between, "overrides": overrides, "only": only, "seed": seed}

    def study() -> "Grid":
        with working(workers, scheduler):
            return designs(case, key, options.assignments(over, lists=True), **choices)

    if over:
        tabulate(study, folder / "designs")
        return
    with working(workers, scheduler):
        found = design(case, key, **choices)
    say(found)
    found.save(folder / "design.json")
    say(f"Wrote {folder / 'design.json'} and {save_picture(plot(found), folder / 'design.png')}")


def tabulate(study: "Callable[[], Grid]", stem: Path) -> None:
    """Run a study, then print, store and plot its table, or as much of it as there is after Ctrl-C."""
    from sfem.cli.terminal import say, show_table, warn
    from sfem.report.folder import save_picture
    from sfem.report.pictures import plot

    try:
        grid = study()
        code = options.NO_ANSWER * (not grid.answered)
    except Interrupted as stop:
        grid, code, stem = stop.result, options.INTERRUPTED, stem.with_name(f"{stem.name}-interrupted")
    if grid.rows:
        header, *cells = grid._cells()
        show_table(header, cells)
        warn(grid.warnings[:_WARNINGS_SHOWN] + ["The CSV has more."] * (len(grid.warnings) > _WARNINGS_SHOWN))
        grid.save(stem.with_suffix(".csv"))
        say(f"Wrote {stem.with_suffix('.csv')} and {save_picture(plot(grid), stem.with_suffix('.png'))}")
    if grid.verdict:
        say(grid.verdict, "bold")
    raise typer.Exit(code)
