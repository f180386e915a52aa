"""The questions that a solver asks of a guarantee."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.engine.size import Size
from jcc_dist.engine.solver import BranchSolver
from jcc_dist.guarantees.episodes import ATTEMPTS, Attempt
from jcc_dist.guarantees.evidence import Proved, Solution
from jcc_dist.policy.simulation import Episodes
from jcc_dist.policy.state_index import Arrays
from jcc_dist.problem.build import Problem
from jcc_dist.search.members import CHOOSING_STREAM, Members, members_of
from jcc_dist.search.mixture import Answer, Mixture
from jcc_dist.search.policy_set import PolicySet


class Demand(NamedTuple):
    """What a job asks of its guarantee."""

    alpha: float | None  # None for the safest policy, or at a fixed λ
    episodes: int  # that are simulated
    confidence: float
    attempts: Sequence[Attempt] = ATTEMPTS  # at a certificate, which share 1 − confidence

    @property
    def risk(self) -> float:
        """The part of 1 − confidence that those attempts have together."""
        return sum(attempt.risk(self.confidence) for attempt in self.attempts)


class Workbench(Protocol):
    """A job's finite model on its workers, as far as a guarantee uses it."""

    @property
    def solver(self) -> BranchSolver: ...

    @property
    def state_index(self) -> Arrays:
        """The controller's arrays, without a mixture or its tables of actions."""

    def simulate(self, members: Members, episodes: int, stream: int) -> Episodes:
        """Run a mixture on the real system. Each stream gives other episodes."""

    def replay(self, members: Members) -> Episodes:
        """Run a mixture on the job's measured sequences."""

    def likely_limit(self, on_grid: float, simulated: float) -> str:
        """Advice on what keeps the best policy from being safer than this."""


class Guarantee(Protocol):
    """A way to make sure that a policy meets α. The solver calls its methods in this order."""

    demand: Demand
    # Whether it speaks of the paper's grid, on which every move starts at its cell's point.
    plain_grid: bool = False
    # Whether simulation is the judge. The policy may then be found in any way.
    simulates: bool = False

    def check_problem(self, problem: Problem) -> None:
        """Refuse what can be refused before there is a grid."""
        return

    def adjusted(self, settings: GridSettings) -> GridSettings:
        """The settings of a grid that it can speak of."""
        return settings

    def for_layout(self, layout: Layout) -> Self:
        """The guarantee on this grid, unless that breaks its assumptions. A table skips this."""
        return self

    def assumption(self) -> str | None:
        """For `jcc check`: how its proof will be made, if it has one."""
        return None

    def sized(self, size: Size) -> Size:
        """The job's size with the guarantee's own work."""
        return size

    def needs_large_lambda(self) -> bool:
        """Whether its search is likely to end at a λ above any episode's cost."""
        return False

    def begun(self, bench: Workbench) -> Self:
        """The guarantee once the model is built, and before any policy is solved."""
        return self

    def check_reachable(self, bench: Workbench, policies: PolicySet, alpha: float) -> None:
        """Raise UnreachableError if the safest policy shows that a search for α is in vain."""

    def search(self, bench: Workbench, policies: PolicySet, alpha: float) -> Solution:
        """The best mixture that meets α. Raises UnreachableError if there is none."""

    def proved(self, mixture: Mixture, episodes: Episodes) -> Proved | None:
        """What is proved of the mixture that is delivered, if anything is."""
        return None

    def with_episodes(self, bench: Workbench, answer: Answer) -> Solution:
        """An answer that needs no certificate, with fresh episodes for the summary."""
        members = members_of(answer.mixture)
        episodes = bench.simulate(members, self.demand.episodes, CHOOSING_STREAM + 1)
        return Solution(answer, episodes, risk=1 - self.demand.confidence)
