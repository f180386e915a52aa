"""Which law to write: the policy's own if it fits, or else a smaller one that should meet α."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jcc_dist.embedded.certificate import SOLVER_ROUNDING, Demand, draws_of, exact_safeties
from jcc_dist.embedded.compiled import Compiled
from jcc_dist.embedded.episodes import simulate
from jcc_dist.embedded.interface import interface_part
from jcc_dist.embedded.laws import translator_for
from jcc_dist.embedded.laws.law import Law
from jcc_dist.embedded.program import ALIGNMENT, Program, name_for
from jcc_dist.embedded.task import task_parts
from jcc_dist.errors import InputError, UnreachableError
from jcc_dist.numeric import Array
from jcc_dist.policy.controller import Policy
from jcc_dist.problem.build import Problem
from jcc_dist.problem.tables.problem import TableProblem

MAX_BYTES = 2**25  # a compiler needs some gigabytes of memory for tables of this size
STANDARD_ERRORS = 3.0  # by which a smaller law aims above α, so that its certificate is likely
WEIGHT_STEPS = 1000  # in which weight is moved to the safest member


class Chooser:
    """Makes the programs of one policy for its problem."""

    def __init__(self, path: Path, policy: Policy, problem: Problem, demand: Demand) -> None:
        self._path = path
        self._policy = policy
        self._problem = problem
        self._demand = demand
        self._translator = translator_for(policy)
        self._actions = self._translator.actions

    def program(self, law: Law) -> Program:
        """The whole controller that follows a law."""
        name = name_for(self._path)
        interface = interface_part(self._problem, name, law.weights, self._actions)
        return Program(self._path, [*task_parts(self._policy.arrays), *law.parts, interface])

    def law(self, max_size: int | None, seed: Sequence[int]) -> Law:
        """The law whose program takes at most `max_size` bytes. The seed is for choosing it."""
        limit = MAX_BYTES if max_size is None else min(max_size, MAX_BYTES)
        # A further member may need a table of thresholds that the run's mixture does not.
        room = limit - self.program(Law([], self._policy.weights)).size - ALIGNMENT
        exact = self._translator.exact(room)
        if exact and self.program(exact).size <= limit:
            return exact
        if max_size is None:
            raise InputError(
                f"this controller takes over {MAX_BYTES >> 20} MiB in C. Give it a size to fit, as "
                "with --max-size 1MiB."
            )

        sizes = [self.program(exact).size] if exact else []
        tried = []
        for law in self._translator.smaller(room, self._problem, np.random.default_rng([*seed, 0])):
            sizes.append(self.program(law).size)
            if sizes[-1] > limit:
                continue
            law, spare = self._reweighted(law, [*seed, 1])
            if spare >= 0:
                return law
            tried.append((spare, law))
        if tried:
            return max(tried, key=lambda each: each[0])[1]
        raise (InputError if self._demand.alpha is None else UnreachableError)(
            f"this controller does not fit in {limit:,} bytes: at its smallest it takes "
            f"{min(sizes):,}, and may then be far less safe. Allow it more."
        )

    def _reweighted(self, law: Law, seed: Sequence[int]) -> tuple[Law, float]:
        """The law with just enough weight moved to its safest member, and its safety above the aim.

        That safety is the least of all scenarios. It is negative if no weights are enough.
        """
        if self._demand.alpha is None:
            return law, 0.0
        safeties, aim = self._measured(law, self._demand.alpha, seed)
        safest = np.eye(len(law.weights))[safeties.min(axis=0).argmax()]
        weights = np.linspace(law.weights, safest, WEIGHT_STEPS + 1)
        spare = (weights @ safeties.T).min(axis=1) - aim
        best = (spare >= 0).argmax() if (spare >= 0).any() else spare.argmax()
        return law._replace(weights=weights[best]), float(spare[best])

    def _measured(self, law: Law, alpha: float, seed: Sequence[int]) -> tuple[Array, float]:
        """The safety in C of each scenario and member, and the aim that suits its precision."""
        even = np.full(len(law.weights), 1 / len(law.weights))  # so that each can be drawn
        controller = Compiled(self.program(law._replace(weights=even)))
        if isinstance(self._problem, TableProblem):
            safeties = exact_safeties(self._problem, controller, even)
            return safeties[None], alpha - SOLVER_ROUNDING
        count, _ = self._demand.looks()[0]
        rates = [
            simulate(self._problem, controller, count, seed, draw).safe.mean(axis=0)
            for draw in draws_of(even)
        ]
        return np.transpose(rates), alpha + STANDARD_ERRORS * math.sqrt(alpha * (1 - alpha) / count)
