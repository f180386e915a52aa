"""Optimal control under a joint chance constraint.

run = jcc_dist.solve(jcc_dist.load_job("jobs/slit.toml"))
controller = run.controller()
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jcc_dist.errors import InputError, JccError, UnreachableError

if TYPE_CHECKING:
    from jcc_dist.api import load_run, solve, train
    from jcc_dist.job.job import Job
    from jcc_dist.job.load import load_job, with_changes
    from jcc_dist.problem.continuous.system import System
    from jcc_dist.problem.tables.arrays import table_from_arrays
    from jcc_dist.runs.run import Run
    from jcc_dist.service.client import Client

__all__ = [
    "Client",
    "InputError",
    "JccError",
    "Job",
    "Run",
    "System",
    "UnreachableError",
    "load_job",
    "load_run",
    "solve",
    "table_from_arrays",
    "train",
    "with_changes",
]

# Imported on first use, so that `jcc --help` and a model file start at once.
_HOMES = {
    "Client": "service.client",
    "Job": "job.job",
    "Run": "runs.run",
    "System": "problem.continuous.system",
    "load_job": "job.load",
    "load_run": "api",
    "solve": "api",
    "train": "api",
    "table_from_arrays": "problem.tables.arrays",
    "with_changes": "job.load",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jcc_dist' has no attribute {name!r}")
    return getattr(import_module(f"jcc_dist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
