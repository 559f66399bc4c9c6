"""Find the memory and processor time that this process may use, and refuse what would not fit.

Docker, systemd and SLURM set their limits on a control group. The limits of every group above the
process's own apply too.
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
    """Return the bytes that this process can still take, within its own and its groups' limits."""
    process = psutil.Process()
    used = process.memory_info()
    free = psutil.virtual_memory().available
    if hasattr(process, "rlimit"):
        address_limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_limit != psutil.RLIM_INFINITY:
            free = min(free, address_limit - used.vms)
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or "max"
                free = min(free, int((group / name).read_text()) - used.rss)
    return free


def require_memory(size: float, what: str, mend: str = "Use a coarser mesh") -> None:
    """Raise `InputError` if `what` needs more than the free memory: `size` bytes.

    `mend` is the remedy that the error gives. A size of up to 10 MB is not checked.
    """
    if not size > 1e7:
        return
    free = available_memory()
    if size > free:
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. {mend}"
        )


@cache
def cpu_quota() -> float:
    """Return the cores' worth of time that the control groups allow, or infinity without a limit.

    ``docker --cpus`` sets such a quota.
    """
    allowed = math.inf
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                words = [word for name in names for word in (group / name).read_text().split()]
                quota, period = map(int, words)
                if quota > 0:
                    allowed = min(allowed, quota / period)
    return allowed


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and those above it. Some may not exist.

    This covers cgroup v2, and the v1 hierarchy of one `controller`.
    """
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (_MOUNT / controllers / group for group in (own, *own.parents))
