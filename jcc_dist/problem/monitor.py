"""Following a task along an episode. This needs NumPy alone, so exports carry this source."""

from collections.abc import Mapping
from typing import Any

import numpy as np

LOST, WON = -1, -2  # what reading a state can lead to, beside a state of the automaton
BEGIN = -1  # the progress before the first state is read: the last row of the automaton's table


class Monitor:
    """`arrays` is laid out as in docs/stored-runs.md."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.arrays = arrays

    def read(self, k: int, x: Any, progress: Any) -> Any:
        """What `progress` becomes with the states x, at step k."""
        return self.arrays["task_table"][progress, self.columns(k, x)]

    def columns(self, k: int, x: Any) -> Any:
        """Each state's column of the table. Only an unsafe state can have a letter with none."""
        known = self.arrays["task_letters"]
        return np.searchsorted(known, self.letters(k, x)).clip(max=len(known) - 1)

    def letters(self, k: int, x: Any) -> Any:
        """For each state, a number whose bit i is set if region i holds it at step k."""
        a = self.arrays
        if "state_letters" in a:
            return a["state_letters"][x]
        letters, (first, last) = np.zeros(len(x), np.int64), a["shape_steps"].T
        for i in np.flatnonzero((first <= k) & (k <= last)).tolist():
            letters[self._inside(i, k, x)] |= 1 << int(a["shape_region"][i])
        return letters

    def _inside(self, i: int, k: int, x: Any) -> Any:
        """The rows of x in shape i, which is closed. They are moved, and not the shape."""
        a = self.arrays
        box, rows = a["shape_box"][i], np.arange(len(x))
        points = x - k * a["shape_velocity"][i] if a["shape_velocity"][i].any() else x
        if a["period"].any():
            turned = a["period_from"] + (points - a["period_from"]) % np.maximum(
                a["period"], 1e-300
            )
            points = np.where(a["period"] > 0, turned, points)
        for axis in (axes := np.flatnonzero(np.isfinite(box).any(axis=1))):
            values = points[rows, axis]
            rows = rows[(box[axis, 0] <= values) & (values <= box[axis, 1])]
        if radius := a["shape_radius"][i]:
            offsets = points[rows][:, axes] - box[axes].mean(axis=1)
            return rows[(offsets**2).sum(axis=1) <= radius**2]
        corners = a["shape_corners"][a["shape_first"][i] : a["shape_first"][i + 1]]
        return rows[self._in_polygon(corners, points[rows, :2])] if len(corners) else rows

    @staticmethod
    def _in_polygon(corners: Any, points: Any) -> Any:
        """On an edge, or left of an odd number of them. The first corner is repeated last."""
        odd, on_edge = np.zeros((2, len(points)), bool)
        for j in range(len(corners) - 1):
            (ax, ay), (bx, by) = (corners[j] - points).T, (corners[j + 1] - points).T
            side = ax * by - ay * bx
            on_edge |= (side == 0) & (ax * bx + ay * by <= 0)
            odd ^= ((ay > 0) != (by > 0)) & ((side > 0) == (by > ay))
        return odd | on_edge
