"""The local back end of `sfem.runtime.parallel`.

It avoids `concurrent.futures`, whose locks are taken in Python: if Ctrl-C strikes while one is
held, the process never ends. A `SimpleQueue` has no such moment.
"""

import atexit
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any


class _Job:
    """The future of one batch. It is also the `sfem.runtime.parallel.Place` of its task."""

    def __init__(self, work: Callable[["_Job"], Any], pool: "Threads") -> None:
        self.width = pool.width
        self._work = work
        self._pool = pool
        self._wanted = True
        self._outcome: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def run(self) -> None:
        """Do the work unless it was cancelled, and store its value or its exception."""
        try:
            value = self._work(self) if self._wanted else None
            self._outcome.put((value, None))
        except BaseException as error:
            self._outcome.put((None, error))

    def cancel(self) -> None:
        """Mark the batch as no longer wanted."""
        self._wanted = False

    def abandoned(self) -> bool:
        """True if the batch was cancelled or its pool was closed."""
        return not (self._wanted and self._pool.open)

    def result(self) -> Any:
        """Wait for the batch, and return its value or raise its exception."""
        value, error = self._outcome.get()
        if error is not None:
            raise error
        return value


class Threads:
    """A pool that calls ``run(task, shared, item, place)`` on `width` threads."""

    lost: str | None = None

    def __init__(self, width: int, run: Callable[..., Any]) -> None:
        self.width = width
        self.open = True
        self._run = run
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[Thread] = []
        atexit.register(self.close)

    def submit(self, task: Callable[..., Any], shared: Any, item: Any) -> _Job:
        """Queue one batch, and return its future. Threads are started as they are needed."""
        if len(self._threads) < self.width:
            thread = Thread(target=self._serve, name="sfem", daemon=True)
            thread.start()
            self._threads.append(thread)
        job = _Job(partial(self._run, task, shared, item), self)
        self._jobs.put(job)
        return job

    def close(self) -> None:
        """Drop the batches that have not begun, and wait for the others."""
        atexit.unregister(self.close)
        self.open = False
        # None tells a thread to stop. One more is for a thread that was started but not yet listed.
        for _ in range(len(self._threads) + 1):
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        """Run jobs from the queue until the pool is closed."""
        while True:
            job = self._jobs.get()
            if job is None or not self.open:
                return
            job.run()
            del job  # or an idle thread would keep a whole model alive
