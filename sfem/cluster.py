"""The Dask back end of `sfem.parallel`."""

import warnings
from collections.abc import Callable
from typing import Any

from sfem.errors import InputError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


class Cluster:
    """Submits ``run(task, shared, item)`` to a Dask scheduler, sending each shared object once."""

    def __init__(self, address: str, run: Callable[..., Any]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("needs Dask: install sfem with its 'dask' extra", "scheduler") from None
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"no Dask scheduler answers at '{address}' ({error})", "scheduler") from None
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            self.close()
            raise InputError(f"the Dask scheduler at '{address}' has no workers", "scheduler") from None
        self.width = sum(self._client.nthreads().values())
        self._run = run
        self._sent: dict[int, tuple[Any, Any]] = {}

    def submit(self, task: Callable[..., Any], shared: Any, item: Any) -> Any:
        """A future of one batch."""
        return self._client.submit(_on_worker, self._run, _Opaque((task, item)), self._future_of(shared), pure=False)

    def close(self) -> None:
        """Release what the cluster holds for this run."""
        self._client.close()

    def _future_of(self, shared: Any) -> Any:
        # A task's result, not scattered data: the scheduler can make it again if the workers that hold it die.
        if id(shared) not in self._sent:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._sent[id(shared)] = shared, self._client.submit(_held, _Opaque(shared), pure=False)
        return self._sent[id(shared)][1]


class _Opaque:
    """Keeps Dask from searching a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _held(shared: _Opaque) -> _Opaque:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    return shared


def _on_worker(run: Callable[..., Any], work: _Opaque, shared: _Opaque) -> Any:
    task, item = work.value
    return run(task, shared.value, item)
