"""Runs the proof on the workers' tiles: of a stored branch, or of the safest policy it can find.

The results bound probabilities on the real system, not on the finite model. proof/ has the
mathematics, and docs/theorem.md says why it holds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jcc_dist.dp.backward import at_step_zero
from jcc_dist.dp.evaluate import tolerance
from jcc_dist.dp.slab import Slabs, SolvedStep
from jcc_dist.dp.sweep import Sweep
from jcc_dist.engine import memory_model
from jcc_dist.engine.cuts import Cuts, even_edges
from jcc_dist.engine.estimate import check_budgets_fit
from jcc_dist.engine.solver import Branch, BranchSolver
from jcc_dist.engine.storing import SolvedSteps, store_steps
from jcc_dist.engine.worker import Participant, Report, Worker
from jcc_dist.numeric import Array
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.proof.intervals import EPS
from jcc_dist.proof.reading import Field
from jcc_dist.proof.setting import Setting
from jcc_dist.proof.start import start_on_rims, start_rounding
from jcc_dist.proof.step import Step
from jcc_dist.proof.tile import ProofTile, Question
from jcc_dist.runs.arrays import BranchArrays

SAFETY = Question(np.array([np.inf]), upper=False)


class Bounds(NamedTuple):
    """Proved bounds on a probability, for some columns of a branch and with nothing spent yet."""

    start: Array  # (columns,) from the job's start
    cells: Array  # (cells, columns) from anywhere in each cell; empty unless asked for


class _FollowedPolicy(NamedTuple):
    """The policy that a pass follows."""

    arrays: BranchArrays
    columns: Array  # of the arrays, one for each of the pass's
    slabs: Slabs  # of the pass's columns
    stride: int  # the cost steps between two of them, or 0 if they are no budgets


@dataclass(frozen=True)
class Prover:
    """Proves bounds for the branches of a solver, on its workers."""

    solver: BranchSolver
    setting: Setting
    controller: LookupPolicy  # the one that will be delivered, without its tables of actions

    def safest(self) -> Bounds:
        """Make the solver's first branch the policy whose lower bound on safety is highest."""
        workers = self.solver.workers
        sweep = Sweep.safest()

        def attempt() -> tuple[BranchArrays, list[tuple[Bounds, Report]]]:
            arrays = self.solver.new_arrays(0, sweep)
            work = partial(_prove_safest, self.setting, self.controller, arrays)
            return arrays, workers.run_once(work, "Proving the safest policy")

        arrays, tiles = workers.with_retries(attempt)
        self.solver.branches[:] = [Branch(0, sweep, arrays, [report for _, report in tiles])]
        return self._joined([bounds for bounds, _ in tiles], upper=False)

    def accepted(self, branch: Branch) -> Array:
        """For each of the branch's columns, a lower bound on its policy's acceptance."""
        sweep = branch.sweep
        model = self.solver.model
        column_bytes = memory_model.proof_column_bytes(model.states, self.setting.points)
        check_budgets_fit(sweep.width, column_bytes, self.solver.workers.engine.resources())

        limits = np.full(sweep.width, np.inf)
        if branch.budgeted:
            # The limit is a tolerance below λ, and the controller's counter is a rounded sum.
            top = abs(sweep.axis).max() - model.baseline.cost
            limits = sweep.axis - 2 * tolerance(model, top) - 4 * (model.horizon + 1) * EPS * top
        bounds = np.zeros(sweep.width)
        bounds[sweep.first :] = self._prove(branch, range(sweep.first, sweep.width), limits).start
        return bounds

    def safety(self, branch: Branch, columns: Sequence[int], upper: bool) -> Bounds:
        """Upper or lower bounds on the safety of some columns. Lower ones come with the cells'."""
        limits = np.full(branch.sweep.width, np.inf)
        return self._prove(branch, columns, limits, upper=upper, with_cells=not upper)

    def _prove(
        self,
        branch: Branch,
        columns: Sequence[int],
        limits: Array,
        upper: bool = False,
        with_cells: bool = False,
    ) -> Bounds:
        """Bound the probability of a safe episode whose terminal cost is within its column's limit.

        `limits` has an entry for every column of the branch, and the result for each of `columns`.
        """
        model = self.solver.model
        workers = self.solver.workers
        if branch.budgeted:  # an episode goes down the columns as it spends
            read = np.arange(max(columns) + 1)
            asked = np.array(columns)
            lowest = replace(branch.sweep, first=min(columns)).lowest(model)
            halos = branch.sweep.halos(model)
        else:
            read = np.array(columns)
            asked = np.arange(len(columns))
            lowest = np.zeros(model.horizon + 1, np.int64)
            halos = lowest[1:]
        steps_of_column = np.searchsorted(lowest[::-1], np.arange(len(read)), side="right")
        question = Question(limits[read], upper, model.baseline.end_charges)

        def attempt() -> list[Bounds]:
            count = max(workers.plan.slabs, workers.parallel_copies)
            edges, _ = even_edges(steps_of_column + 1e-9, count, alignment=1)
            slabs = Slabs(tuple(edges), lowest, halos)
            stride = branch.sweep.stride if branch.budgeted else 0
            work = partial(
                _prove_policy,
                setting=self.setting,
                controller=self.controller,
                question=question,
                policy=_FollowedPolicy(branch.arrays, read, slabs, stride),
                asked=np.unique(asked),
                with_cells=with_cells,
            )
            group = workers.group(slabs=slabs.count)
            (results,) = workers.run([(group, work)], "Proving")
            in_order = np.searchsorted(np.unique(asked), asked)
            tiles = [results[tile :: group.tiles] for tile in range(group.tiles)]
            return [_side_by_side(slabs_of_tile, in_order) for slabs_of_tile in tiles]

        return self._joined(workers.with_retries(attempt), upper)

    def _joined(self, tiles: Sequence[Bounds], upper: bool) -> Bounds:
        """Add up the tiles' bounds, in which `start` still has a term for each row."""
        problem = self.setting.problem
        grid = self.setting.lattice.grid
        terms = np.concatenate([tile.start for tile in tiles])
        start = np.array([math.fsum(column) for column in terms.T])
        if problem.start_box is not None:
            start += start_on_rims(problem, grid) * upper
            start += start_rounding(problem, grid) * (1 if upper else -1)
        return Bounds(start.clip(0, 1), np.concatenate([tile.cells for tile in tiles]))


