"""Starting programs side by side, with no shell, so that none outlives its time limit, Ctrl-C or sfem itself.

Each program gets a process group of its own. Ctrl-C therefore never reaches it as a crash, and it can be ended with all
that it started. It is started and watched by a thread other than the main one, where no interrupt can strike between
the two.
"""

import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Event, Semaphore
from typing import IO, Any, TypeVar

import psutil

from sfem.basics.errors import AnalysisError
from sfem.runtime import parallel
from sfem.runtime.threads import Threads

_POLL_SECONDS = 0.05
_GRACE_SECONDS = (
    1.0  # between asking a program to end, so that it can hand back a licence, and killing it
)
_STOP_SECONDS = 2.0  # by which a stop of the whole job may reach sfem later than its programs
_WINDOWS = sys.platform == "win32"
_OWN_GROUP: dict[str, Any] = {"creationflags": 0x200} if _WINDOWS else {"start_new_session": True}

STOP_SIGNALS = (1, 2, 9, 15)
"""SIGHUP, SIGINT, SIGKILL and SIGTERM, which come from outside a program."""
_WINDOWS_CTRL_C = 0xC000013A

Outcome = TypeVar("Outcome")


class Abandoned(AnalysisError):
    """Nobody waits for the run any more."""


def was_stopped(code: int | None) -> bool:
    """True if an exit code says that the program was stopped from outside.

    The signal n gives the code -n, or 128 + n where a shell or a launcher passes it on.
    """
    return code is not None and (
        -code in STOP_SIGNALS or code - 128 in STOP_SIGNALS or code == _WINDOWS_CTRL_C
    )


class Launcher:
    """Starts the programs of one batch."""

    def __init__(self) -> None:
        self.stopped = Event()
        self._guardian: subprocess.Popen[bytes] | None = None
        if not _WINDOWS:
            script = [sys.executable, "-I", "-S", str(Path(__file__).with_name("guardian.py"))]
            self._guardian = subprocess.Popen(
                script, stdin=subprocess.PIPE, bufsize=0, **_OWN_GROUP
            )

    def run(
        self,
        arguments: Sequence[str],
        folder: Path,
        streams: tuple[IO[bytes], ...],
        timeout: float | None,
    ) -> int | None:
        """The exit code of a program with these three standard streams; None if it passed its time limit."""
        stdin, stdout, stderr = streams
        environment = {"OMP_NUM_THREADS": "1", **os.environ, "PWD": str(folder)}
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            env=environment,
            **_OWN_GROUP,
        )
        deadline = time.monotonic() + (timeout or math.inf)
        try:
            self._tell(f"+{process.pid}")
            while not self.stopped.is_set():
                with suppress(subprocess.TimeoutExpired):
                    code = process.wait(_POLL_SECONDS)
                    self._require_not_stopping(code)
                    return code
                if time.monotonic() > deadline:
                    return None
            raise Abandoned
        finally:
            _end(process)
            self._tell(f"-{process.pid}")

    def close(self) -> None:
        """Let the guardian go."""
        if self._guardian:
            self._guardian.communicate()

    def _require_not_stopping(self, code: int) -> None:
        """Raise `Abandoned` if the program ended because the whole job is being stopped.

        A batch system signals every process of a job, in any order, and a program may catch the signal
        and end with any code. The guardian is signalled too, so its end also shows such a stop.
        """
        if code:
            self.stopped.wait(_POLL_SECONDS)
        guardian_ended = self._guardian is not None and self._guardian.poll() is not None
        if was_stopped(code) or guardian_ended:
            self.stopped.wait(_STOP_SECONDS)
        if self.stopped.is_set():
            raise Abandoned

    def _tell(self, line: str) -> None:
        if self._guardian and self._guardian.stdin:
            with suppress(OSError, ValueError):
                self._guardian.stdin.write(f"{line}\n".encode())


def side_by_side(runs: Sequence[Callable[[Launcher], Outcome]]) -> list[Outcome]:
    """The outcomes of the runs. No more go on at once, over all batches, than there are workers."""
    width = parallel.width()
    slots, finished, abandoned = _slots(width), SimpleQueue[int](), parallel.abandonment()

    def in_a_slot(
        run: Callable[[Launcher], Outcome], launcher: Launcher, index: int, _: object
    ) -> Outcome:
        try:
            with slots:
                # The slot may come from a batch that heard of the stop first.
                if launcher.stopped.is_set() or abandoned():
                    raise Abandoned
                return run(launcher)
        finally:
            finished.put(index)

    with closing(Launcher()) as launcher, closing(Threads(width, in_a_slot)) as threads:
        try:
            jobs = [threads.submit(run, launcher, index) for index, run in enumerate(runs)]
            outcomes: dict[int, Outcome] = {}
            while len(outcomes) < len(jobs):
                if abandoned():
                    raise Abandoned
                with suppress(Empty):
                    index = finished.get(timeout=_POLL_SECONDS)
                    outcomes[index] = jobs[index].result()
            return [outcomes[index] for index in range(len(jobs))]
        finally:
            launcher.stopped.set()


@cache
def _slots(width: int) -> Semaphore:
    return Semaphore(width)


def _end(process: "subprocess.Popen[bytes]") -> None:
    """End a program, if it still runs, and whatever it started."""
    if process.poll() is None:
        family = []
        with suppress(psutil.Error):
            family = psutil.Process(process.pid).children(
                recursive=True
            )  # some leave the group, as MPI ranks do
        for each in (process, *family):
            with suppress(psutil.Error):
                each.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        for each in (process, *family):
            with suppress(psutil.Error):
                each.kill()
        process.wait()
    if not _WINDOWS:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
