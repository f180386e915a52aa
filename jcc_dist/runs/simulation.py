"""Trying a stored policy on its job, or on a changed one."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import beside
from jcc_dist.job.job import Job
from jcc_dist.job.load import with_changes
from jcc_dist.messages import counted, shown
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.simulation import Episodes, Replayed, blocks_of, replay, simulate_blocks
from jcc_dist.problem.build import Problem, build_problem
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.specification import FREE
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.threads import Threads

# The keys that say what a controller meets. All others have gone into the controller itself.
CHANGEABLE = ("system", "world", "simulation", "problem.start")
_FILE_KEYS = (
    "system.disturbances",
    "system.table",
    "system.files",
    "simulation.replay",
    "world.map",
)
_CODE_KEYS = ("system.model", "world.safe")  # they may have the form "file.py:name"

log = logging.getLogger(__name__)


def simulate_changed(
    job: Job, changes: Mapping[str, Any], policy: Policy, seed: Sequence[int]
) -> tuple[Episodes, float]:
    """Run the job's policy on the job with other values at some keys, and give the bounds' risk.

    Measured sequences are replayed if the changes name them. Their paths are relative to the
    working folder.
    """
    changed = _changed(job, changes)
    problem = build_problem(changed)
    if any(key.startswith(("system", "world")) for key in changes):
        _check_fits(problem, job, policy)
    risk = 1 - changed.simulation.confidence
    if isinstance(problem, ContinuousProblem) and problem.replay is not None:
        episodes = replay(problem, policy, np.random.default_rng(seed))
        return _with_doubt_if_used(episodes, job, changed), risk
    if job.simulation.replay is not None:
        log.info("These are new episodes of the model. The certificate is from measured sequences.")
    blocks = blocks_of(changed.simulation.episodes)
    with Threads() as threads:
        return simulate_blocks(problem, policy, blocks, seed, threads), risk


def _with_doubt_if_used(episodes: Episodes, original: Job, changed: Job) -> Episodes:
    """Replayed episodes, with a doubt if their sequences have had a part in the policy."""
    from jcc_dist.problem.continuous.measurements.build import count_used

    assert episodes.replayed is not None
    used = count_used(original, changed)
    if not used:
        return episodes
    doubt = f"The policy was solved on or chosen by {used:,} of these sequences."
    log.warning("%s So the bounds on its safety do not hold.", doubt)
    return replace(episodes, replayed=Replayed((*episodes.replayed.doubts, doubt)))


def _changed(job: Job, changes: Mapping[str, Any]) -> Job:
    """The job with the changes. Raises InputError for a key that has gone into the controller."""
    for key in changes:
        if not any(f"{key}.".startswith(f"{allowed}.") for allowed in CHANGEABLE):
            raise InputError(
                f"{key} cannot be changed for a stored controller: solve the job again. The keys "
                "of system, world and simulation can, and so can problem.start."
            )
    implied: dict[str, Any] = {"simulation.replay": None}
    if any(key.startswith(("system.model", "system.parameters")) for key in changes):
        implied["system.scenarios"] = None  # they would overrule the change
    if changes.keys() & {"simulation.replay", "system.scenarios", "system.disturbances"}:
        implied["problem.guarantee"] = None  # most do not go with these, and none is sought now
    return with_changes(
        job, implied | {key: _located(key, value) for key, value in changes.items()}
    )


def _located(key: str, value: Any) -> Any:
    """The value with each path in it made absolute, as the stored job lies in another folder."""
    if key in _FILE_KEYS and isinstance(value, list):
        return [_located(key, each) for each in value]
    if not isinstance(value, str):
        return value
    if key in _FILE_KEYS:
        return str(beside(Path.cwd(), value))
    file, colon, name = value.rpartition(":")
    return f"{beside(Path.cwd(), file)}:{name}" if key in _CODE_KEYS and colon else value


def _check_table_fits(changed: TableProblem, original: TableProblem) -> None:
    for name in ("states", "actions", "state", "action"):
        if not np.array_equal(getattr(changed.table, name), getattr(original.table, name)):
            raise InputError(
                "system.table must have the same states and actions as the run's, in the same "
                "order. Only its outcomes, probabilities and costs may differ."
            )
    states = np.arange(len(original.table.states))
    opened = (original.event_at(states) != FREE) & (changed.event_at(states) == FREE)
    if opened.any():
        name = shown(original.table.states[opened.argmax()])
        raise InputError(
            f"the controller has no action in the state {name}, where its episodes were over. "
            "Keep that state in the target or unsafe."
        )


def _check_fits(problem: Problem, job: Job, policy: Policy) -> None:
    """Refuse a system whose states and inputs are not those that the controller knows."""
    arrays = policy.arrays
    if isinstance(problem, TableProblem) != ("states" in arrays):
        raise InputError("a table and a model cannot take each other's place. Solve the job again.")
    if isinstance(problem, TableProblem):
        original = build_problem(job)
        assert isinstance(original, TableProblem)
        _check_table_fits(problem, original)
        return
    inputs = arrays["actions"].shape[1] if "actions" in arrays else len(arrays["input_low"])
    if (len(problem.start), len(problem.system.inputs)) != (arrays["axes"], inputs):
        raise InputError(
            f"the controller takes {counted(int(arrays['axes']), 'state')} and gives "
            f"{counted(inputs, 'input')}, but the changed system has {len(problem.start)} and "
            f"{len(problem.system.inputs)}."
        )
