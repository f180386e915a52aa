"""The cores and memory that this process may use, within a container, a batch job or a ulimit."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_PROCESS = Path("/proc/self")


def cores() -> int:
    """Within the process's affinity and its cgroups' quotas."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *cgroup_cores()])


def memory() -> int:
    """In bytes, counting what the process holds already."""
    return min([psutil.virtual_memory().total, *cgroup_memory(), *_ulimits()])


def cgroup_cores(process: Path = _PROCESS) -> Iterator[int]:
    for folder in _cgroups("cpu", process):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # v2, v1
            with suppress(OSError, ValueError):
                quota, period = (int(n) for name in names for n in _words(folder / name))
                if quota > 0:
                    yield math.ceil(quota / period)


def cgroup_memory(process: Path = _PROCESS) -> Iterator[int]:
    for folder in _cgroups("memory", process):
        for name in ("memory.max", "memory.limit_in_bytes"):  # v2, v1
            with suppress(OSError, ValueError):  # no limit is spelled "max"
                yield from map(int, _words(folder / name))


def _cgroups(controller: str, process: Path) -> Iterator[Path]:
    """The folders of the process's cgroup and of all above it, as a limit on any of them binds."""
    with suppress(OSError, ValueError):
        lines = (process / "cgroup").read_text().splitlines()
        groups = [line.split(":", 2) for line in lines]
        own = {name: Path(path) for _, names, path in groups for name in names.split(",")}
        for mount in (process / "mountinfo").read_text(errors="replace").splitlines():
            _, _, _, root, point, *_, kind, _, options = mount.split(" ")
            is_v1 = kind == "cgroup" and controller in options.split(",")
            if (is_v1 or kind == "cgroup2") and (path := own.get(controller if is_v1 else "")):
                # A container may have only its own part of the tree mounted.
                below = path.relative_to(root) if path.is_relative_to(root) else Path()
                yield from (point / part for part in (below, *below.parents))


def _ulimits() -> Iterator[int]:
    """`ulimit -v` and `-d` also count what libraries and threads have reserved and not used."""
    for kind, counted in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            held = psutil.Process().memory_info()
            yield max(0, limit - max(0, getattr(held, counted, 0) - held.rss))


def _words(file: Path) -> list[str]:
    return file.read_text().split()
