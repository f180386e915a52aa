"""Threads for compiled functions, which release the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from jcc_dist.machine import cores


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
        spans = iter(list(pairwise(cuts)))

        def work_on() -> None:
            for start, stop in spans:
                work(start, stop)

        # The caller joins in, so that short work does not wait for a thread to wake.
        helpers = [self.submit(work_on) for _ in range(min(parts, self.count) - 1)]
        try:
            work_on()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
