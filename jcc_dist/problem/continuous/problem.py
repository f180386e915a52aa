"""A continuous system in its world, with every answer of the user's code checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.system import System
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import TARGET, Specification


@dataclass(frozen=True)
class ContinuousProblem:
    """States are rows of floats, and so are inputs."""

    spec: Specification
    system: System
    world: World
    start: Array
    listed_actions: Array | None = None  # the job's own, if it gives no rule for them

    def event_at(self, x: Array) -> Array:
        """FREE, TARGET or UNSAFE, for episodes that begin at x."""
        return self.world.event_at(x)

    def transition(
        self, x: Array, u: Array, k: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """`advance`, and what the step costs."""
        return *self.advance(x, u, rng), self.cost(x, u, k)

    def advance(self, x: Array, u: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """One random step: the next states, and FREE, TARGET or UNSAFE for each."""
        return self.move(x, u, self.noise(rng, len(x)))

    def move(self, x: Array, u: Array, w: Array) -> tuple[Array, Array]:
        """The same for given noise."""
        to = self.step(x, u, w)
        end, events = self.world.travel(x, to)
        # An episode that runs on after failure passes through everything: no move is cut short.
        return (end if self.spec.on_failure == "stop" else self.world.wrap(to)), events

    def defines(self, method: str) -> bool:
        """Whether the system has its own version of an optional method."""
        own = getattr(self.system, method)
        return getattr(own, "__func__", own) is not getattr(System, method)

    def safe_at_end(self, x: Array) -> Array:
        """Whether an episode that is still running at the last step, unfailed, meets the goal."""
        if self.world.ends_at_target or not self.world.target:
            return np.full(len(x), not self.world.ends_at_target)
        return self.world.event_at(x, final=True) == TARGET

    def noise(self, rng: np.random.Generator, n: int) -> Array:
        return self._call("noise", (n, None), rng, n)

    def step(self, x: Array, u: Array, w: Array) -> Array:
        return self._call("step", x.shape, x, u, w)

    def cost(self, x: Array, u: Array, k: int) -> Array:
        return self._not_negative("cost", self._call("cost", (len(x),), x, u, k), x, u)

    def terminal_cost(self, x: Array) -> Array:
        return self._not_negative("terminal_cost", self._call("terminal_cost", (len(x),), x), x)

    def allowed(self, x: Array, u: Array) -> Array:
        return self._call("allowed", (len(x),), x, u) != 0

    def _call(self, method: str, shape: tuple[int | None, ...], *arguments: Any) -> Array:
        name = f"{type(self.system).__name__}.{method}"
        # Copies, so that a model which writes `x += u` cannot change our arrays.
        copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        try:
            result = np.asarray(getattr(self.system, method)(*copies), float)
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"{name} raised {type(error).__name__}: {error}. It gets batches with one row "
                "for each episode; --debug shows the traceback."
            ) from error
        if result.ndim != len(shape) or any(
            size not in (None, got) for size, got in zip(shape, result.shape, strict=True)
        ):
            wanted = str(shape).replace("None", "noise dimensions")
            raise InputError(f"{name} returned shape {result.shape}; it must return {wanted}.")
        if not np.isfinite(result).all():
            row = np.argwhere(~np.isfinite(result))[0, 0]
            raise InputError(
                f"{name} returned {result[row]}{_where(row, arguments)}; "
                "it must return finite numbers."
            )
        return result

    def _not_negative(self, method: str, costs: Array, *arguments: Array) -> Array:
        if self.spec.objective == "safe-optimal" and costs.min(initial=0) < 0:
            row = int(costs.argmin())
            raise InputError(
                f"{type(self.system).__name__}.{method} is {costs[row]:g}{_where(row, arguments)}. "
                "The safe-optimal objective needs costs that are not negative: add a constant, "
                'or use objective = "classic".'
            )
        return costs


def _where(row: int, arguments: tuple[Any, ...]) -> str:
    named = zip(("state", "action", "noise"), arguments, strict=False)
    parts = [f"{n} {a[row].round(6).tolist()}" for n, a in named if isinstance(a, np.ndarray)]
    return " for " + ", ".join(parts) if parts else ""
