"""The commands that come before a run: ``new``, ``mesh``, ``check`` and ``schema``."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from sfem.basics.errors import InputError
from sfem.cli import options


def new(
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[EXAMPLE] DIR", show_default=False)
    ] = None,
    mesh: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a starter case for this mesh.")
    ] = None,
) -> None:
    """Write DIR/case.toml and its mesh: an example, or a starter for your mesh.

    With no arguments, list the examples.
    """
    from sfem.cli.terminal import say, show_table
    from sfem.study import examples

    match arguments or [], mesh:
        case [], None:
            show_table(("example", "title"), examples.titles().items())
            return
        case [example, folder], None:
            case = examples.copy_example(example, Path(folder))
        case [folder], Path() as file:
            case = examples.start_from_mesh(file, Path(folder))
        case _:
            raise InputError(
                "write 'sfem new EXAMPLE DIR' or 'sfem new --mesh FILE DIR'; 'sfem new' lists the examples"
            )
    flag = " --allow-command" if examples.starts_a_program(case) else ""
    say(f"Wrote {case}. Next: sfem {'check' if mesh else 'run'} {shlex.quote(str(case))}{flag}")


def mesh(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The mesh file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what a mesh holds."""
    from sfem.cli.terminal import say, show_table, warn
    from sfem.mesh.read import read_mesh

    found = read_mesh(file)
    summary = found.summary()
    if as_json:
        typer.echo(json.dumps(summary, indent=2))
        return
    cells = ", ".join(f"{count:,} {kind}" for kind, count in summary["cells"].items())
    say(f"{file}: {found.dimension}D, {summary['nodes']:,} nodes, elements: {cells}", "bold")
    say(f"{('Length', 'Area', 'Volume')[found.dimension - 1]}: {summary['measure']:.6g}")
    say(
        ", ".join(
            f"{axis} from {a:.10g} to {b:.10g}"
            for axis, a, b in zip("xyz", *summary["bounds"], strict=False)
        )
    )
    if summary["groups"]:
        parts = ("cells", "facets", "nodes")
        show_table(
            ("group", *parts),
            (
                (name, *(held.get(p) or "" for p in parts))
                for name, held in summary["groups"].items()
            ),
        )
    else:
        say("No groups: select places with 'where'.")
    warn(found.warnings)


def check(
    case: options.CaseFile,
    out: options.Out = None,
    settings: options.Settings = None,
    allow_command: options.AllowCommand = False,
) -> None:
    """Check a case, solve it at the means, draw it, and estimate its run time."""
    from sfem.cli.terminal import permitted, say, show_table, warn, working
    from sfem.models.description.facts import labelled
    from sfem.models.problem import stated_facts
    from sfem.report.folder import save_picture
    from sfem.report.kinds import setup_picture
    from sfem.study.case import open_case
    from sfem.study.estimate import estimate_times
    from sfem.study.run import Study

    source = open_case(case, options.assignments(settings))
    folder = options.output_folder(case, out)
    with working(), permitted(allow_command, None):  # a run that is on record would take no time
        study = Study(source)
        with source.blamed():
            at_means = study.problem.mean_value()
        times = (
            estimate_times(study)
            if at_means.answered or source.kind not in ("command", "collapse")
            else {}
        )
        picture = setup_picture(study.problem)
    say(study.case.title or case.name, "bold")
    for label, text in labelled(stated_facts(study.problem)).items():
        say(f"{label}: {text}")
    say(f"At the means: {at_means.headline() if at_means.answered else at_means.status}")
    for note in at_means.notes:
        say(f"  {note}")
    say()
    if times:
        rows = ((name, study.tables[name].method, time) for name, time in times.items())
        show_table(("analysis", "method", "run time"), rows)
        say()
    warn(source.warnings + study.case.warnings + study.problem.warnings + at_means.warnings)
    if picture:
        say(f"The set-up: {save_picture(picture.figure, folder / 'setup.png')}")
    if not times:
        raise typer.Exit(options.NO_ANSWER)
    say("The case is ready to run.")


def schema() -> None:
    """Print the JSON Schema of case files, for editors."""
    from sfem.study.case import json_schema

    typer.echo(json.dumps(json_schema(), indent=2))
