"""A layout and its kernel, put together as a finite model."""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.actions import allowed_actions
from jcc_dist.abstraction.choices import check_cost_step, common_step, make_choices
from jcc_dist.abstraction.kernels.builder import KernelPart
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.model import Model
from jcc_dist.errors import InputError
from jcc_dist.numeric import Array, frozen
from jcc_dist.problem.specification import TARGET, UNSAFE

STEPS_IN_LARGEST_COST = 32  # the default cost step, unless a coarser one is exact


class StageCosts(NamedTuple):
    """The allowed pairs of state and action and their costs, checked before the kernel is built."""

    allowed: Array  # (sources, actions)
    costs: list[Array]  # for each step, (allowed pairs,); equal steps share one array
    step: float


def stage_costs_of(layout: Layout) -> StageCosts:
    problem, sources = layout.problem, layout.sources
    cells = sources % layout.grid.cells
    allowed = allowed_actions(problem, layout.grid, layout.cells, cells, layout.actions)
    source, action = np.nonzero(allowed)
    x, u = layout.points(sources)[source], layout.actions[action]
    costs: list[Array] = []
    for k in range(problem.spec.horizon):
        cost = problem.cost(x, u, k) if len(x) else np.empty(0)
        costs.append(costs[-1] if costs and np.array_equal(cost, costs[-1]) else cost)
    distinct = np.concatenate([np.unique(c) for c in {id(c): c for c in costs}.values()])
    step = layout.settings.cost_step or _default_step(distinct)
    if problem.spec.objective == "safe-optimal" and layout.settings.cost_step_stated:
        check_cost_step(distinct, step, layout.states, problem.spec.horizon)
    return StageCosts(allowed, costs, step)


def _default_step(costs: Array) -> float:
    paid = costs[costs > 0]
    if not len(paid):
        return 1.0
    fine = float(min(paid.max() / STEPS_IN_LARGEST_COST, np.median(paid) / 4))
    exact = common_step(paid) or 0.0
    return exact if exact >= fine / 2 else fine


def grid_model(layout: Layout, stage_costs: StageCosts, built: KernelPart) -> Model:
    problem, cells, n = layout.problem, layout.cells, layout.grid.cells
    source, action = np.nonzero(stage_costs.allowed)
    state, stencil = layout.sources[source], built.stencil[stage_costs.allowed.ravel()]
    costs = stage_costs.costs

    goal, terminal = np.zeros(layout.states), np.zeros(layout.states)
    if not problem.world.ends_at_target:
        in_target = cells.target / np.maximum(1 - cells.unsafe, 1e-9)
        goal[:n] = cells.live * (in_target if problem.world.target else 1)
    arrived = layout.first_state("arrived")
    goal[arrived : arrived + n * bool(arrived)] = 1
    paying = np.r_[layout.sources, arrived + np.arange(n * bool(arrived))]
    if len(paying):
        terminal[paying] = problem.terminal_cost(layout.points(paying))

    start = int(layout.grid.locate(problem.start[None])[0])
    event = problem.event_at(problem.start[None])[0]
    if event == UNSAFE and layout.first_state("failed"):
        start += layout.first_state("failed")
    elif event in (TARGET, UNSAFE):  # the episode is over before it begins
        goal[start] = event == TARGET
        terminal[start] = problem.terminal_cost(problem.start[None])[0] if event == TARGET else 0
        others = state != start
        kept = {id(cost): cost[others] for cost in costs}
        state, action, stencil = state[others], action[others], stencil[others]
        costs = [kept[id(cost)] for cost in costs]

    statuses = (len(layout.statuses),) if len(layout.statuses) > 1 else ()
    model = Model(
        built.kernel,
        make_choices(layout.states, state, action, stencil, costs, stage_costs.step),
        frozen(goal),
        frozen(terminal),
        start,
        stage_costs.step,
        (*statuses, *layout.grid.shape.tolist()),
        len(layout.actions),
    )
    _check_no_dead_end(model, layout, layout.sources[~stage_costs.allowed.any(axis=1)])
    return model


def _check_no_dead_end(model: Model, layout: Layout, stuck: Array) -> None:
    choices, kernel = model.choices[0], model.kernel
    seen, frontier = np.zeros(model.states, bool), [model.start]
    for k in range(model.horizon if len(stuck) else 0):
        if len(met := np.intersect1d(frontier, stuck)):
            raise InputError(
                f"{type(layout.problem.system).__name__}.allowed forbids every action in state "
                f"{layout.points(met)[0].round(6).tolist()}, which can be reached at step {k}. "
                "Allow an action there, add one to grid.actions, or make the state unsafe."
            )
        seen[frontier] = True
        reached = np.zeros(model.states, bool)
        for s in frontier:
            for stencil in choices.stencil[choices.first[s] : choices.first[s + 1]]:
                offsets = kernel.offset[kernel.first[stencil] : kernel.first[stencil + 1]]
                reached[offsets.astype(int) + s] = True
        frontier = np.flatnonzero(reached & ~seen).tolist()
