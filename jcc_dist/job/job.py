"""A checked job, and what follows from its keys."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr, ValidationError

from jcc_dist.errors import InputError
from jcc_dist.job.checks import check_job
from jcc_dist.job.files import beside
from jcc_dist.job.objects import is_state_space, linear_parameters
from jcc_dist.job.schema import Sections
from jcc_dist.job.serialize import serialized
from jcc_dist.job.validation import explain
from jcc_dist.objectives import OBJECTIVES, Objective


@dataclass(frozen=True)
class Changes:
    """The keys that were set on top of a job's file. They name its run, and are no part of it."""

    values: dict[str, Any] = field(default_factory=dict, compare=False)


@dataclass(frozen=True)
class Reading:
    """The warnings that were logged while a job's file was read. They are no part of the job."""

    warnings: tuple[str, ...] = field(default=(), compare=False)


class Job(Sections):
    """A problem and how to solve it. Each keyword argument is a section of the job file, as a dict.

    The sections are `problem`, `system` and `world`, and optionally `grid`, `simulation`, `storage`
    and `rl`. A job is checked when it is made, and a bad one raises `InputError`. Its keys can be
    read as attributes, such as `job.problem.alpha`.

        job = Job(
            problem={"goal": "stay-safe", "alpha": 0.95, "horizon": 12, "start": [20.0]},
            system={"model": Room(outside=5.0)},
            world={"bounds": [[18, 24]]},
        )
    """

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _file: Path | None = PrivateAttr(None)  # as the user named it, for messages
    _changes: Changes = PrivateAttr(default_factory=Changes)
    _reading: Reading = PrivateAttr(default_factory=Reading)

    def __init__(self, /, **sections: Any) -> None:
        try:
            super().__init__(**_with_linear_model(serialized(sections)))
        except ValidationError as error:
            raise InputError(explain(error, Job)) from None
        check_job(self)


def _with_linear_model(sections: dict[str, Any]) -> dict[str, Any]:
    """Write a state-space object as the "linear" model, which a run can store."""
    system = sections.get("system")
    if not (isinstance(system, dict) and is_state_space(system.get("model"))):
        return sections
    parameters = system.get("parameters", {})
    if isinstance(parameters, dict):  # anything else is refused with the other keys
        parameters = linear_parameters(system["model"], parameters)
    return sections | {"system": system | {"model": "linear", "parameters": parameters}}


def locate(job: Job, name: str) -> Path:
    """The file that a job names, relative to the job file."""
    return beside(job._folder, name)


def file_of(job: Job) -> Path | None:
    """The job's file, for messages; None if it was built in Python."""
    return job._file


def changes_of(job: Job) -> dict[str, Any]:
    """The values that --set and with_changes have set, by dotted key."""
    return job._changes.values


def warnings_of(job: Job) -> tuple[str, ...]:
    """The warnings about the job's file, with which those of its run begin."""
    return job._reading.warnings


def objective_of(job: Job) -> Objective:
    return OBJECTIVES[job.problem.objective].with_tail(job.problem.tail)


def alpha_of(job: Job) -> float | None:
    """The probability to hold, if the job asks for one."""
    return job.problem.alpha if "alpha" in objective_of(job).keys else None


def lambda_of(job: Job) -> float | None:
    """The fixed multiplier λ, if the job asks for one."""
    return job.problem.lam if "lambda" in objective_of(job).keys else None


def guarantee_name(job: Job) -> str:
    """The guarantee that the job states, or else the default for its kind of system."""
    return job.problem.guarantee or ("simulated" if job.system.table is None else "grid")


def guarantee_of(job: Job) -> str | None:
    """The guarantee under which α is to hold. It is None without an α, except for a proof."""
    if alpha_of(job) is None and job.problem.guarantee != "proved":
        return None
    return guarantee_name(job)


def is_about_grid_alone(job: Job) -> bool:
    """Whether the job asks nothing of the real system, but only of its finite model."""
    return job.problem.guarantee == "grid"
