"""What may happen to an episode that enters a cell. A partly covered cell has several answers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.automaton import Automaton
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
    bare = World(world.bounds, world.periodic, robot_radius=world.robot_radius, k=world.k)

    def union(parts: Sequence[World]) -> Cover:
        return _union(parts, low, high, exact_at_points=True)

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


def possible_letters(
    world: World, k: int, automaton: Automaton, box: Sequence[Interval]
) -> list[tuple[int, Array]]:
    """The automaton's letters, by their place, with the boxes in which each may be read."""
    low, high = boxes.corners(box)
    bare, found = World(world.bounds, world.periodic, k=k), []
    parts = [[replace(bare, target=[s]) for s in world.regions[r]] for r in automaton.regions]
    covers = [_union(shapes, low, high, exact_at_points=False) for shapes in parts]
    for place, letter in enumerate(automaton.letters.tolist()):
        possible = np.ones(len(low), bool)
        for bit, (whole, meets) in enumerate(covers):
            possible &= meets if letter >> bit & 1 else ~whole
        found += [(place, possible)] if possible.any() else []
    return found


def _union(parts: Sequence[World], low: Array, high: Array, exact_at_points: bool) -> Cover:
    """One shape at a time, or a border that lies inside another shape would count."""
    whole, meets = np.zeros((2, len(low)), bool)
    extended = (low < high).any(axis=1) if exact_at_points else True
    for part in parts:
        cut = np.empty(len(low), bool)
        geometry.near_boundaries(part.final_geometry, frozen(low), frozen(high), True, cut)
        inside, cut = part.event_at((low + high) / 2, final=True) != FREE, cut & extended
        whole, meets = whole | inside & ~cut, meets | inside | cut
    return whole, meets


def where_true(function: Any, box: Sequence[Interval], *others: Array) -> Cover:
    """The set in which a user's condition holds. The answers broadcast as the box's sides do."""
    (answer,) = trace(function, box, *others)
    holds = truth(answer)
    return holds.low == 1, holds.high == 1
