"""The transitions of one tile of a grid, for every step, with each part computed only once.

A step's transitions have four parts: its dynamics, the shapes that its moves can meet, the table
that says which status each outcome leads to, and its costs. Steps that agree in a part share it.
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.choices import make_choices
from jcc_dist.abstraction.costs import Pairs, stage_costs
from jcc_dist.abstraction.kernels.builder import KernelPart
from jcc_dist.abstraction.kernels.lattice import Lattice
from jcc_dist.abstraction.kernels.product import product
from jcc_dist.abstraction.kernels.separable import SeparableTransitions, separable_parts
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Built, Transitions
from jcc_dist.abstraction.stored import StoredTransitions
from jcc_dist.abstraction.timeline import by_dynamics
from jcc_dist.numeric import Array, alike_in, frozen
from jcc_dist.problem.continuous.timing import by_scenery
from jcc_dist.threads import Threads


class TileSources(NamedTuple):
    """The states of a tile in which moves begin. Its *sources* are the cells where any may act."""

    rows: range
    acting: Array  # (statuses, the tile's cells) whether the state takes an action
    places: Array  # (sources,) the index of each among the tile's cells
    cells: Array  # (sources,) and among the grid's
    pairs: Pairs  # the sources' points, and their allowed actions


class DistinctStep(NamedTuple):
    """A step that differs from all before it. Equal numbers in a field mean equal parts."""

    k: int
    dynamics: int  # the first step with the same dynamics
    moves: int  # the first with the same dynamics and the same shapes
    leads: int  # the first at which the outcomes lead to the same statuses
    cost: Array  # (sources or 1, actions)


def distinct_steps(
    layout: Layout, pairs: Pairs, threads: Threads
) -> tuple[list[DistinctStep], Array]:
    """The steps that differ for these pairs, and which of them each step of the horizon equals."""
    cost_tables, cost_schedule = stage_costs(layout.problem, pairs, threads)
    dynamics = by_dynamics(layout, pairs, threads)
    moves = alike_in(dynamics, by_scenery(layout.problem))
    leads = layout.statuses.schedule
    first_alike = alike_in(moves, leads, cost_schedule)
    firsts = np.unique(first_alike)
    steps = [
        DistinctStep(
            k=k,
            dynamics=dynamics[k],
            moves=moves[k],
            leads=leads[k],
            cost=cost_tables[cost_schedule[k]],
        )
        for k in firsts.tolist()
    ]
    return steps, np.searchsorted(firsts, first_alike)


def separable_transitions(
    layout: Layout,
    sources: TileSources,
    steps: list[DistinctStep],
    *,
    lattice: Lattice,
    cost_step: float,
    threads: Threads,
) -> list[Transitions]:
    """The transitions of each of `steps`, with no stored matrix."""
    cell = frozen(sources.cells, np.int32)
    acting = frozen(sources.acting[:, sources.places])
    place = frozen(sources.places, np.int32)
    by_step: dict[int, Transitions] = {}
    for dynamics, same_dynamics in _grouped(steps, "dynamics"):
        means, bands, window = separable_parts(layout.at(dynamics), lattice, sources.pairs, threads)
        for moves, same_moves in _grouped(same_dynamics, "moves"):
            if moves != dynamics:
                window = window.at(layout.at(moves))
            for step in same_moves:
                leads = frozen(layout.statuses.leads(step.k + 1), np.int64)
                by_step[step.k] = SeparableTransitions(
                    rows=sources.rows,
                    cell=cell,
                    acting=acting,
                    place=place,
                    means=means,
                    bands=bands,
                    window=window._replace(leads=leads),
                    cost=frozen(step.cost),
                    cost_step=cost_step,
                    cells=layout.grid.cells,
                )
    return [by_step[step.k] for step in steps]


def stored_transitions(
    layout: Layout,
    sources: TileSources,
    steps: list[DistinctStep],
    *,
    kernel_at: Callable[[int, Built], KernelPart],
    cost_step: float,
    threads: Threads,
    built: Built,
) -> list[Transitions]:
    """The transitions of each of `steps`, from the sources' stencils that `kernel_at` gives."""
    states = frozen(layout.space.states_of(sources.rows))
    pairs = _list_pairs(sources)
    has_statuses = layout.problem.task or len(layout.statuses) > 1
    groups = _grouped(steps, "moves")
    by_step: dict[int, Transitions] = {}
    for done, (moves, same_moves) in enumerate(groups):
        report = partial(report_progress, built, done, len(groups))
        cell_kernel, cell_stencil = kernel_at(moves, report)
        cell_stencil = cell_stencil[pairs.source * len(layout.actions) + pairs.action]
        for first, same_leads in _grouped(same_moves, "leads"):
            kernel = cell_kernel
            stencil = cell_stencil
            if has_statuses:
                leads = layout.statuses.leads(first + 1)
                kernel, numbers = product(kernel, leads, pairs.statuses, layout.grid.cells, threads)
                stencil = numbers[pairs.status, cell_stencil]
            # A table of costs has a row for each source, or one for all.
            costs = [step.cost[pairs.source % len(step.cost), pairs.action] for step in same_leads]
            all_choices = make_choices(
                states=len(states),
                state=pairs.state,
                action=pairs.action,
                stencil=stencil,
                costs=costs,
                step=cost_step,
            )
            for step, choices in zip(same_leads, all_choices, strict=True):
                by_step[step.k] = StoredTransitions(states, kernel, choices)
    return [by_step[step.k] for step in steps]


class _PairList(NamedTuple):
    """A tile's allowed pairs of a state and an action, sorted by state and then by action."""

    statuses: Array  # the distinct statuses that act
    state: Array  # (pairs,) as it is numbered in the tile
    status: Array  # (pairs,) an index into `statuses`
    source: Array  # (pairs,) an index into the tile's sources
    action: Array  # (pairs,)


def _list_pairs(sources: TileSources) -> _PairList:
    state = np.flatnonzero(sources.acting)
    status, place = np.divmod(state, sources.acting.shape[1])
    statuses, status_index = np.unique(status, return_inverse=True)
    source = np.searchsorted(sources.places, place)
    owner, action = np.nonzero(sources.pairs.allowed[source])
    return _PairList(
        statuses=statuses,
        state=state[owner],
        status=status_index.astype(np.int16)[owner],
        source=source[owner],
        action=action,
    )


def _grouped(steps: list[DistinctStep], field: str) -> list[tuple[int, list[DistinctStep]]]:
    """Each value of a field, ascending, with the steps that have it."""
    key = attrgetter(field)
    return [(int(value), list(group)) for value, group in groupby(sorted(steps, key=key), key)]


def report_progress(built: Built, done: int, kernels: int, share: float) -> None:
    """Report that a share of one kernel is built, after `done` of all the `kernels`."""
    built((done + share) / kernels)
