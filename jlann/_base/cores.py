"""How many cores this process is meant to use."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path


def core_count() -> int:
    """The least of the cores that it may run on, its container's CPU quota, and `OMP_NUM_THREADS`.

    joblib sets that variable in its worker processes, to their share of the cores.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _openmp_limit() or cores, cpu_quota() or cores)


def _openmp_limit() -> int | None:
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # a list is for nested loops
    return int(outermost) if outermost.isdecimal() else None


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The tightest quota, in whole cores, of this process's Linux control group and of those above it."""
    quotas = []
    for group in _groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # version 2, and version 1
            with contextlib.suppress(OSError, ValueError):  # no quota reads as "max", or as -1
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                if quota > 0 and period > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def _groups(root: Path) -> Iterator[Path]:
    """Each line names a group as the host sees it. A container has only that group mounted, at the top."""
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / above for above in (group, *group.parents))
