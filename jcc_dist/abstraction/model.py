"""The finite model that every problem becomes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.numeric import Array, digest


class Kernel(NamedTuple):
    """Transition probabilities as stencils: lists of (next state − state, probability).

    Offsets are relative, so one stencil serves every state from which a move looks the same.
    The mass that a stencil leaves out is failure.
    """

    first: Array  # (stencils + 1,) each stencil's range in the next two
    offset: Array
    weight: Array
    win: Array  # (stencils,) the mass that meets the goal at once, at no terminal cost


class Choices(NamedTuple):
    """What can be done at one step. A state without choices ends the episode."""

    first: Array  # (states + 1,) each state's range of pairs, ascending by action
    action: Array  # (pairs,)
    stencil: Array  # (pairs,)
    cost: Array  # (pairs,)
    shift: Array  # (pairs,) the cost, rounded, in cost steps
    rank: Array  # (pairs,) the place among its state's pairs, from the cheapest


@dataclass(frozen=True)
class Model:
    kernel: Kernel
    choices: list[Choices]  # for each step; steps with equal costs share one
    goal: Array  # (states,) the probability that an episode which ends there is safe
    terminal: Array  # (states,) what an episode which ends there pays
    start: int
    cost_step: float
    shape: tuple[int, ...]  # the states' axes
    actions: int

    @property
    def horizon(self) -> int:
        return len(self.choices)

    @property
    def states(self) -> int:
        return len(self.goal)

    @property
    def policy_dtype(self) -> Any:
        """The narrowest type whose largest number is free to mean "no action"."""
        return np.min_scalar_type(self.actions)

    @cached_property
    def largest_shift(self) -> Array:
        """For each step, the most cost steps that one action spends."""
        return np.array([max(0, step.shift.max(initial=0)) for step in self.choices], np.int64)

    @cached_property
    def stride(self) -> int:
        """The most cost steps that divide every shift: spent cost is always a multiple."""
        shifts = {id(step): step.shift for step in self.choices}.values()
        return int(np.gcd.reduce([np.gcd.reduce(shift) for shift in shifts])) or 1

    @cached_property
    def largest_cost(self) -> float:
        """No episode's cost is larger in size. 1 if there are no costs, to serve as a scale."""
        stages = sum(np.abs(step.cost).max(initial=0) for step in self.choices)
        return float(stages + np.abs(self.terminal).max()) or 1.0

    @cached_property
    def idle(self) -> Array:
        """The states without choices."""
        return np.flatnonzero(np.diff(self.choices[0].first) == 0)

    @cached_property
    def entries(self) -> Array:
        """For each state, how many kernel entries its choices have: the work of one budget."""
        step = self.choices[0]
        total = np.r_[0, np.cumsum(np.diff(self.kernel.first)[step.stencil])]
        return np.diff(total[step.first])

    @cached_property
    def digest(self) -> str:
        steps = {id(step): step for step in self.choices}.values()
        choices = [array for step in steps for array in step]
        return digest([*self.kernel, self.goal, self.terminal, *choices])
