"""The base class of continuous systems."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from jcc_dist.job.objects import SystemObject
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.integration import Derivative, integrate
from jcc_dist.problem.continuous.matrices import finite, semidefinite


class System(SystemObject):
    """The base class of your own dynamics, noise and costs.

    A subclass states its `inputs` and its `cost`. It gives its dynamics as `step`, or as
    `derivative` and `period`, and its noise as `noise` or `covariance`. All else is optional.

    Every method works on a batch: the states x, the inputs u and the disturbances w are arrays with
    one row for each of n cases. Methods may be called from several threads at once, so they must
    not change the system.
    """

    inputs: Sequence[tuple[float, float]] = ()
    """The range `(low, high)` of each input. With no inputs, the system is only verified."""

    state_names: Sequence[str] = ()
    """A name for each axis of the state, for figures, messages and exports."""

    input_names: Sequence[str] = ()
    """A name for each input. In the header of an action list, the names choose the columns."""

    periodic_inputs: Sequence[int] = ()
    """The indices of the inputs that are angles, so that both ends of their range are one value."""

    periodic_states: Sequence[int] = ()
    """The indices of the state's axes that wrap round at the world's bounds, as angles do."""

    shift_invariant: bool = False
    """Whether step(x, u, w) − x is the same for every x, which makes transitions quick to build."""

    covariance: Any = None
    """Declares step(x, u, w) = f(x, u) + w with Gaussian w, for exact cell probabilities.

    A matrix, or its diagonal, or one variance for every axis. Beside a `derivative`, it says only
    that w is Gaussian.
    """

    lipschitz: float | None = None
    """A Lipschitz constant of step(x, u, 0) in x, for `guarantee = "bound"` and `"proved"`."""

    density_lipschitz: float | None = None
    """A Lipschitz constant of the transition density in x, h_x, for `guarantee = "bound"`."""

    period: float | None = None
    """For a system with a `derivative`, the time from one step to the next."""

    def __init_subclass__(cls, **options: Any) -> None:
        """Give a class that has a `derivative` and no `step` one that integrates it."""
        super().__init_subclass__(**options)
        defaults = System.step, _integrated_step
        if cls.derivative is not System.derivative and cls.step in defaults:
            # A step that a later base class has must not be hidden by an earlier one's default.
            steps = (vars(each).get("step", System.step) for each in cls.__mro__)
            own = next((step for step in steps if step not in defaults), _integrated_step)
            cls.step = own  # type: ignore[method-assign]

    def noise(self, rng: np.random.Generator, n: int) -> Array:
        """Draw (n, noise dimensions) disturbances from `rng`, each row independently.

        Add an argument k to get the step number. Not needed if `covariance` is set, or if the
        job has a file of disturbances.
        """
        if self.covariance is None:
            raise NotImplementedError(
                "define noise(rng, n), set covariance, or give system.disturbances"
            )
        size = len(np.atleast_1d(self.covariance))
        return gaussian(rng, n, semidefinite("covariance", self.covariance, size))

    def step(self, x: Array, u: Array, w: Array) -> Array:
        """Return the next states, of shape (n, axes). Add an argument k to get the step number."""
        raise NotImplementedError("define step(x, u, w), or derivative(x, u, w, t) and period")

    def derivative(self, x: Array, u: Array, w: Array, t: float) -> Array:
        """Return dx/dt at the time t, of shape (n, axes). It is used only if there is no `step`.

        u and w are held for each `period`, and step k begins at t = k · period.
        """
        raise NotImplementedError("define derivative(x, u, w, t)")

    def cost(self, x: Array, u: Array, k: int) -> Array:
        """Return the stage cost at step k, of shape (n,). A system with no inputs needs none."""
        if not len(self.inputs):
            return np.zeros(len(x))
        raise NotImplementedError("define cost(x, u, k)")

    def terminal_cost(self, x: Array) -> Array:
        """Return the cost of ending at each state, of shape (n,). The default is 0."""
        return np.zeros(len(x))

    def allowed(self, x: Array, u: Array) -> Array:
        """Return whether each input may be used in its state, as n booleans. By default all may.

        `step` and `cost` are never called with a state and an input that this forbids.
        """
        return np.ones(len(x), bool)


def _integrated_step(self: Any, x: Array, u: Array, w: Array, k: int = 0) -> Array:
    """The states one period after the start of step k, to about eight digits."""
    x, u, w = (np.asarray(each, float) for each in (x, u, w))
    return integrate(
        derivative_of(self),
        x,
        u,
        w,
        begin=k * self.period,
        duration=self.period,
        scale=1.0,
        accuracy=1e-9,
    )


def is_continuous_in_time(system: System) -> bool:
    """Whether the system moves by its `derivative`."""
    return getattr(system.step, "__func__", None) is _integrated_step


def covariance_of(system: System, axes: int) -> Array:
    """The declared covariance as a full matrix, or an InputError."""
    name = f"{type(system).__name__}.covariance"
    stated = finite(name, system.covariance)
    # The w of a `derivative` need not have an entry for each axis.
    size = len(stated) if is_continuous_in_time(system) and stated.ndim else axes
    return semidefinite(name, system.covariance, size)


def derivative_of(system: Any) -> Derivative:
    """The system's `derivative` as a function of x, u, w and t, even if it leaves t out."""
    count = 4 if takes_time(system.derivative) else 3

    def derivative(*arguments: Any) -> Array:
        return np.array(system.derivative(*arguments[:count]), float)  # it may reuse its array

    return derivative


