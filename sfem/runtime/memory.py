"""What this process may take of the machine, and refusing at once what would not fit in memory.

Docker, systemd and SLURM set their limits on a control group. Each group above the process's own binds it too.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from sfem.basics.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Bytes that this process can still take, within its own and its control groups' limits."""
    process = psutil.Process()
    used = process.memory_info()
    free = psutil.virtual_memory().available
    if (
        hasattr(process, "rlimit")
        and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY
    ):
        free = min(free, limit - used.vms)
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or "max"
                free = min(free, int((group / name).read_text()) - used.rss)
    return free


def require_memory(size: float, what: str, mend: str = "Use a coarser mesh") -> None:
    """Raise `InputError` if `what` needs more bytes than are at hand."""
    if size > 1e7 and size > (free := available_memory()):
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {mend}"
        )


@cache
def cpu_quota() -> float:
    """How many cores' worth of time the control groups allow, as set by ``docker --cpus``; infinite without a limit."""
    allowed = math.inf
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = (
                    int(word) for name in names for word in (group / name).read_text().split()
                )
                if quota > 0:
                    allowed = min(allowed, quota / period)
    return allowed


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, in cgroup v2 and v1. Not all need exist."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (_MOUNT / controllers / each for each in (own, *own.parents))