def _prove_safest(
    setting: Setting, controller: LookupPolicy, arrays: BranchArrays, member: Participant
) -> tuple[Bounds, Report]:
    """One tile's pass that chooses the safest actions, and stores them with their bounds."""
    tile = member.worker.tile
    proof = _proof_tile(setting, controller, member.worker)
    policy = _SafestChoice(member.worker)
    whole = Cuts.of(member.worker.presolved.model, Sweep.safest())
    latest = np.empty(0)

    def solved_steps() -> Iterator[SolvedSteps]:
        nonlocal latest
        for steps, latest in proof.backward(SAFETY, policy, member, whole, slab=0):
            value = np.where(tile.idle, tile.goal, 0.0)
            acting = np.flatnonzero(~tile.idle[: latest.size])
            value[acting] = latest.ravel()[acting]
            yield steps, SolvedStep(value[:, None], policy.actions[:, None])

    store_steps(arrays, proof.rows, first_column=0, results=solved_steps())
    bounds = Bounds(proof.from_start(SAFETY, latest), proof.from_cells(SAFETY, latest))
    return bounds, member.report()


def _prove_policy(
    member: Participant,
    setting: Setting,
    controller: LookupPolicy,
    question: Question,
    policy: _FollowedPolicy,
    asked: Array,
    with_cells: bool,
) -> Bounds | None:
    """One worker's pass that follows a policy. It returns those `asked` columns that it has."""
    proof = _proof_tile(setting, controller, member.worker)
    slab = member.place.slab
    actions = _StoredActions(proof, policy, slab)
    bounds = at_step_zero(proof.backward(question, actions, member, policy.slabs, slab))
    own = policy.slabs.has(0)[slab]
    asked = asked[(own.start <= asked) & (asked < own.stop)]
    if not len(asked):
        return None
    bounds = bounds[..., asked - own.start]
    limits, upper = question.at(0)
    question = Question(limits[asked], upper)
    cells = proof.from_cells(question, bounds) if with_cells else np.zeros((0, len(asked)))
    return Bounds(proof.from_start(question, bounds), cells)


