"""Refusing at once what would not fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from sfem.errors import InputError

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def available_memory() -> int:
    """Bytes that this process can still take, within its own and its container's limits."""
    process = psutil.Process()
    used = process.memory_info()
    free = psutil.virtual_memory().available
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free = min(free, limit - used.vms)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            free = min(free, int(path.read_text()) - used.rss)
    return free


def require_memory(size: float, what: str, mend: str = "Use a coarser mesh") -> None:
    """Raise `InputError` if `what` needs more bytes than are at hand."""
    if size > 1e7 and size > (free := available_memory()):
        raise InputError(f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {mend}")
