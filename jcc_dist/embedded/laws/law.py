"""The questions that the export asks of each kind of policy."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jcc_dist.embedded.program import Part
from jcc_dist.numeric import Array
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.simulation import blocks_of, follow
from jcc_dist.problem.build import Problem

# A law is fitted to so many episodes, or to fewer if they could have more steps than this.
FITTING_EPISODES = 100_000
FITTING_STEPS = 4_000_000


class Law(NamedTuple):
    """The parts that define the C function `decide`, for a mixture with these weights."""

    parts: list[Part]
    weights: Array
    shrinking: str | None = None  # in words, how it differs from the run's policy, if it does


class Translator(Protocol):
    """Writes one policy as C. A `room` is the number of bytes that its law may take."""

    @property
    def actions(self) -> Array | None:
        """The only inputs that the policy gives, if there is such a list."""

    def exact(self, room: int) -> Law | None:
        """The law that gives the policy's own actions. It may be None if that does not fit."""

    def smaller(self, room: int, problem: Problem, rng: np.random.Generator) -> Iterator[Law]:
        """Laws that are like the policy on its problem. Later ones are for if earlier ones fail.

        A law that cannot be made to fit the room is given at its smallest.
        """


def play(problem: Problem, policy: Policy, rng: np.random.Generator) -> None:
    """Run the episodes to which a law is fitted, under a policy that takes note of them.

    Half are shared evenly among the members, because the weights may yet change.
    """
    shares = (policy.weights + 1 / len(policy.weights)) / 2
    episodes = min(FITTING_EPISODES, FITTING_STEPS // problem.spec.horizon)
    for block in blocks_of(max(episodes, 1)):
        follow(problem, policy, rng.choice(len(shares), len(block), p=shares), rng)
