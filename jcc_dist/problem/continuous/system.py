"""The base class of continuous systems."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jcc_dist.job.objects import SystemObject
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.matrices import semidefinite


class System(SystemObject):
    """A noisy system in discrete time. Every method works on a batch of n rows."""

    inputs: Sequence[tuple[float, float]] = ()
    """The range of each input. With none, the system is only verified."""

    periodic_inputs: Sequence[int] = ()
    """The inputs that are angles, so that the two ends of their range are one value."""

    periodic_states: Sequence[int] = ()
    """The state axes that wrap round at the world's bounds."""

    shift_invariant: bool = False
    """Whether step(x, u, w) − x is the same for every x. This gives the fast kernel."""

    covariance: Any = None
    """Declares step(x, u, w) = f(x, u) + w with Gaussian w, for exact cell probabilities.

    A matrix, or its diagonal, or one variance for every axis.
    """

    lipschitz: float | None = None
    """A Lipschitz constant of that f in x, from which `guarantee = "bound"` derives h_x."""

    density_lipschitz: float | None = None
    """The paper's h_x itself: a Lipschitz constant of the transition density in x."""

    def noise(self, rng: np.random.Generator, n: int) -> Array:
        """Draw (n, noise dimensions) disturbances. Not needed if `covariance` is set."""
        if self.covariance is None:
            raise NotImplementedError("define noise(rng, n), or set covariance")
        size = len(np.atleast_1d(self.covariance))
        return gaussian(rng, n, semidefinite("covariance", self.covariance, size))

    def step(self, x: Array, u: Array, w: Array) -> Array:
        """The next states, (n, state dimensions)."""
        raise NotImplementedError("define step(x, u, w)")

    def cost(self, x: Array, u: Array, k: int) -> Array:
        """The cost of each input at step k, (n,). Not needed if there are no inputs."""
        if not len(self.inputs):
            return np.zeros(len(x))
        raise NotImplementedError("define cost(x, u, k)")

    def terminal_cost(self, x: Array) -> Array:
        """The cost of ending at each state, (n,)."""
        return np.zeros(len(x))

    def allowed(self, x: Array, u: Array) -> Array:
        """Whether each input may be used in its state, (n,). `step` and `cost` get no other."""
        return np.ones(len(x), bool)


def input_ranges(system: System) -> Array:
    """(2, inputs): the lows, and the highs."""
    return np.array(system.inputs, float).reshape(-1, 2).T


def gaussian(rng: np.random.Generator, n: int, covariance: Array) -> Array:
    zeros = np.zeros(len(covariance))
    return rng.multivariate_normal(zeros, covariance, n, method="eigh", check_valid="ignore")
