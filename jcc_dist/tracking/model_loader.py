"""Lets MLflow run a controller that jcc-dist has exported. It needs NumPy and pandas alone.

Every model carries this source, so it must import nothing of that package. `predict` takes a row
for each episode, with these columns:

    state    a list of numbers or, for a table, a state's name
    saved    what the episode's last step returned. Without it, a new episode begins
    seed     optional: fixes a new episode's draw from the mixture
    failed   optional: as for `controller.act`
    paid     optional: as for `controller.act`

It returns the columns `input` and `saved`, and keeps nothing from one call to the next.
"""

import copy
import json
from pathlib import Path
from typing import Any

import numpy as np


class StatelessController:
    """An exported controller, behind the interface of MLflow's `python_function` flavor."""

    def __init__(self, controller: Any) -> None:
        self._controller = controller

    def predict(self, rows: Any, params: Any = None) -> Any:
        """Take one step of each row's episode. `rows` and the result are DataFrames."""
        inputs = []
        saved = []
        for label, row in zip(rows.index, rows.to_dict("records"), strict=True):
            given = {key: value for key, value in row.items() if not _is_missing(value)}
            try:
                episode = self._episode(given.get("saved"), given.get("seed"))
                u = episode.act(row["state"], _flag(given.get("failed", False)), given.get("paid"))
            except (ValueError, TypeError) as error:
                raise ValueError(f"row {label}: {error}") from error
            inputs.append(u if isinstance(u, str) else u.tolist())
            saved.append(json.dumps(episode.save()))
        return rows[[]].assign(input=inputs, saved=saved)

    def _episode(self, saved: Any, seed: Any) -> Any:
        """A controller of its own for one row. It shares the policy's arrays with all others."""
        episode = copy.copy(self._controller)
        if saved:
            episode.restore(json.loads(saved) if isinstance(saved, str) else saved)
            return episode
        if seed is not None and not (seed >= 0 and seed % 1 == 0):
            raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}")
        episode._rng = np.random.default_rng(None if seed is None else int(seed))
        episode.reset()
        return episode


def _flag(failed: Any) -> bool:
    """The value of a cell of `failed`. Text is refused, since even "false" would count as true."""
    if failed not in (True, False):
        raise ValueError(f"failed must be true or false, not {failed!r}")
    return bool(failed)


def _is_missing(value: Any) -> bool:
    """Whether a cell is empty, for which pandas has None or NaN."""
    return value is None or (isinstance(value, float) and bool(np.isnan(value)))


def _load_pyfunc(path: str) -> StatelessController:
    """MLflow calls this with the exported module. It is not imported, as all have the same name."""
    names: dict[str, Any] = {"__name__": "controller"}
    exec(compile(Path(path).read_bytes(), path, "exec"), names)
    return StatelessController(names["load"]())
