"""The systems that need no Python."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import counted, shown
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.matrices import (
    finite,
    names,
    not_negative,
    positive,
    ranges,
    semidefinite,
    vector,
)
from jcc_dist.problem.continuous.sampling import sampled
from jcc_dist.problem.continuous.system import System


class Unicycle(System):
    """The paper's robot: its inputs are a speed, which is also the cost, and a heading."""

    _built_in = "unicycle"
    state_names = ("x", "y")
    input_names = ("speed", "heading")
    periodic_inputs = (1,)
    shift_invariant = True

    def __init__(
        self,
        position_variance: float = 0.025,
        heading_variance: float = 0.01,
        max_speed: float = 3.0,
    ) -> None:
        position = not_negative("position_variance", position_variance)
        heading = not_negative("heading_variance", heading_variance)
        if not not_negative("max_speed", max_speed):
            raise InputError("max_speed must be above 0.")
        self.inputs = [(0.0, float(max_speed)), (0.0, 2 * math.pi)]
        self._deviations = np.sqrt([position, position, heading])

    def noise(self, rng: np.random.Generator, n: int) -> Array:
        return rng.standard_normal((n, 3)) * self._deviations

    def step(self, x: Array, u: Array, w: Array) -> Array:
        heading = u[:, 1] + w[:, 2]
        following = x + w[:, :2]
        following[:, 0] += u[:, 0] * np.cos(heading)
        following[:, 1] += u[:, 0] * np.sin(heading)
        return following

    def cost(self, x: Array, u: Array, k: int) -> Array:
        return u[:, 0]


class Linear(System):
    """x' = A x + B u + offset + G w, with Gaussian w. Without B and inputs there is no u.

    G is folded into the noise: `step` takes G w as its w, and the attribute `covariance` is
    G Σ Gᵀ for the stated Σ. This keeps the noise additive, as exact kernels and proofs need.
    A measured w is folded in the same way, by `noise_gain`.

    With a `period`, the right-hand side is dx/dt, and Σ is the intensity of white noise. The
    attributes are those of the exact move over one period, in which u and a measured w are held.

    With |v|² = vᵀ·weight·v, a step costs |x − state_reference|² + |u − input_reference|², or
    the same without the squares if `cost` is "norm".
    """

    def __new__(cls, *matrices: Any, terminal_weight: Any = None, **others: Any) -> Self:
        # Solvers skip terminal costs for a class that defines none.
        if cls is Linear and terminal_weight is not None:
            return object.__new__(_LinearWithTerminalCost)  # type: ignore[return-value]
        return object.__new__(cls)

    def __init__(
        self,
        A: Any,
        B: Any = (),
        covariance: Any = None,
        inputs: Any = (),
        *,
        G: Any = None,
        period: Any = None,
        offset: Any = 0.0,
        cost: str = "quadratic",
        state_weight: Any = 0.0,
        input_weight: Any = 1.0,
        terminal_weight: Any = None,
        state_reference: Any = 0.0,
        input_reference: Any = 0.0,
        state_names: Any = (),
        input_names: Any = (),
    ) -> None:
        if covariance is None:
            raise InputError("Linear needs covariance. Add what is missing.")
        self.inputs = ranges("inputs", inputs)
        self.A = np.atleast_2d(finite("A", A))
        self.B = finite("B", B)
        n = len(self.A)
        m = len(self.inputs)
        if self.A.shape != (n, n):
            raise InputError(f"A must be a square matrix, not of shape {self.A.shape}.")
        if bool(m) != bool(self.B.size):
            raise InputError(
                f"Linear needs {'B' if m else 'inputs'}. Give both B and inputs, or neither."
            )
        if self.B.ndim < 2 and min(n, m) <= 1 and self.B.size == n * m:
            self.B = self.B.reshape(n, m)
        if self.B.shape != (n, m):
            raise InputError(
                f"B must be {n}×{m}, with a row for each state axis and a column for each entry "
                f"of inputs, not of shape {self.B.shape}."
            )
        if cost not in ("quadratic", "norm"):
            raise InputError(f'cost must be "quadratic" or "norm", not {shown(cost)}.')
        self.state_names = names("state_names", state_names, n)
        self.input_names = names("input_names", input_names, m)
        self.offset = vector("offset", offset, n)
        self.noise_gain = _noise_gain(G, n)
        self.covariance = _state_covariance(None if G is None else self.noise_gain, covariance, n)
        if period is not None:
            self.period = positive("period", period)
            self.A, hold, self.covariance = sampled(self.A, self.covariance, self.period)
            self.B = hold @ self.B
            self.offset = hold @ self.offset
            self.noise_gain = hold @ self.noise_gain
        self.lipschitz = float(np.linalg.norm(self.A, 2))
        self.shift_invariant = np.array_equal(self.A, np.eye(n))
        self._squared = cost == "quadratic"
        self._state_weight = semidefinite("state_weight", state_weight, n)
        self._input_weight = semidefinite("input_weight", input_weight, m)
        self._state_reference = vector("state_reference", state_reference, n)
        self._input_reference = vector("input_reference", input_reference, m)
        if terminal_weight is not None:
            self._terminal_weight = semidefinite("terminal_weight", terminal_weight, n)

    def step(self, x: Array, u: Array, w: Array) -> Array:
        return x @ self.A.T + u @ self.B.T + self.offset + w

    def cost(self, x: Array, u: Array, k: int) -> Array:
        effort = self._weighted_norm(u, self._input_reference, self._input_weight)
        return effort + self._weighted_norm(x, self._state_reference, self._state_weight)

    def _weighted_norm(self, rows: Array, reference: Array, weight: Array) -> Array:
        """vᵀ·weight·v for each v = row − reference, or its square root if `cost` is "norm"."""
        if not weight.any():
            return np.zeros(len(rows))
        v = rows.T.copy() - reference[:, None]  # NumPy is slow on short rows
        squared = np.maximum(((weight.T @ v) * v).sum(axis=0), 0)  # rounding can dip below 0
        return squared if self._squared else np.sqrt(squared)


class _LinearWithTerminalCost(Linear):
    def terminal_cost(self, x: Array) -> Array:
        return self._weighted_norm(x, self._state_reference, self._terminal_weight)


def _noise_gain(G: Any, axes: int) -> Array:
    """G as a matrix. Without it, the noise has an entry for each axis."""
    gain = finite("G", 1.0 if G is None else G)
    if gain.ndim == 0:
        gain = gain * np.eye(axes)
    elif gain.ndim == 1 and axes in (1, gain.size):  # one row, or else one column
        gain = gain.reshape(axes, gain.size // axes)
    if gain.ndim != 2 or len(gain) != axes or not gain.size:
        raise InputError(
            f"G must have {counted(axes, 'row')}, one for each state axis, and a column for each "
            f"entry of w, not the shape {gain.shape}."
        )
    return gain


def _state_covariance(gain: Array | None, covariance: Any, axes: int) -> Array:
    """The covariance of G w, which is G Σ Gᵀ."""
    if gain is None:
        return semidefinite("covariance", covariance, axes)
    noise = semidefinite("covariance, with a row for each column of G,", covariance, gain.shape[1])
    product = gain @ noise @ gain.T
    return np.asarray((product + product.T) / 2)  # rounding can leave it asymmetric


BUILT_IN: dict[str, Callable[..., System]] = {"unicycle": Unicycle, "linear": Linear}
