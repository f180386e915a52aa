"""Whether a job fits its machines by memory_model.py, and what to tell the user if it does not."""

from dataclasses import replace
from typing import NamedTuple

from jcc_dist.engine.memory_model import budget_axis_bytes, memory
from jcc_dist.engine.plan import Plan, Resources, TooLargeError
from jcc_dist.engine.size import Size
from jcc_dist.errors import InputError


class _Shortage(NamedTuple):
    """A node's lack of memory. Both numbers are bytes."""

    needed: float
    available: float


def fits(size: Size, resources: Resources, plan: Plan) -> bool:
    """Whether every node has the memory for its part of a plan."""
    return _shortage(size, resources, plan) is None


def too_large(size: Size, resources: Resources, plan: Plan, nodes: int | None) -> TooLargeError:
    """The error for a plan that does not fit, where so many `nodes` would hold the job."""
    shortage = _shortage(size, resources, plan)
    assert shortage is not None
    scale = f"solve it on {nodes:,} such nodes with --ray" if nodes else "use larger nodes"
    return TooLargeError(
        f"The job needs about {_gibibytes(shortage.needed)} of memory on a node that has "
        f"{_gibibytes(shortage.available)}, {_cause(size, plan, resources.actors)}; or {scale}.",
        nodes,
    )


def check_budgets_fit(columns: float, column_bytes: float, resources: Resources) -> None:
    """Refuse a budget axis that all nodes together could not hold."""
    needed = budget_axis_bytes(columns, column_bytes)
    available = sum(resources.memory)
    if needed > available:
        raise InputError(
            f"The budget axis has {columns:,.0f} cost steps, whose values need "
            f"{_gibibytes(needed)} of memory; there is {_gibibytes(available)}. Set a larger "
            "grid.cost_step, use fewer states, or solve on more nodes with --ray."
        )


def _shortage(size: Size, resources: Resources, plan: Plan) -> _Shortage | None:
    """The shortage on one of the workers' nodes, or else on the driver's."""
    peak = memory(size, plan, resources.actors)
    for workers, available in zip(_spread(plan, resources), resources.memory, strict=True):
        if peak.worker * workers > available:
            return _Shortage(peak.worker * workers, available)
    if peak.driver > resources.driver_memory:
        return _Shortage(peak.driver, resources.driver_memory)
    return None


def _spread(plan: Plan, resources: Resources) -> list[int]:
    """The most workers on each node, if they are dealt out in turn to the nodes that have room."""
    room = [cores // plan.threads for cores in resources.cores]
    if sum(room) < plan.workers:  # they share cores
        total = sum(resources.cores)
        return [-(-plan.workers * cores // total) for cores in resources.cores]
    turns = -(-plan.workers // len(room))
    while sum(min(turns, each) for each in room) < plan.workers:
        turns += 1
    return [min(turns, each) for each in room]


def _cause(size: Size, plan: Plan, actors: bool) -> str:
    """The part of a message that says what takes most of the memory, and how to fix that."""

    def halves_memory(smaller: Size) -> bool:
        return max(memory(smaller, plan, actors)) < max(memory(size, plan, actors)) / 2

    states = f"{size.space.states:,} states"
    if halves_memory(replace(size, episodes=0)):
        return f"mostly for {size.episodes:,} episodes. Use fewer simulation.episodes"
    if size.budgeted and halves_memory(replace(size, columns=1)):
        keys = "grid.cost_step" if size.exact else "grid.cost_step or grid.cell"
        return f"mostly for {size.columns:,} budgets of {states}. Use a larger {keys}"
    fix = "a smaller table" if size.exact else "a larger grid.cell, or fewer actions or samples"
    return f"mostly for the transitions and values of {states}. Use {fix}"


def _gibibytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB"
