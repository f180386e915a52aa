"""Calling the methods of a user's system, so that a mistake in one gives a clear message."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.integration import Derivative, TooStiffError, integrate
from jcc_dist.problem.continuous.system import (
    System,
    derivative_of,
    format_vector,
    is_continuous_in_time,
    takes_step_number,
)

ACCURACY = 1e-6  # of the integrator in each substep, relative to the bounds' width and the state
STIFFNESS_ADVICE = (
    "Replace its fastest states by their steady values, shorten the period, or define "
    "step(x, u, w) with an implicit or exact method."
)


class _WrongShapeError(Exception):
    """A `derivative` has returned this result, which must not be broadcast against the states."""

    def __init__(self, result: Array) -> None:
        self.result = result


@dataclass(frozen=True)
class CheckedSystem:
    """A system whose methods must return finite arrays of a given shape."""

    system: System
    bounds: Array  # (axes, 2) of its world
    parts: int = 1  # into which the integrator first cuts a period

    @property
    def name(self) -> str:
        return type(self.system).__name__

    @cached_property
    def timed(self) -> bool:
        """Whether the system's `step` takes the step number."""
        return takes_step_number(self.system.step, position=3)

    @cached_property
    def noise_is_timed(self) -> bool:
        """Whether the system's `noise` takes the step number."""
        return takes_step_number(self.system.noise, position=2)

    def call(
        self, method: str, *arguments: Any, shape: tuple[int | None, ...], k: int = 0
    ) -> Array:
        """The method's result as floats, or an InputError. None in `shape` allows any length.

        k is the step number, for a `step` or `noise` that takes it and for messages.
        """
        # Copies, so that a model which writes `x += u` cannot change our arrays.
        copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        if (method == "step" and self.timed) or (method == "noise" and self.noise_is_timed):
            copies.append(k)
        function = getattr(self.system, method)
        if method == "step" and is_continuous_in_time(self.system):
            method = "derivative"
            function = self.integrated
        try:
            result = np.asarray(function(*copies), float)
        except MemoryError:
            raise
        except TooStiffError as error:
            raise self._cannot_integrate(error, k) from None
        except _WrongShapeError as error:
            result = error.result
        except Exception as error:
            raise InputError(
                f"{self.name}.{method} raised {type(error).__name__}: {error}. It gets batches "
                "with one row for each episode; --debug shows the traceback."
                + self._hint_at_inputs(method)
            ) from error
        if not _has_shape(result, shape):
            wanted = str(shape).replace("None", "noise dimensions")
            raise InputError(
                f"{self.name}.{method} returned shape {result.shape}; it must return {wanted}."
                + self._hint_at_inputs(method)
            )
        if not np.isfinite(result).all():
            row = np.argwhere(~np.isfinite(result))[0, 0]
            raise InputError(
                f"{self.name}.{method} returned {result[row]}{self.where(row, arguments, k)}; "
                "it must return finite numbers."
            )
        return result

    def integrated(
        self, x: Array, u: Array, w: Array, k: int, derivative: Derivative | None = None
    ) -> Array:
        """The move of step k by the system's `derivative`, or by a stand-in for it."""
        unchecked = derivative or derivative_of(self.system)
        period = self.system.period or 0.0
        width = np.ptp(self.bounds, axis=1)

        def checked(x: Array, u: Array, w: Array, t: float) -> Array:
            slope = unchecked(x, u.copy(), w.copy(), t)
            if slope.shape != x.shape:
                raise _WrongShapeError(slope)
            return slope

        return integrate(
            checked,
            x,
            u,
            w,
            begin=k * period,
            duration=period,
            scale=width,
            accuracy=ACCURACY,
            parts=self.parts,
        )

    def where(self, row: int, arguments: tuple[Any, ...], k: int) -> str:
        """One row of the arguments (x, u, w) for a message: " for state [...], action [...]"."""
        labels = [
            ("state", self.system.state_names),
            ("action", self.system.input_names),
            ("noise", ()),
        ]
        parts = [
            f"{kind} {format_vector(values[row], names)}"
            for (kind, names), values in zip(labels, arguments, strict=False)
            if isinstance(values, np.ndarray)
        ]
        if not parts:
            return ""
        when = f" at step {k}" if self.timed else ""
        return f" for {', '.join(parts)}{when}"

    def _cannot_integrate(self, error: TooStiffError, k: int) -> InputError:
        where = self.where(0, (error.x[None], error.u[None]), k)
        return InputError(
            f"{self.name}.derivative is too stiff to integrate over a period, or is not finite,"
            f"{where}. {STIFFNESS_ADVICE}"
        )

    def _hint_at_inputs(self, method: str) -> str:
        """A hint for a system that declares no inputs, and so gets a u with no columns."""
        if method in ("noise", "terminal_cost") or len(self.system.inputs):
            return ""
        return f" If it uses u, {self.name}.inputs must list [low, high] for each input."


def _has_shape(array: Array, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    return all(wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True))
