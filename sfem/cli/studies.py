"""``sfem compare`` and ``sfem convergence``."""

from functools import partial
from typing import Annotated

import typer

from sfem.cli import options
from sfem.cli.parameters import tabulate

Samples = Annotated[
    int | None,
    typer.Option(metavar="N", help="Samples for each estimate; by default, to suit the mesh."),
]


def compare(
    case: options.CaseFile,
    out: options.Out = None,
    samples: Samples = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Compare global, local and adaptive collocation and a reduced basis: error against FE runs."""
    from sfem.cli.terminal import working
    from sfem.study.compare import compare

    study = partial(
        compare, case, samples=samples, overrides=options.assignments(settings), seed=seed
    )
    tabulate(working(workers, scheduler)(study), options.output_folder(case, out) / "compare")


def convergence(
    case: options.CaseFile,
    out: options.Out = None,
    samples: Samples = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Set the truncation, mesh, surrogate and sampling errors of a case side by side."""
    from sfem.cli.terminal import working
    from sfem.study.convergence import convergence

    study = partial(
        convergence, case, samples=samples, overrides=options.assignments(settings), seed=seed
    )
    tabulate(working(workers, scheduler)(study), options.output_folder(case, out) / "convergence")
