"""``sfem run``."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from sfem.basics.files import require_not_held
from sfem.cli import options

if TYPE_CHECKING:
    from sfem.study.checkpoint import Checkpoint
    from sfem.study.results import Results


def run(
    case: options.CaseFile,
    out: options.Out = None,
    only: options.Only = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = False,
    allow_command: options.AllowCommand = False,
) -> None:
    """Run a case's analyses, and write the results and the report."""
    from sfem.cli.terminal import permitted, say, working
    from sfem.study.case import open_case

    source = open_case(case, options.assignments(settings), seed)
    folder = options.output_folder(case, out)

    from sfem.cli.stopping import STOPS, end, storing
    from sfem.report.folder import files_of_results
    from sfem.report.page import write_report
    from sfem.runtime.parallel import stage
    from sfem.study.checkpoint import FILE_NAME, Checkpoint
    from sfem.study.results import Results
    from sfem.study.run import Study

    require_not_held([*files_of_results(folder), *files_of_results(folder / "previous")])
    try:
        with working(workers, scheduler), permitted(allow_command, folder / "runs", resume):
            study = Study(source, only)
            checkpoint = Checkpoint(folder / FILE_NAME, study.identity(), resume=resume)
            results = study.run(checkpoint)
    except STOPS as stop:
        if not isinstance(known := getattr(stop, "result", None), Results):
            end(stop, None, resumable=False)
        _keep(known, folder, checkpoint)
        end(stop, folder)
    if resume and len(checkpoint):
        say(f"Resumed from {len(checkpoint):,} finished batches.")
    elif resume and not allow_command:  # a program's finished runs are on record without one
        say("No checkpoint: ran afresh.")
    _keep(results, folder, checkpoint)
    with working(workers), stage("report"), storing(folder):
        page = write_report(results, folder)
    checkpoint.discard()
    say(f"Results and figures: {folder}\nReport: {page}")
    if not all(result.answered for result in results.analyses.values()):
        raise typer.Exit(options.NO_ANSWER)


def _keep(results: "Results", folder: Path, checkpoint: "Checkpoint") -> None:
    """Print the summary, and only then touch the disk, which may be full."""
    from sfem.cli.stopping import storing
    from sfem.cli.terminal import warn
    from sfem.report.folder import store_results

    _summarise(results)
    if checkpoint.fault:
        warn(
            [f"The checkpoint is incomplete ({checkpoint.fault}); resuming will repeat some work."]
        )
    with storing(folder):
        store_results(results, folder)


def _summarise(results: "Results") -> None:
    """Each analysis with its tables, then the warnings, and last what it all comes to."""
    from sfem.cli.terminal import say, show_table, warn
    from sfem.reliability.results import cost_text
    from sfem.report.summary import (
        all_warnings,
        counted_as_failure,
        distinct_notes,
        shown_tables,
        target_check,
        verdict,
    )

    say(results.title or results.case_file, "bold")
    for name, field in results.fields.items():
        if field.eigenvalues is not None:
            say(
                f"Field {name}: {len(field.eigenvalues)} modes keep {field.variance_captured:.1%} of the variance"
            )
    tables, notes = shown_tables(results), distinct_notes(results)
    for name, result in results.analyses.items():
        status = "" if result.answered else f"; {result.status}"
        say(f"\n{name} ({result.method}; {cost_text(result)}{status})", "cyan")
        for line in (result.headline(), *notes[name]):
            say(f"  {line}")
        for table in (table for source, table in tables if source == name and not table.minor):
            say(f"\n  {table.title}")
            show_table(table.columns, table.cells(), indent=2)
    say()
    warn(all_warnings(results))
    answer = verdict(results)
    if answer and (failure := counted_as_failure(results)):
        say(f"Counted as failure: {failure}")
    if answer and results.model.get("Assumptions"):
        say(f"Assumptions: {results.model['Assumptions']}")
    if answer:
        unfinished = "" if results[answer].answered else f"; not finished: {results[answer].status}"
        say(f"Answer ({answer}): {results[answer].headline()}{unfinished}", "bold")
    if target := target_check(results):
        say(target.sentence, "bold")