def _side_by_side(slabs: Sequence[Bounds | None], columns: Array) -> Bounds:
    """Some columns of one tile's bounds, from those of its slabs."""
    start, cells = zip(*filter(None, slabs), strict=True)
    return Bounds(np.hstack(start)[:, columns], np.hstack(cells)[:, columns])


def _proof_tile(setting: Setting, controller: LookupPolicy, worker: Worker) -> ProofTile:
    """The worker's ProofTile, which is made once for each tile that the worker builds."""
    if worker.proof is None:
        worker.proof = ProofTile(setting, controller, worker.tile.rows, worker.threads.share)
    proof: ProofTile = worker.proof
    return proof


class _SafestChoice:
    """The policy that takes the action with the highest bound, and keeps a step's in `actions`.

    Where nothing can be proved, and once an episode has failed, it takes the grid's safest action.
    """

    def __init__(self, worker: Worker) -> None:
        self.actions = np.empty(0)
        self._presolved = worker.presolved
        self._tile = worker.tile
        self._last_costs: dict[tuple[int, int], Array] = {}

    def bound(self, k: int, status: int, step: Step, field: Field) -> Array:
        if status == 0:  # a new step begins
            dtype = self._presolved.model.policy_dtype
            self.actions = self._presolved.safest_at(k).action.astype(dtype)
            self.actions[self._tile.idle] = np.iinfo(dtype).max
        states = _states(status, step)
        best = step.choose(field, self._costs(k, status, states))
        chosen = np.where(self._tile.idle[states], -1, best)[:, None]
        bounds = step.follow(field, chosen, np.zeros_like(chosen))
        np.copyto(self.actions[states], chosen[:, 0], casting="unsafe", where=bounds[:, 0] > 0)
        return bounds

    def _costs(self, k: int, status: int, states: slice) -> Array:
        """The stage costs, (states or 1, actions). The last ones are kept, as most steps agree."""
        which = int(self._tile.schedule[k])
        if (which, status) not in self._last_costs:
            costs = self._tile.transitions[which].costs(states, self._presolved.model.actions)
            self._last_costs = {(which, status): costs}
        return self._last_costs[which, status]


class _StoredActions:
    """One slab's `ProofPolicy` for stored actions, with what the controller itself charges."""

    def __init__(self, proof: ProofTile, policy: _FollowedPolicy, slab: int) -> None:
        self._proof = proof
        self._policy = policy
        self._slab = slab
        self._stored = policy.arrays.tile_actions(proof.rows)

    def bound(self, k: int, status: int, step: Step, field: Field) -> Array:
        proof = self._proof
        _, columns, slabs, stride = self._policy
        own = slabs.has(k)[self._slab]
        stored = self._stored.at(k, columns[own.start : own.stop])
        action = stored[_states(status, step)].astype(np.int32)
        if not stride:
            return step.follow(field, action, np.zeros_like(action))
        # Where the episode is over, the stored action is no real one, and its charge is not used.
        taken = action.clip(0, len(proof.setting.actions) - 1)
        shift = proof.controller.charge_in_steps(k, proof.states(status)[:, None], taken) // stride
        read = slabs.reads(k, self._slab)
        # A column below the field would be read as its first, which is right only for column 0.
        assert read.start == 0 or (shift[action == taken] <= slabs.halos[k]).all()
        return step.follow(field, action, shift - (own.start - read.start))


def _states(status: int, step: Step) -> slice:
    """The tile's states that have one status."""
    return slice(status * step.cells, (status + 1) * step.cells)
