"""What must hold between the keys of a job. Nothing here opens a file or runs the user's code."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.formula import KEYWORDS, is_region_name, parse_task
from jcc_dist.job.objects import SystemObject, TableObject
from jcc_dist.job.schema import (
    BUILT_IN_MODELS,
    FROM_PYTHON,
    MAX_ACTIONS,
    ActionRule,
    Distribution,
    Sections,
    Shape,
    collisions_of,
    places_of,
    regions_of,
)
from jcc_dist.messages import counted, listed, nearest, shown
from jcc_dist.objectives import OBJECTIVES

MAX_REGIONS = 62  # each is one bit of a 64-bit letter
MAX_SCENARIOS = 100  # each is simulated for all of the job's episodes
_ROUNDING = 0.0011  # of probabilities that should sum to 1, as three times 0.333
_NOT_FOR_TABLES = {
    "system": ("parameters", "files", "disturbances", "scenarios"),
    "simulation": ("replay",),
    "world": ("bounds", "safe", "collisions", "map", "robot_radius"),
    "grid": ("cell", "actions", "samples"),
}


def check_job(job: Sections) -> None:
    """Raise an InputError for the first fault."""
    if fault := next(_faults(job), None):
        raise InputError(fault)


def _faults(job: Sections) -> Iterator[str]:
    problem = job.problem
    system = job.system
    yield from _tail_faults(job)
    yield from _alpha_and_lambda_faults(job)
    if problem.goal == "reach-avoid" and not job.world.target:
        yield 'world.target is missing. The goal "reach-avoid" needs one; "stay-safe" does not.'
    yield from _task_faults(job)
    if system.model is None and system.table is None:
        yield 'system needs a model or a table. Add model = "unicycle" or table = "file.csv".'
    if system.model is not None and system.table is not None:
        yield "system.model and system.table are both given. Remove one."
    if system.table is not None:
        yield from _table_faults(job)
    else:
        yield from _model_faults(job)
        yield from _uncertainty_faults(job)
        yield from _space_faults(job)
        yield from _safe_faults(job)
        yield from _action_faults(job.grid.actions)


def _alpha_and_lambda_faults(job: Sections) -> Iterator[str]:
    problem = job.problem
    keys = OBJECTIVES[problem.objective].keys
    if "alpha" in keys:
        if problem.alpha is None and problem.lam is None:
            yield "problem.alpha is missing. Add the probability to hold, or a fixed lambda."
        if problem.alpha is not None and problem.lam is not None:
            yield "problem.alpha and problem.lambda are both given. Remove one."
    elif keys and problem.lam is None:
        yield f'problem.lambda is missing. The objective "{problem.objective}" needs it.'
    if (problem.lam or 0) < 0 and not OBJECTIVES[problem.objective].budgeted:
        yield f"problem.lambda must be at least 0, not {problem.lam:g}. It is the price of failure."


def _tail_faults(job: Sections) -> Iterator[str]:
    problem = job.problem
    name = shown(problem.objective)
    if OBJECTIVES[problem.objective].tail is None:
        if problem.tail is not None:
            others = listed(shown(key) for key, each in OBJECTIVES.items() if each.tail is not None)
            yield (
                f"problem.tail does not apply to the objective {name}. Remove it, or set "
                f"objective = {others}."
            )
        return
    if problem.tail is None:
        yield (
            f"problem.tail is missing. The objective {name} needs it: 0.1 is the dearest tenth of "
            "the accepted episodes, and 0 the dearest of them."
        )
    if problem.lam is not None:
        yield f"problem.lambda has no meaning under the objective {name}. State alpha instead."
    if not problem.alpha:
        yield f"problem.alpha must be stated, and above 0: the tail of {name} is a share of it."


def _table_faults(job: Sections) -> Iterator[str]:
    if not isinstance(job.system.table, str | TableObject):
        yield (
            f"system.table must name a file of transitions, not {shown(job.system.table)}. "
            "In Python it may also be what table_from_arrays returns."
        )
    for section, keys in _NOT_FOR_TABLES.items():
        for key in keys:
            if getattr(getattr(job, section), key):
                yield f"{section}.{key} does not apply to a table. Remove it."
    if job.grid.origin != "auto":
        yield "grid.origin does not apply to a table. Remove it."
    if job.grid.refine is True:
        yield "grid.refine does not apply to a table, which is exact. Remove it."
    if (guarantee := job.problem.guarantee) in ("bound", "proved"):
        yield (
            f'problem.guarantee = "{guarantee}" does not apply to a table, which is exact. '
            'Use "grid".'
        )
    yield from _table_start_faults(job.problem.start)
    for key, places in places_of(job.world).items():
        if any(isinstance(entry, Shape) for entry in places):
            yield f'{key} must name states of the table, like ["door"], and no shapes.'


def _table_start_faults(start: object) -> Iterator[str]:
    if isinstance(start, list):
        yield f"problem.start must be the name of a state, not {shown(start)}."
    if not isinstance(start, Distribution):
        return
    if start.box or not start.states:
        yield "problem.start must name states, like { states = { dock = 0.7, pier = 0.3 } }."
    elif abs((total := sum(start.states.values())) - 1) > _ROUNDING:
        yield f"problem.start.states sum to {total:.9g}. They are probabilities: make it 1."


def _task_faults(job: Sections) -> Iterator[str]:
    task = job.problem.task
    world = job.world
    if job.problem.goal != "task":
        for key, value in (("problem.task", task), ("world.regions", world.regions or None)):
            if value is not None:
                yield f'{key} needs goal = "task". Set that, or remove it.'
        return
    if task is None:
        yield 'problem.task is missing. Add a formula, like task = "F (depot & F door)".'
        return
    for name, places in world.regions.items():
        if not is_region_name(name):
            yield (
                f"a task cannot name the region {shown(name)}. Rename it with letters, digits, _ "
                f"and -, and not as {listed(KEYWORDS)}."
            )
        if not places:
            yield f"world.regions.{name} is empty. Give it a shape or a state, or remove it."
    named = set(parse_task(task, regions_of(world)).regions())
    if len(named) > MAX_REGIONS:
        yield (
            f"problem.task names more than {MAX_REGIONS} regions. Regions that it only names "
            "together, as (a | b), can be one region with the shapes or states of both."
        )
    if world.target and ("target" not in named or regions_of(world)["target"] != world.target):
        yield 'world.target plays no part in the task. Remove it, or name it, as in "F target".'


def _model_faults(job: Sections) -> Iterator[str]:
    model = job.system.model
    if isinstance(model, SystemObject):
        if job.system.parameters:
            yield "system.parameters do not apply to a System that is already made. Remove them."
    elif isinstance(model, str):
        if model not in BUILT_IN_MODELS and not _names_code(model):
            match = nearest(model, BUILT_IN_MODELS)
            forms = listed(map(shown, [*BUILT_IN_MODELS, "file.py:Class"]))
            yield (
                f"system.model must be {forms}, "
                f"not {shown(model)}." + (f' Did you mean "{match}"?' if match else "")
            )
    elif not (isinstance(model, type) and issubclass(model, SystemObject)):
        yield (
            "system.model must be a name in quotes, or in Python a System or a state-space "
            f"object, not {shown(model)}."
        )
    if job.problem.guarantee == "bound" and job.grid.origin == "cell":
        yield 'problem.guarantee = "bound" needs moves that start at a point. Remove grid.origin.'
    if job.grid.refine is True and job.problem.guarantee not in (None, "simulated"):
        yield (
            f'grid.refine = true does not go with problem.guarantee = "{job.problem.guarantee}": '
            "a refined policy is certified by simulation. Remove one of the two."
        )
    if job.system.terminal_cost:
        yield (
            "system.terminal_cost applies to tables only. Define terminal_cost(x) in the system's "
            "class, or give the linear model a terminal_weight."
        )


def _uncertainty_faults(job: Sections) -> Iterator[str]:
    """The faults of the keys that say how the real system differs from the model."""
    scenarios = job.system.scenarios
    if scenarios and isinstance(job.system.model, SystemObject):
        yield (
            "system.scenarios change the parameters, and a System that is already made has none. "
            "Give its class as system.model, and its arguments as system.parameters."
        )
    if len(scenarios) > MAX_SCENARIOS:
        yield f"system.scenarios has more than {MAX_SCENARIOS} entries. Keep the extreme ones."
    guarantee = job.problem.guarantee
    if guarantee in (None, "simulated"):
        return
    for key, value in (
        ("system.scenarios", scenarios),
        ("simulation.replay", job.simulation.replay),
    ):
        if value:
            yield (
                f'{key} does not go with problem.guarantee = "{guarantee}", which speaks of one '
                "model and its own noise. Remove one of the two."
            )
    if job.system.disturbances and guarantee != "grid":
        yield (
            f'system.disturbances does not go with problem.guarantee = "{guarantee}", which needs '
            "Gaussian noise. Remove one of the two."
        )


def _space_faults(job: Sections) -> Iterator[str]:
    world = job.world
    start = job.problem.start
    cell = job.grid.cell
    if world.bounds is None and world.map is None:
        yield "world.bounds is missing. Add [[low, high], ...] with a pair for each axis, or a map."
    yield from _range_faults("world.bounds", world.bounds or [])
    axes = len(world.bounds) if world.bounds else 2
    space = f"world.{'bounds' if world.bounds else 'map'} has {counted(axes, 'axis', 'axes')}"
    if world.map is not None and axes < 2:
        yield f"{space}, but a map needs x and y. Add an axis, or remove the bounds."
    if isinstance(start, str):
        yield f"problem.start must be a list of numbers, one for each axis, not {shown(start)}."
    if isinstance(start, Distribution):
        yield from _start_box_faults(start, axes, space)
    sizes = {
        "problem.start": axes if isinstance(start, Distribution) else np.size(start),
        "grid.cell": len(cell) if isinstance(cell, list) else axes,
    }
    for key, size in sizes.items():
        if size != axes:
            yield f"{key} has {counted(size, 'number')}, but {space}. Give one for each."
    for key, shapes in places_of(world).items():
        for i, shape in enumerate(shapes):
            place = f"{key}[{i}]"
            if isinstance(shape, str):
                yield (
                    f"{place} must be a shape like {{ box = [[0, 1], [0, 1]] }}, not "
                    f"{shown(shape)}. Only tables have named states."
                )
                continue
            yield from _shape_faults(place, shape, axes, space)
            if key == "world.unsafe" and world.robot_radius and len(shape.box or ()) > 2:
                yield (
                    f"world.robot_radius cannot widen {place}, a box of more than two axes. "
                    "Remove the radius, and widen the shapes yourself."
                )


def _start_box_faults(start: Distribution, axes: int, space: str) -> Iterator[str]:
    if start.states is not None or not start.box:
        yield "problem.start must be a list of numbers, or { box = [[low, high], ...] }."
    elif len(start.box) != axes:
        ranges = counted(len(start.box), "range")
        yield f"problem.start.box has {ranges}, but {space}. Give one for each, as [2, 2] if known."
    else:
        # A range of one point is a known coordinate, so a valid range stands in for it.
        ranges_or_any = [(low, high) if low != high else (0, 1) for low, high in start.box]
        yield from _range_faults("problem.start.box", ranges_or_any)


def _shape_faults(place: str, shape: Shape, axes: int, space: str) -> Iterator[str]:
    if sum(form is not None for form in (shape.box, shape.ball, shape.polygon)) != 1:
        yield f"{place} must have exactly one of box, ball and polygon. Give each its own {{ }}."
    shape_axes = len(shape.box or (shape.ball.center if shape.ball else "xy"))
    if shape_axes > axes:
        yield (
            f"{place} has {shape_axes} axes, but {space}. Remove an axis, or add one to the bounds."
        )
    if shape.steps and shape.steps[0] > shape.steps[1]:
        yield f"{place}.steps is {list(shape.steps)}, which is reversed. Write [first, last]."
    if shape.velocity is not None and len(shape.velocity) not in (shape_axes, axes):
        yield (
            f"{place}.velocity has {counted(len(shape.velocity), 'number')}, but the shape has "
            f"{counted(shape_axes, 'axis', 'axes')}. Give one for each."
        )
    yield from _range_faults(f"{place}.box", shape.box or [], may_be_infinite=True)
    if shape.polygon and np.linalg.matrix_rank(np.diff(np.divide(shape.polygon, 2), axis=0)) < 2:
        yield f"{place}.polygon has no area: its corners lie on one line. Give it some width."


def _range_faults(
    place: str, ranges: Sequence[tuple[float, float]], may_be_infinite: bool = False
) -> Iterator[str]:
    for axis, (low, high) in enumerate(ranges):
        if low < high and (may_be_infinite or high - low < math.inf):
            continue
        faults = {"too wide": low < high, "empty": low == high, "reversed": low > high}
        fault = next((fault for fault, found in faults.items() if found), "not a pair of numbers")
        advice = ""
        if may_be_infinite and low > high:
            advice = " To cross the end of a periodic axis, add the period to high."
        yield (
            f"{place}[{axis}] is [{low:g}, {high:g}], which is {fault}. Each pair is one axis's "
            f"[low, high], with low below high; it is not a corner.{advice}"
        )


def _safe_faults(job: Sections) -> Iterator[str]:
    safe = job.world.safe
    if safe is None:
        return
    if not isinstance(safe, list):
        if not (_names_code(safe) if isinstance(safe, str) else callable(safe)):
            yield f'world.safe must be a list of shapes or "file.py:function", not {shown(safe)}.'
        if collisions_of(job) == "segment":
            yield (
                "world.safe is a function, which can test points but not the segments between "
                'them. Set world.collisions = "point", or describe the safe set with shapes.'
            )
    if job.world.robot_radius:
        yield (
            "world.robot_radius does not apply with world.safe. Remove the radius, and leave "
            "room for the robot in the safe set itself."
        )


def _action_faults(actions: Any) -> Iterator[str]:
    if isinstance(actions, ActionRule):
        if (actions.count is None) == (actions.random is None):
            yield "grid.actions must have exactly one of count and random, like { random = 50 }."
        # Only the first counts are multiplied, as a very long list would make a huge number.
        if (actions.random or math.prod((actions.count or [])[:64])) > MAX_ACTIONS:
            yield f"grid.actions asks for more than {MAX_ACTIONS:,} actions. Ask for fewer."
    elif isinstance(actions, list):
        if not actions:
            yield "grid.actions is empty. List at least one action."
        for i, action in enumerate(actions):
            if len(action) != len(actions[0]):
                yield (
                    f"grid.actions[{i}] has {counted(len(action), 'number')}, but the first action "
                    f"has {len(actions[0])}. Give every action one for each input."
                )


def _names_code(reference: str) -> bool:
    """Whether a text refers to Python code, as "file.py:name" does."""
    return reference.startswith(FROM_PYTHON) or bool(re.fullmatch(r".+\.py:\w+", reference))
