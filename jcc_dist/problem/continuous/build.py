"""From a job with a model to its problem. This is where the user's code first runs."""

from dataclasses import replace
from functools import partial

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, is_about_grid_alone, locate
from jcc_dist.job.schema import ActionRule, Distribution
from jcc_dist.messages import counted, naming_source
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.build_system import build_systems, parameters_by_scenario
from jcc_dist.problem.continuous.build_world import build_world
from jcc_dist.problem.continuous.declarations import check_declarations
from jcc_dist.problem.continuous.probe import probed
from jcc_dist.problem.continuous.problem import ContinuousProblem, Scenario
from jcc_dist.problem.continuous.regions import label_regions
from jcc_dist.problem.continuous.system import System, input_ranges
from jcc_dist.problem.continuous.user_code import advice_for
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import Specification
from jcc_dist.problem.task import make_task


def build_continuous_problem(job: Job, spec: Specification) -> ContinuousProblem:
    """Make the job's system, world and task, and probe the system for common mistakes."""
    for name in job.system.files:
        if not locate(job, name).exists():
            raise InputError(f"system.files: there is no {locate(job, name)}. Check the path.")
    system, *changed = build_systems(job)
    world = build_world(job, system)
    actions = _listed_actions(job, system)
    task = None
    if job.problem.task is not None:
        labelling = partial(label_regions, world, spec.horizon)
        task = make_task(job.problem.task, world.regions, labelling, spec.horizon)
    start, start_box = _start(job, world)
    problem = ContinuousProblem(
        spec=spec,
        system=system,
        world=world,
        start=start,
        listed_actions=actions,
        task=task,
        start_box=start_box,
    )
    keys = [f"system.scenarios[{i}]" for i in range(len(changed))]
    problems = [problem]
    for key, other in zip(keys, changed, strict=True):
        with naming_source(key):
            _check_alike(other, system, len(world.bounds))
        problems.append(replace(problem, system=other))
    try:
        if job.system.disturbances is not None or job.simulation.replay is not None:
            from jcc_dist.problem.continuous.measurements.build import (  # imports pyarrow
                with_measurements,
            )

            problems = with_measurements(job, problems)
        for i, key in enumerate(["", *keys]):
            with naming_source(key):
                problems[i] = probed(problems[i], on_grid=is_about_grid_alone(job))
    except InputError as error:
        error.args = (f"{error} {advice_for(error.__cause__)}".strip(),)
        raise
    return _with_scenarios(job, problems) if changed else problems[0]


def _check_alike(changed: System, system: System, axes: int) -> None:
    """Refuse a scenario that one controller cannot serve beside the system as it is."""
    check_declarations(changed, axes)
    for name in ("inputs", "periodic_inputs", "periodic_states"):
        if not np.array_equal(getattr(changed, name), getattr(system, name)):
            raise InputError(
                f"it changes the system's {name}, but one controller serves all scenarios. Keep "
                "them as they are, and scale or clip the input in the dynamics."
            )


def _with_scenarios(job: Job, problems: list[ContinuousProblem]) -> ContinuousProblem:
    """One problem that has these as its scenarios."""
    rng = np.random.default_rng(0)
    if len({each.noise(rng, 2).shape for each in problems}) > 1:
        raise InputError("system.scenarios: w must have equally many entries in each scenario.")
    scenarios = list(map(Scenario, parameters_by_scenario(job), problems))
    return replace(problems[0], scenarios=scenarios)


def _start(job: Job, world: World) -> tuple[Array, Array | None]:
    """The start's centre, (axes,), and its box, (axes, 2), if that is more than a point."""
    start = job.problem.start
    if not isinstance(start, Distribution):
        return world.wrap(np.array(start, float).reshape(1, -1))[0], None
    box = np.array(start.box, float)
    centre = (box / 2).sum(axis=1)  # halved first, so that the sum cannot overflow
    return world.wrap(centre[None])[0], box if np.diff(box).any() else None


def _listed_actions(job: Job, system: System) -> Array | None:
    """The actions that the job lists, (actions, inputs). None if it has a rule, or says nothing."""
    given = job.grid.actions
    input_count = input_ranges(system).shape[1]
    if not input_count:
        if given not in (None, [[]], ActionRule(count=[])):
            raise InputError(
                "grid.actions is given, but the system has no inputs. Remove it, or give the "
                "system inputs, like [[0.0, 2.0]]."
            )
        return np.zeros((1, 0))
    if given is None:
        return None
    if isinstance(given, ActionRule):
        if isinstance(given.count, list):
            _check_length("grid.actions.count", len(given.count), input_count)
        return None
    if isinstance(given, str):
        from jcc_dist.problem.continuous.action_lists import read_actions  # imports pyarrow

        actions = read_actions(locate(job, given), input_count, list(system.input_names))
    else:
        _check_length("each of grid.actions", len(given[0]) if given else 0, input_count)
        actions = np.array(given)
    _check_ranges(actions, system)
    return actions


def _check_length(key: str, length: int, input_count: int) -> None:
    if length != input_count:
        raise InputError(
            f"{key} has {counted(length, 'number')}, but the system has "
            f"{counted(input_count, 'input')}. Give one for each input."
        )


def _check_ranges(actions: Array, system: System) -> None:
    """Refuse an action with an input that is clearly outside its range."""
    low, high = input_ranges(system)
    is_angle = np.isin(range(len(low)), system.periodic_inputs)
    # An angle may be written from −π, but not in degrees. A range's end may be rounded.
    slack = np.where(is_angle, 1.001, 1e-3) * (high - low)
    outside = (actions < low - slack) | (actions > high + slack)
    if outside.any():
        row, i = np.argwhere(outside)[0]
        name = f" for {system.input_names[i]}" if len(system.input_names) else ""
        raise InputError(
            f"grid.actions: action {row + 1}, {actions[row].tolist()}, has input {i + 1} outside "
            f"its range [{low[i]:g}, {high[i]:g}]{name}. "
            "Check its unit and the order of the inputs."
        )
