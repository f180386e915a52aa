"""From a job's [world] to a `World`, checked against the system that will move in it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, locate
from jcc_dist.job.schema import Shape, collisions_of, places_of, regions_of
from jcc_dist.messages import counted
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous import maps
from jcc_dist.problem.continuous.build_system import load_reference
from jcc_dist.problem.continuous.builtin import Linear, Unicycle
from jcc_dist.problem.continuous.declarations import check_declarations
from jcc_dist.problem.continuous.raster import Raster
from jcc_dist.problem.continuous.system import System
from jcc_dist.problem.continuous.world import World


def build_world(job: Job, system: System) -> World:
    """The job's world at step 0, with its map read and its safe function loaded."""
    keys = job.world
    raster = None
    if keys.map is None:
        bounds = np.array(keys.bounds)
    else:
        bounds, raster = _read_map(job, keys.map)
    _check_axis_count(system, len(bounds))
    check_declarations(system, len(bounds))
    periodic = np.isin(np.arange(len(bounds)), system.periodic_states)
    if raster is not None and periodic[:2].any():
        raise InputError("world.map lies on axes 0 and 1: take those out of periodic_states.")
    _check_half_infinite_boxes(job, periodic)

    safe: Any = keys.safe  # shapes, a function, the name of one, or None
    if isinstance(safe, str):
        safe, _ = load_reference(job, "world.safe", safe)
    regions = regions_of(keys) if job.problem.goal == "task" else {}
    return World(
        bounds=bounds,
        periodic=periodic,
        target=[] if regions else _shapes(keys.target),
        unsafe=_shapes(keys.unsafe),
        safe=safe if isinstance(safe, list) else (),
        is_safe=_SafeTest(safe) if callable(safe) else None,
        raster=raster,
        robot_radius=keys.robot_radius,
        segments=collisions_of(job) == "segment",
        ends_at_target=job.problem.goal == "reach-avoid",
        regions={name: _shapes(places) for name, places in regions.items()},
    )


def _shapes(places: Iterable[Shape | str]) -> list[Shape]:
    """The places that are shapes. Only a table names its places."""
    return [shape for shape in places if isinstance(shape, Shape)]


def _check_axis_count(system: System, world_axes: int) -> None:
    """Refuse bounds that do not fit a built-in model. No other says how many axes it has."""
    if isinstance(system, Unicycle):
        axes = 2
    elif isinstance(system, Linear):
        axes = len(system.A)
    else:
        return
    if axes != world_axes:
        raise InputError(
            f"the model's state has {counted(axes, 'axis', 'axes')}, but the world has "
            f"{world_axes}. Give world.bounds one pair for each axis."
        )


def _check_half_infinite_boxes(job: Job, periodic: Array) -> None:
    """Refuse a box with one infinite edge on a periodic axis, as it would cover the whole axis."""
    for key, places in places_of(job.world).items():
        for i, shape in enumerate(_shapes(places)):
            for axis, edges in enumerate(shape.box or ()):
                if periodic[axis] and np.isinf(edges).sum() == 1:
                    raise InputError(
                        f"{key}[{i}].box[{axis}] has one infinite edge, but that axis wraps "
                        "round. Give it two finite edges, or [-inf, inf] for the whole axis."
                    )


def _read_map(job: Job, name: str) -> tuple[Array, Raster]:
    """The bounds and the obstacles of a world with a map. All that is off the map is unsafe."""
    file = maps.read_map_file(locate(job, name))
    blocked = maps.widened(maps.blocked_pixels(file), job.world.robot_radius / file.resolution)
    raster = maps.placed(file, blocked)
    extent = raster.extent
    bounds = extent if job.world.bounds is None else np.array(job.world.bounds)
    low, high = bounds[:2].T
    if (low >= extent[:, 1]).any() or (high <= extent[:, 0]).any():
        raise InputError(
            f"world.bounds lie outside the map, which covers {extent.tolist()}. "
            "Move their first two ranges onto it."
        )
    reaches_off_map = raster.yaw or (low < extent[:, 0]).any() or (high > extent[:, 1]).any()
    return bounds, raster.with_rim() if reaches_off_map else raster


@dataclass(frozen=True)
class _SafeTest:
    """The user's safe function, with its answers checked."""

    function: Callable[[Array], Any]

    def __call__(self, x: Array) -> Array:
        if not len(x):
            return np.zeros(0, bool)
        try:
            safe = np.asarray(self.function(np.array(x, float)))
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"world.safe raised {type(error).__name__}: {error}. It gets a batch with one "
                "row for each state."
            ) from error
        # Floats are refused, since a signed distance would read as true nearly everywhere.
        is_boolean = safe.dtype == bool or (safe.dtype.kind in "iu" and np.isin(safe, (0, 1)).all())
        if safe.shape != (len(x),) or not is_boolean:
            raise InputError(
                f"world.safe returned {safe.dtype} of shape {safe.shape}; it must return True or "
                f"False for each state, of shape ({len(x)},), like x[:, 0] > 0."
            )
        return safe.astype(bool)
