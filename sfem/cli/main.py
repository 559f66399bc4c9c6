"""The ``sfem`` command. Each command imports what it needs when it runs, so that ``--help`` answers at once."""

import atexit
import gc
import os
import signal
import sys
from typing import Annotated

import typer

from sfem.basics.errors import AnalysisError, InputError
from sfem.basics.files import printable
from sfem.cli import cases, parameters, run, site, studies
from sfem.cli.options import BAD_INPUT, FAULT, INTERRUPTED, NO_ANSWER

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    cases.new,
    cases.mesh,
    site.soundings,
    site.fit,
    cases.check,
    run.run,
    studies.compare,
    studies.convergence,
    parameters.sweep,
    parameters.design,
    cases.schema,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"sfem {version('sfem')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Failure probabilities of structures whose materials vary at random in space.

    Start with: sfem new plate p && sfem run p/case.toml
    """


def main(arguments: list[str] | None = None) -> None:
    """Run the command line and exit."""
    if (
        arguments is None
    ):  # the process is ours: importing makes a million objects that never become garbage
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(arguments, prog_name="sfem")
    except InputError as error:
        _stop(BAD_INPUT, str(error))
    except AnalysisError as error:
        _stop(NO_ANSWER, str(error))
    except MemoryError:
        _stop(
            BAD_INPUT,
            "there is not enough memory for this case; use a coarser mesh or fewer workers",
        )
    except OSError as error:
        _stop(
            NO_ANSWER, ": ".join(map(str, filter(None, (error.filename, error.strerror or error))))
        )
    except KeyboardInterrupt:
        _stop(INTERRUPTED, "interrupted")
    except Exception as error:
        if os.environ.get("SFEM_TRACEBACK"):
            raise
        _stop(
            FAULT,
            f"a fault in sfem itself ({type(error).__name__}: {error}). SFEM_TRACEBACK=1 shows where",
        )


def _stop(code: int, message: str) -> None:
    typer.echo(f"Error: {printable(message)}", err=True)
    sys.exit(code)
