"""The policies that have been solved for one model and objective, and what is known of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jcc_dist.abstraction.model import Model
from jcc_dist.dp.evaluate import tolerance
from jcc_dist.dp.sweep import SLACK, Sweep
from jcc_dist.engine.plan import BREADTH
from jcc_dist.engine.solver import Branch, BranchSolver
from jcc_dist.numeric import Array
from jcc_dist.objectives import Objective
from jcc_dist.objectives.evaluation import Acceptance, Evaluation
from jcc_dist.search.members import Component
from jcc_dist.search.mixture import Answer, Candidate, Mixture, Point, best_mixture

# The values of λ in one sweep without a budget. So many take hardly longer than one does.
LAMBDAS_PER_SWEEP = 12
START_BLOCK = 1024  # states of the start whose values are read at a time

# Is told of each round of the search: its row of the history, and the branches that it solved.
Observer = Callable[[dict[str, Any], Sequence[Branch]], None]


def likely_top(model: Model, alpha: float, highest: float, budget: float) -> float:
    """A λ whose policy usually accepts α, from the safest policy's probability and mean cost.

    These are `highest` and `budget`. That cost and the result are counted from the baseline.
    """
    margin = 0.4 if alpha < 0.8 * highest else 1.0
    # Where earnings and costs cancel, the true cost says little of how much episodes differ.
    size = max(abs(budget + model.baseline.cost), budget / 4)
    return min(budget + margin * size, model.largest_budget) + model.cost_step


def values_at_start(branch: Branch, model: Model) -> Array:
    """W₀(start, b) for each budget b with which an episode of this branch can start.

    No sum goes through BLAS, whose order would depend on its threads.
    """
    sweep = branch.sweep
    start = model.start
    columns = np.arange(sweep.first, sweep.width)
    won_at_once = sweep.objective.reward(sweep.axis[columns], safe=1.0, cost=-model.baseline.cost)
    total = start.won * won_at_once
    values = branch.arrays.lazy_values[0]
    for first in range(0, len(start.states), START_BLOCK):  # a start may cover the whole grid
        block = slice(first, first + START_BLOCK)
        total += (start.weights[block, None] * values[start.states[block, None], columns]).sum(0)
    return np.asarray(total)


class PolicySet:
    """Solves and evaluates policies for a search, and keeps them in the order of their λ.

    The constructor solves the safest policy, whose cost sets the scale of λ. `safest_ties` says
    whether equally good actions are decided by safety, or else by cost. The first sweep holds no
    budget above `highest_budget`. Under a budget, `breadth` values of λ are solved in each later
    round. Every λ and value is counted from `baseline`, except in an `Answer`.
    """

    def __init__(
        self,
        solver: BranchSolver,
        objective: Objective,
        safest_ties: bool,
        highest_budget: float = math.inf,
        breadth: int = BREADTH,
    ) -> None:
        self.solver = solver
        self.model = solver.model
        self.objective = objective
        self.safest_ties = safest_ties
        self.highest_budget = highest_budget
        self.breadth = breadth if objective.budgeted else LAMBDAS_PER_SWEEP
        self.tolerance = 1e-9 if self.model.exact else 1e-4  # of the gap, relative to the value
        self.candidates: list[Candidate] = []  # ascending in λ, without the safest policy
        self.points: dict[Candidate, list[Point]] = {}  # of those that are evaluated
        self.simulated: dict[Candidate, float] = {}  # their acceptance, in the order tried
        self.rounds: list[dict[str, Any]] = []  # the rows of the history
        self.observer: Observer | None = None
        self._reported = 0  # branches that the observer has been told of

        if not solver.branches:  # a proof brings a safest policy of its own
            solver.solve([Sweep.safest()], "Finding the safest policy")
        self.safest = Candidate(solver.branches[0], column=0)
        statistics = Mixture.of(self.point(self.safest)).statistics()
        self.highest: float = statistics["safety"] or 0.0  # that any policy has on the grid
        self.baseline = self.model.baseline.cost if objective.budgeted else 0.0
        cost = statistics["cost_safe"] or 0.0
        self.scale = abs(cost - self.baseline)
        if self.scale <= -SLACK * self.baseline:  # the safest policy is as cheap as any can be
            self.scale = self.model.largest_cost

        # Too small a value to matter, yet above the rounding of a sweep: float32 under a budget.
        share = 1e-11 if self.model.exact else 1e-6 if objective.budgeted else 1e-9
        self._tie_break = share * self.scale
        self.bonus = self._tie_break if safest_ties else 0.0

    def first_top(self, alpha: float) -> float:
        """The highest λ that the first sweep should hold for this α."""
        return min(likely_top(self.model, alpha, self.highest, self.scale), self.highest_budget)

    def sweep(self, top: float) -> None:
        """Solve the first sweep: every budget up to `top`, or without budgets a wide range of λ."""
        if not self.objective.budgeted:
            self.branch(np.r_[0, self.scale * np.geomspace(0.25, 32, LAMBDAS_PER_SWEEP - 1)])
            return
        self.solver.check_fits(top, self._dtype(top))
        lattice = Sweep.lattice(self.objective, self.model, top, self.bonus, self._dtype(top))
        self._solve([lattice], "Sweeping all λ")

    def branch(self, lambdas: Iterable[float]) -> list[Candidate]:
        """Solve these values of λ side by side, and return their policies."""
        lambdas = sorted(set(lambdas))
        if self.objective.budgeted:
            top = min(lambdas[-1], self.model.largest_budget) / self.model.stride
            self.solver.check_fits(top, self._dtype(lambdas[-1]))
            sweeps = [
                Sweep.window(self.objective, self.model, lam, self.bonus, self._dtype(lam))
                for lam in lambdas
            ]
        else:
            sweeps = [Sweep(self.objective, np.array(lambdas, float), self.bonus)]
        return self._solve(sweeps, "Solving branches")

    def evaluate(self, candidates: Iterable[Candidate]) -> None:
        """Find the probabilities and costs of those policies that are not yet in `points`."""
        new = [each for each in dict.fromkeys(candidates) if each not in self.points]
        evaluations = self.solver.evaluate([(each.branch, each.column) for each in new])
        for candidate, evaluation in zip(new, evaluations, strict=True):
            self.points[candidate] = self._points_of(candidate, evaluation)

    def point(self, candidate: Candidate) -> Point:
        """A policy with the episodes that it accepts by itself."""
        self.evaluate([candidate])
        return self.points[candidate][0]

    def alone(self, candidate: Candidate) -> list[Component]:
        """One policy as a mixture to simulate. It accepts as `point` does, but is not evaluated."""
        limit = candidate.lam if self.objective.budgeted else math.inf
        if limit < math.inf:
            limit -= tolerance(self.model, limit)
        return [Component(candidate, limit)]

    def best(self, alpha: float) -> tuple[Mixture, float]:
        """The best mixture of all evaluated policies that accepts α, and the slope there."""
        points = [point for points in self.points.values() for point in points]
        if self.safest_ties:
            order = [-point.safety for point in points]
        else:
            order = [point.evaluation.cost / self.scale for point in points]
        penalty = self._tie_break * np.array(order)
        if self.baseline:  # an episode that costs just that adds no value, but must not pass α
            penalty += 1e-3 * self._tie_break * np.array([point.accepted for point in points])
        return best_mixture(points, alpha, penalty)

    def dual(self, alpha: float) -> tuple[float, float]:
        """The best lower bound on the value of accepting α, and the λ that gives it."""
        budgeted = self.objective.budgeted
        bounds = [(0.0, 0.0)] if budgeted else []  # no cost lies below the baseline
        for candidate, (point, *_) in self.points.items():
            if candidate is self.safest:
                continue
            lam = candidate.lam
            sweep = candidate.branch.sweep
            # The tie-break and the rounding in the sweep can have made the policy so much worse.
            size = lam * point.accepted + (0.0 if budgeted else abs(point.value))
            rounding = self.model.horizon * np.finfo(sweep.dtype).eps * size
            loss = sweep.bonus * point.safety + rounding
            optimum = Acceptance(point.limit, point.moments, point.value)
            bounds.append((float(self.objective.dual(lam, optimum, alpha) - loss), lam))
        return max(bounds, default=(-math.inf, 0.0))

    def value_of(self, mixture: Mixture) -> float:
        """The objective's value for a mixture, counted from the baseline."""
        return mixture.value

    def gap(self, mixture: Mixture) -> float:
        """At most how far the mixture's value is above the optimum for what it accepts."""
        bound, _ = self.dual(mixture.accepted)
        return max(0.0, mixture.value - bound)

    def answer(self, mixture: Mixture, lam: float | None = None) -> Answer:
        """The mixture with its gap. Its λ is by default the mean of its members' finite ones."""
        finite = [
            (point.candidate.lam, weight)
            for point, weight in zip(mixture.points, mixture.weights, strict=True)
            if point.candidate.lam < math.inf
        ]
        total = sum(weight for _, weight in finite)
        if lam is None and finite:
            lam = sum(each * weight for each, weight in finite) / total
        return Answer(
            mixture,
            lam=None if lam is None else lam + self.baseline,
            value=self.objective.true_value(
                self.value_of(mixture), mixture.accepted, self.baseline
            ),
            gap=self.gap(mixture),
        )

    def record(self, answer: Answer, **more: float) -> None:
        """End a round of the search, with the answer so far and any more columns of the history."""
        row = {
            "round": len(self.rounds),
            "lambda": answer.lam,
            "value": answer.value,
            "gap": answer.gap,
            "accepted": answer.mixture.accepted,
            "branches": len(self.solver.branches),
            **more,
        }
        self.rounds.append(row)
        if self.observer:
            self.observer(row, self.solver.branches[self._reported :])
        self._reported = len(self.solver.branches)

    def lattice_duals(self, alpha: float) -> Array:
        """λα − W₀(start, λ) for each budget λ of the first sweep, read off its values W."""
        branch = self.candidates[0].branch
        return np.asarray(branch.sweep.axis * alpha - values_at_start(branch, self.model))

    def _points_of(self, candidate: Candidate, evaluation: Evaluation) -> list[Point]:
        """A point for each way in which the objective can accept a policy's episodes."""
        near = tolerance(self.model, candidate.lam)
        acceptances = self.objective.acceptances(candidate.lam, near, evaluation)
        return [Point(candidate, evaluation, *each) for each in acceptances]

    def _dtype(self, lam: float) -> Any:
        """The type of a sweep's values. A large λ leaves float32 too few digits for the costs."""
        rounding = lam * self.model.horizon * np.finfo(np.float32).eps
        too_coarse = rounding > 0.3 * self.tolerance * self.scale
        return np.float64 if self.model.exact or too_coarse else np.float32

    def _solve(self, sweeps: Sequence[Sweep], activity: str) -> list[Candidate]:
        new = [
            Candidate(branch, column)
            for branch in self.solver.solve(sweeps, activity)
            for column in range(branch.sweep.first, branch.sweep.width)
        ]
        self.candidates = sorted(self.candidates + new, key=lambda candidate: candidate.lam)
        return new
