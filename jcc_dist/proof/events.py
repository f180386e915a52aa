"""What may happen to an episode that enters a cell. A partly covered cell has several answers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.continuous import geometry
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.proof import boxes
from jcc_dist.proof.intervals import Interval, truth
from jcc_dist.proof.tracing import trace

Cover = tuple[Array, Array]  # for each box: whether a set surely holds all of it, and may meet it


def possible_events(world: World, box: Sequence[Interval], final: bool) -> Array:
    """(3, boxes): whether a point of the box may be FREE, in the TARGET, or UNSAFE.

    As in `World.event_at`, a target that does not end episodes counts only if `final`.
    """
    low, high = boxes.corners(box)
    bare = World(world.bounds, world.periodic, robot_radius=world.robot_radius)

    def union(parts: Sequence[World]) -> Cover:
        whole, meets = np.zeros((2, len(low)), bool)
        for part in parts:  # one at a time, or a border inside another shape would count
            cut = np.empty(len(low), bool)
            geometry.near_boundaries(part.final_geometry, frozen(low), frozen(high), True, cut)
            inside = part.event_at((low + high) / 2, final=True) != FREE
            whole, meets = whole | inside & ~cut, meets | inside | cut
        return whole, meets

    obstacles = [replace(bare, unsafe=[shape]) for shape in world.unsafe]
    obstacles += [replace(bare, raster=world.raster)] if world.raster is not None else []
    lost, may_lose = union(obstacles)
    fences = [union([replace(bare, target=[s]) for s in world.safe])] if world.safe else []
    if world.is_safe is not None:
        function, shape = getattr(world.is_safe, "function", world.is_safe), boxes.shape_of(box)
        within, meets = (np.broadcast_to(a, shape).ravel() for a in where_true(function, box))
        fences.append((within, meets))
    for within, meets in fences:
        lost, may_lose = lost | ~meets, may_lose | ~within
    targets = world.target if final or world.ends_at_target else ()
    won, may_win = union([replace(bare, target=[shape]) for shape in targets])

    possible = np.empty((3, len(low)), bool)
    possible[FREE], possible[TARGET], possible[UNSAFE] = ~lost & ~won, ~lost & may_win, may_lose
    return possible


def where_true(function: Any, box: Sequence[Interval], *others: Array) -> Cover:
    """The set in which a user's condition holds. The answers broadcast as the box's sides do."""
    (answer,) = trace(function, box, *others)
    holds = truth(answer)
    return holds.low == 1, holds.high == 1
