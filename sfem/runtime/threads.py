"""The local back end of `sfem.runtime.parallel`.

Not `concurrent.futures`: its locks are taken in Python, so Ctrl-C can strike while one is held, and the process then
never ends. A `SimpleQueue` has no such moment.
"""

import atexit
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any


class _Job:
    """A future, and the `sfem.runtime.parallel.Place` of its task."""

    def __init__(self, work: Callable[["_Job"], Any], pool: "Threads") -> None:
        self.width, self._work, self._pool, self._wanted = pool.width, work, pool, True
        self._outcome: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def run(self) -> None:
        try:
            self._outcome.put((self._work(self) if self._wanted else None, None))
        except BaseException as error:
            self._outcome.put((None, error))

    def cancel(self) -> None:
        self._wanted = False

    def abandoned(self) -> bool:
        return not (self._wanted and self._pool.open)

    def result(self) -> Any:
        value, error = self._outcome.get()
        if error is not None:
            raise error
        return value


class Threads:
    """Runs ``run(task, shared, item, place)`` on `width` threads."""

    lost: str | None = None

    def __init__(self, width: int, run: Callable[..., Any]) -> None:
        self.width, self._run, self.open = width, run, True
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[Thread] = []
        atexit.register(self.close)

    def submit(self, task: Callable[..., Any], shared: Any, item: Any) -> _Job:
        """A future of one batch."""
        if len(self._threads) < self.width:
            thread = Thread(target=self._serve, name="sfem", daemon=True)
            thread.start()
            self._threads.append(thread)
        self._jobs.put(job := _Job(partial(self._run, task, shared, item), self))
        return job

    def close(self) -> None:
        """Drop the batches that have not begun, and wait for the others."""
        atexit.unregister(self.close)
        self.open = False
        for _ in range(len(self._threads) + 1):
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None and self.open:
            job.run()
            del job  # or an idle thread would keep a whole model alive
