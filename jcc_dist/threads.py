"""Threads for compiled functions, which release the GIL."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np


def cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(count or 1, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return count or 1


class Threads(ThreadPoolExecutor):
    def __init__(self, count: int | None = None) -> None:
        self.count = count or cores()
        super().__init__(self.count, thread_name_prefix="jcc")

    def share(self, work: Callable[[int, int], None], size: int, grain: int) -> None:
        """Call work(start, stop) on ranges that cover `size`, each a multiple of `grain` long."""
        grains = -(-size // grain)
        parts = min(grains, 1 if self.count == 1 else 6 * self.count)
        if parts <= 1:
            work(0, size)
            return
        cuts = np.minimum(np.arange(parts + 1) * grains // parts * grain, size).tolist()
        list(self.map(work, cuts[:-1], cuts[1:]))
