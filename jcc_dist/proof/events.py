"""What may happen to an episode that enters a cell. A partly covered cell has several answers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.automaton import Automaton
from jcc_dist.problem.continuous import geometry
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.system import format_vector
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.proof import boxes, refusals
from jcc_dist.proof.intervals import Interval, truth
from jcc_dist.proof.samples import Samples, samples_in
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
    if world.raster is not None:
        obstacles.append(replace(bare, raster=world.raster))
    lost, may_lose = union(obstacles)
    fences = [union([replace(bare, target=[s]) for s in world.safe])] if world.safe else []
    if world.is_safe is not None:
        fences.append(_where_safe(world.is_safe, box))
    for within, meets in fences:
        lost = lost | ~meets
        may_lose = may_lose | ~within
    targets = world.target if final or world.ends_at_target else ()
    won, may_win = union([replace(bare, target=[shape]) for shape in targets])

    possible = np.empty((3, len(low)), bool)
    possible[FREE] = ~lost & ~won
    possible[TARGET] = ~lost & may_win
    possible[UNSAFE] = may_lose
    return possible


def possible_letters(
    world: World, k: int, automaton: Automaton, box: Sequence[Interval]
) -> list[tuple[int, Array]]:
    """The automaton's letters, by their place, with the boxes in which each may be read."""
    low, high = boxes.corners(box)
    bare = World(world.bounds, world.periodic, k=k)
    found = []
    parts = [[replace(bare, target=[s]) for s in world.regions[r]] for r in automaton.regions]
    covers = [_union(shapes, low, high, exact_at_points=False) for shapes in parts]
    for place, letter in enumerate(automaton.letters.tolist()):
        possible = np.ones(len(low), bool)
        for bit, (whole, meets) in enumerate(covers):
            possible &= meets if letter >> bit & 1 else ~whole
        if possible.any():
            found.append((place, possible))
    return found


def _union(parts: Sequence[World], low: Array, high: Array, exact_at_points: bool) -> Cover:
    """The cover of a union of shapes, each of which comes as a world of its own.

    They are tested one at a time, or a border that lies inside another shape would count. With
    `exact_at_points`, no border cuts a box that is a single point.
    """
    whole, meets = np.zeros((2, len(low)), bool)
    extended = (low < high).any(axis=1) if exact_at_points else True
    for part in parts:
        cut = np.empty(len(low), bool)
        geometry.near_boundaries(part.final_geometry, frozen(low), frozen(high), True, cut)
        cut &= extended
        inside = part.event_at((low + high) / 2, final=True) != FREE
        whole = whole | inside & ~cut
        meets = meets | inside | cut
    return whole, meets


def _where_true(function: Any, box: Sequence[Interval], *others: Array) -> Cover:
    """The set in which a user's condition holds. The answers broadcast as the box's sides do."""
    (answer,) = trace(function, box, *others)
    holds = truth(answer)
    return holds.low == 1, holds.high == 1


def _where_safe(is_safe: Callable[[Array], Array], box: Sequence[Interval]) -> Cover:
    """The set of a `world.safe` function, checked on floats at a point of each box."""
    with refusals.needing_intervals("world.safe", "Describe the safe set with shapes"):
        within, meets = _where_true(getattr(is_safe, "function", is_safe), box)
    for samples in samples_in(box):
        if (row := _first_contradiction(samples, is_safe(samples.x), within, meets)) is not None:
            raise refusals.another_answer(
                "world.safe", f"state {format_vector(samples.x[row], ())}"
            )
    shape = boxes.shape_of(box)
    return np.broadcast_to(within, shape).ravel(), np.broadcast_to(meets, shape).ravel()


def where_allowed(
    problem: ContinuousProblem, box: Sequence[Interval], u: Array, blocks: Iterable[Samples]
) -> Cover:
    """The set in which an action is allowed, checked on floats at the boxes' samples."""
    name = f"{refusals.name_of(problem)}.allowed"
    with refusals.needing_intervals(name, "Rewrite that"):
        within, meets = _where_true(problem.system.allowed, box, u[None])
    for samples in blocks:
        allowed = problem.allowed(samples.x, np.repeat(u[None], len(samples.x), axis=0))
        if (row := _first_contradiction(samples, allowed, within, meets)) is not None:
            raise refusals.another_answer(name, refusals.place(problem, samples.x[row], u))
    return within, meets


def _first_contradiction(samples: Samples, holds: Array, within: Array, meets: Array) -> int | None:
    """The first sample at which a condition on floats, `holds`, contradicts its cover."""
    wrong = np.where(holds, ~samples.of(meets), samples.of(within))
    return int(wrong.argmax()) if wrong.any() else None


def highest_terminal_cost(problem: ContinuousProblem, box: Sequence[Interval]) -> Array:
    """An upper bound on the terminal cost in each box, (boxes,), and infinity where it is unknown.

    It is checked on floats at a point of each box.
    """
    name = f"{refusals.name_of(problem)}.terminal_cost"
    with refusals.needing_intervals(name, 'Rewrite that, set objective = "classic"'):
        (cost,) = trace(problem.system.terminal_cost, box)
    known = cost.low <= cost.high
    for block in samples_in(box, problem.world):
        samples = block.where(block.of(known))
        if not len(samples.x):
            continue
        costs = problem.terminal_cost(samples.x)
        if (row := samples.first_outside(costs, cost, np.abs(costs).max())) is not None:
            raise refusals.another_answer(name, refusals.place(problem, samples.x[row]))
    return np.broadcast_to(np.where(known, cost.high, np.inf), boxes.shape_of(box)).ravel()