def input_ranges(system: System) -> Array:
    """The inputs' lower limits and their upper limits, as the rows of a (2, inputs) array."""
    return np.array(system.inputs, float).reshape(-1, 2).T


def takes_time(derivative: Any) -> bool:
    """Whether a `derivative` has an argument for the time, whose default may also be `t=0.0`."""
    return takes_step_number(derivative, position=3, defaults=("0", "0.0", "None"))


def takes_step_number(method: Any, position: int, defaults: Sequence[str] = ("0", "None")) -> bool:
    """Whether a method has an argument at this position that is meant for the step number.

    One with a default, as in `dt=0.1`, is the user's own, unless it is like `k=0` or `t=None`.
    """
    try:
        parameters = list(inspect.signature(method).parameters.values())
    except (TypeError, ValueError):  # compiled code need not have a signature
        return False
    if len(parameters) <= position:
        return False
    extra = parameters[position]
    if extra.kind not in (extra.POSITIONAL_ONLY, extra.POSITIONAL_OR_KEYWORD):
        return False
    if extra.default is extra.empty:
        return True
    return extra.name in ("k", "t") and repr(extra.default) in defaults


def state_labels(system: System, axes: int) -> list[str]:
    """The names of the state's axes: the system's own, or x0, x1 and so on."""
    return list(system.state_names) or [f"x{i}" for i in range(axes)]


def input_labels(system: System) -> list[str]:
    """The names of the inputs: the system's own, or numbered ones."""
    return list(system.input_names) or [f"input u{i}" for i in range(len(system.inputs))]


def format_vector(values: Array, names: Sequence[str]) -> str:
    """A state or an action for a message, like "[x = 1, v = 0.5]"."""
    if not len(names):
        return str(values.round(6).tolist())
    entries = [f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True)]
    return f"[{', '.join(entries)}]"


def short_array(values: Array) -> str:
    """An array for a message, on one line and to four digits."""
    text = np.array2string(values, separator=", ", formatter={"all": "{:.4g}".format})
    return text.replace("\n", "")


def gaussian(rng: np.random.Generator, n: int, covariance: Array) -> Array:
    """n rows from N(0, covariance). The covariance may be singular."""
    zeros = np.zeros(len(covariance))
    return rng.multivariate_normal(zeros, covariance, n, method="eigh", check_valid="ignore")
