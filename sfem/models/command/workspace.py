"""The folder in which a program runs, and the permission that a case needs to start one."""

import json
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sfem.basics.files import require_writable, write_atomically
from sfem.models.command.processes import STOP_SIGNALS

FORMAT = 2


@dataclass(frozen=True)
class Workspace:
    """The folder of a program's runs, and of their records.

    It holds a folder for each run that is under way or has failed, and ``finished/KEY.json`` for
    each run that has ended.

    A run's key is a hash of all its input, so a record serves wherever the same run is asked for
    again. Each record is a file of its own, which many machines can write at once. Without a
    folder, runs are temporary and not recorded.
    """

    folder: Path | None = None

    @classmethod
    def within(cls, parent: str | os.PathLike[str] | None, *, resume: bool) -> "Workspace":
        """Return a new numbered folder of `parent`, not yet made; or the last one, to resume.

        Without a `parent` the workspace has no folder, so its runs are temporary and not recorded.
        """
        if parent is None:
            return cls()
        parent = Path(parent).absolute()
        require_writable(parent)
        last = max(
            (int(child.name) for child in parent.glob("*") if child.name.isdecimal()), default=0
        )
        return cls(parent / str(last if resume and last else last + 1))

    def new_run(self) -> Path:
        """Make an empty folder for one run."""
        if self.folder is None:
            return Path(tempfile.mkdtemp(prefix="sfem-run-"))
        self.folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="running-", dir=self.folder))

    def recall(self, key: str) -> dict[str, Any] | None:
        """Return the record of a run that has ended, or None if there is none."""
        if self.folder is not None:
            with suppress(OSError, ValueError, KeyError, TypeError):
                record = json.loads((self.folder / "finished" / f"{key}.json").read_bytes())
                if record["format"] == 1:
                    return _from_format_1(record)
                return record if record["format"] == FORMAT else None
        return None

    def record(self, key: str, **outcome: Any) -> None:
        """Store the outcome of a run. If the disk is full, the analysis goes on without it."""
        if self.folder is not None:
            with suppress(OSError):
                write_atomically(
                    self.folder / "finished" / f"{key}.json",
                    json.dumps({"format": FORMAT, **outcome}),
                )


def _from_format_1(record: dict[str, Any]) -> dict[str, Any] | None:
    """Migrate a record of format 1, which lacks ``doubt``: the output that looks like an error.

    That format also kept runs that were stopped from outside, and marked them only by the words of
    their fault. They give None, so that they are repeated.
    """
    stops = [f"ended with exit code {128 + number}" for number in STOP_SIGNALS]
    stops += [
        f"crashed ({signal.strsignal(number)})"
        for number in STOP_SIGNALS
        if number in signal.valid_signals()
    ]
    cause = (record["fault"] or "").partition(". It")[0]
    return None if cause.endswith(tuple(stops)) else record | {"format": FORMAT, "doubt": None}


_permitted: ContextVar[Workspace | None] = ContextVar("permitted", default=None)


@contextmanager
def allow_command(
    folder: str | os.PathLike[str] | None = None, *, resume: bool = False
) -> Iterator[None]:
    """Let the cases that are run inside the ``with`` block start the program that they name.

    Parameters
    ----------
    folder, resume
        As for `Command`.
    """
    token = _permitted.set(Workspace.within(folder, resume=resume))
    try:
        yield
    finally:
        _permitted.reset(token)


def permitted_workspace() -> Workspace | None:
    """Return the workspace of the enclosing `allow_command`, or None outside one."""
    return _permitted.get()
