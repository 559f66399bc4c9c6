"""Running programs concurrently, so that none outlives its time limit, Ctrl-C or sfem itself.

No shell is used. Each program gets a process group of its own. Ctrl-C therefore never reaches it as
a crash, and it can be ended together with all that it started. It is started and watched by a
thread other than the main one, so that no interrupt can come between the start and the watch.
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
_GRACE_SECONDS = 1.0
"""The time between asking a program to end, so that it can return a licence, and killing it."""
_STOP_SECONDS = 2.0
"""How much later than its programs sfem may receive the signal that stops a whole job."""
_WINDOWS = sys.platform == "win32"
_OWN_GROUP: dict[str, Any] = {"creationflags": 0x200} if _WINDOWS else {"start_new_session": True}

STOP_SIGNALS = (1, 2, 9, 15)
"""SIGHUP, SIGINT, SIGKILL and SIGTERM, which come from outside a program."""
_WINDOWS_CTRL_C = 0xC000013A

Outcome = TypeVar("Outcome")


class Abandoned(AnalysisError):
    """The run was given up, because the analysis no longer waits for its result."""


def was_stopped(code: int | None) -> bool:
    """True if an exit code says that the program was stopped from outside.

    The signal n gives the code -n, or 128 + n where a shell or a launcher passes it on.
    """
    return code is not None and (
        -code in STOP_SIGNALS or code - 128 in STOP_SIGNALS or code == _WINDOWS_CTRL_C
    )


class Launcher:
    """Starts the programs of one batch, and registers them with a `guardian` process."""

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
        """Run a program in `folder`, and return its exit code, or None if it timed out.

        `streams` are its standard input, output and error. Raises `Abandoned` if the batch stops.
        """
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
            self._tell_guardian(f"+{process.pid}")
            while not self.stopped.is_set():
                with suppress(subprocess.TimeoutExpired):
                    code = process.wait(_POLL_SECONDS)
                    self._require_not_stopping(code)
                    return code
                if time.monotonic() > deadline:
                    return None
            raise Abandoned
        finally:
            _terminate(process)
            self._tell_guardian(f"-{process.pid}")

    def close(self) -> None:
        """Close the input of the watchdog process (`guardian.py`), and wait for it to end."""
        if self._guardian:
            self._guardian.communicate()

    def _require_not_stopping(self, code: int) -> None:
        """Raise `Abandoned` if the program ended because the whole job is being stopped.

        A batch system signals every process of a job, in any order, and a program may catch the
        signal and end with any exit `code`. The guardian (the watchdog process) is signalled too,
        so its end also shows such a stop.
        """
        if code:
            self.stopped.wait(_POLL_SECONDS)
        guardian_ended = self._guardian is not None and self._guardian.poll() is not None
        if was_stopped(code) or guardian_ended:
            self.stopped.wait(_STOP_SECONDS)
        if self.stopped.is_set():
            raise Abandoned

    def _tell_guardian(self, line: str) -> None:
        """Send one line to the watchdog process (`guardian.py`), if it still listens."""
        if self._guardian and self._guardian.stdin:
            with suppress(OSError, ValueError):
                self._guardian.stdin.write(f"{line}\n".encode())


def side_by_side(runs: Sequence[Callable[[Launcher], Outcome]]) -> list[Outcome]:
    """Do the runs concurrently, and return their outcomes in order.

    No more programs run at once, over all batches, than there are workers.
    """
    width = parallel.width()
    slots = _slots(width)
    finished = SimpleQueue[int]()
    abandoned = parallel.abandonment()

    def in_a_slot(
        run: Callable[[Launcher], Outcome], launcher: Launcher, index: int, _: object
    ) -> Outcome:
        """Wait for a free worker, do one run, and report its `index` as finished."""
        try:
            with slots:
                # The slot may have been freed by a batch that was stopped before this one.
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
    """Return the semaphore that all batches share, for `width` workers."""
    return Semaphore(width)


def _terminate(process: "subprocess.Popen[bytes]") -> None:
    """End a program, if it still runs, and every process that it started."""
    if process.poll() is None:
        family = []
        with suppress(psutil.Error):
            # Some descendants leave the process group, as MPI ranks do.
            family = psutil.Process(process.pid).children(recursive=True)
        for member in (process, *family):
            with suppress(psutil.Error):
                member.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        for member in (process, *family):
            with suppress(psutil.Error):
                member.kill()
        process.wait()
    if not _WINDOWS:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
