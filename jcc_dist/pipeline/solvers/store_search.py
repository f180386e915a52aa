"""A finished search on λ, as the arrays, tables and figures of its run."""

from functools import partial

import numpy as np

from jcc_dist.abstraction.layout import Layout
from jcc_dist.engine.solver import column_name
from jcc_dist.guarantees.evidence import Proved, Solution
from jcc_dist.job.job import alpha_of
from jcc_dist.pipeline.session import Session
from jcc_dist.pipeline.store import Drawing, store_episodes, store_figures
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.names import SOLUTIONS
from jcc_dist.runs.writing import write_controller, write_table
from jcc_dist.search.members import Members, branches_of, members_of, policy_of
from jcc_dist.search.policy_set import PolicySet


def store_search(
    session: Session, policies: PolicySet, solution: Solution, proved: Proved | None
) -> None:
    """Store all of the run but its summary."""
    folder = session.folder
    answer, episodes, _ = solution
    members = members_of(answer.mixture)
    _store_branches(session, members)
    if proved:
        _store_proof(session, proved)
    write_controller(folder, session.state_index | policy_of(members).mixture)
    write_table(folder, "history.parquet", policies.rounds)
    slabs = [
        {"branch": branch.number, **report._asdict()}
        for branch in session.solver.branches
        for report in branch.reports
    ]
    write_table(folder, "slabs.parquet", slabs)
    store_episodes(folder, session.job.name, session.prepared.problem, episodes, answer.lam)
    store_figures(folder, search_figures(session, policies, solution, proved))


def search_figures(
    session: Session, policies: PolicySet, solution: Solution, proved: Proved | None
) -> dict[str, Drawing]:
    """The maps of the main member's value and policy, and the course of the search."""
    from jcc_dist.report import convergence, maps

    answer, episodes, _ = solution
    members = members_of(answer.mixture)
    main_branch = branches_of(members)[0]
    shown = [each.candidate for each in members if each.candidate.branch is main_branch][-1]
    source = session.prepared.source
    baseline = policies.baseline
    columns = np.full(session.model.horizon, shown.column)
    if main_branch.budgeted:  # a step that costs nothing is charged what it could have earned
        charged = np.cumsum(np.r_[0, -session.model.baseline.stages[:-1]])
        columns = (columns - charged // main_branch.sweep.stride).clip(0)
    view = maps.View(source, main_branch.arrays, columns, shown.lam + baseline, bool(proved))
    on_grid = [(each.lam + baseline, policies.point(each).accepted) for each in policies.points]
    simulated = [(each.lam + baseline, rate) for each, rate in policies.simulated.items()]
    by_proof = [(lam + baseline, rate) for lam, rate in proved.tried] if proved else []
    alpha = alpha_of(session.job)
    return {
        "maps": partial(maps.draw, view, episodes),
        "search": partial(
            convergence.draw, policies.rounds, on_grid, simulated, alpha, answer.lam, by_proof
        ),
    }


def _store_branches(session: Session, members: Members) -> None:
    """Copy the members' branches out of the folder of work, and label their axes."""
    folder = session.folder
    prepared = session.prepared
    axes = {"step": np.arange(session.model.horizon), **prepared.axes()}
    for name in SOLUTIONS:
        folder.remove(name)  # an earlier attempt may have been interrupted here
    for branch, name in zip(branches_of(members), SOLUTIONS, strict=False):
        branch.arrays.folder.copy_to(folder / name)
        labels = axes | {column_name(branch.sweep): branch.sweep.axis}
        coordinates = {axis: ((axis,), values) for axis, values in labels.items()}
        BranchArrays(folder / name).label(coordinates | prepared.actions(), prepared.long_names())


def _store_proof(session: Session, proved: Proved) -> None:
    """Store and draw the proved safety from each cell."""
    from jcc_dist.report import proof

    layout = session.prepared.source
    assert isinstance(layout, Layout)
    bounds = proved.cells.reshape(layout.grid.shape)
    axes = tuple(session.prepared.axes())[-bounds.ndim :]
    BranchArrays(session.folder / SOLUTIONS[0]).label({"safety_low": (axes, bounds)})
    drawing = partial(proof.draw, layout, bounds, alpha_of(session.job))
    store_figures(session.folder, {"proof": drawing})
