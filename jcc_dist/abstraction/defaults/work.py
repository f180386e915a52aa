"""How much time, memory and disk a grid would take, against what a default grid may take.

The rates are fixed numbers and not measurements of this machine, so every machine chooses alike.
The estimates in `engine/` cannot serve here: they time the user's code, and they classify the
cells of one grid, where the defaults try up to 170.
"""

from typing import NamedTuple

import numpy as np

from jcc_dist.abstraction.defaults.cost_step import sample_costs, steps_in_episode
from jcc_dist.abstraction.grid import make_grid
from jcc_dist.abstraction.kernels.noise import sample_count
from jcc_dist.abstraction.kernels.separable import lattice_for
from jcc_dist.abstraction.layout import Layout
from jcc_dist.abstraction.settings import GridSettings
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.problem import ContinuousProblem
from jcc_dist.problem.continuous.timing import max_kernels

MAX_SECONDS = 40.0  # of one core, for the kernel and the first sweep; the search may double it
MAX_ENTRIES = 8e7  # of kernels: about 1 GiB of memory
MAX_VALUES = 5e8  # over states, steps and budgets: about 2 GiB of disk
ENTRIES_PER_PAIR = 8  # a stored pair takes as much memory as so many entries

# Seconds of one core, for one of each operation.
SECONDS_TO_STEP = 1.2e-7  # a move, by the system's `step`
SECONDS_TO_SUBSTEP = 3e-7  # a substep of the integrator, for a system with a `derivative`
SECONDS_TO_TRACE = 2.5e-8  # a move of a shift-invariant system
SECONDS_TO_INTEGRATE = 4e-8  # the Gaussian probability of a cell
SECONDS_TO_SUM = 8e-11  # a multiply-add in a sweep
SECONDS_TO_STORE = 2e-8  # a value
SUMS_PER_PAIR = 20  # choosing among the actions takes as long as so many multiply-adds for each


class Workload(NamedTuple):
    """What a job's work depends on, apart from its cells and actions."""

    problem: ContinuousProblem
    settings: GridSettings
    noise: Array  # (axes,) the standard deviation of the next state
    columns: float  # of values, in the first sweep
    kernels: int  # the number of steps that may differ

    @classmethod
    def of(
        cls, problem: ContinuousProblem, settings: GridSettings, actions: Array, noise: Array
    ) -> "Workload":
        """The workload of a job. `actions` are any that show the range of its costs."""
        columns = _value_columns(problem, settings, actions)
        return cls(problem, settings, noise, columns, kernels=max_kernels(problem))

    def load(self, size: Array, actions: int) -> float:
        """The largest share of any limit that cells of this size take, with so many actions."""
        problem = self.problem
        horizon = problem.spec.horizon
        shape = np.ceil(np.ptp(problem.world.bounds, axis=1) / size)
        statuses = problem.task.automaton.statuses if problem.task else 1
        values = shape.prod() * statuses * horizon * max(self.columns, 8)
        if values > MAX_VALUES:
            return values / MAX_VALUES

        pairs = shape.prod() * actions * statuses
        grid = make_grid(problem.world, size.tolist())
        layout = Layout(problem, self.settings, grid, actions=np.empty((actions, 0)))
        lattice = lattice_for(layout)
        if lattice is None:
            entries, seconds_per_pair = _stencil(layout, shape, self.noise / size)
            # Most budgets are pruned, and the passes without a budget axis count as a hundred more.
            sums = pairs * (entries + SUMS_PER_PAIR) * (0.2 * self.columns + 100)
            memory = self.kernels * pairs * (entries + ENTRIES_PER_PAIR)
        else:
            seconds_per_pair = SECONDS_TO_STEP
            nodes = float(lattice.nodes.prod()) * statuses
            reading = pairs * (lattice.taps.prod() + SUMS_PER_PAIR)
            smoothing = nodes * 20 * len(shape)  # a node reads about 20 cells along each axis
            sums = (reading + smoothing) * (2 * self.columns + 20)
            memory = self.kernels * pairs + 2 * nodes * self.columns
        seconds = (
            self.kernels * pairs * seconds_per_pair
            + SECONDS_TO_SUM * horizon * sums
            + SECONDS_TO_STORE * values
        )
        return max(seconds / MAX_SECONDS, memory / MAX_ENTRIES)


def _stencil(layout: Layout, shape: Array, sigma: Array) -> tuple[float, float]:
    """The entries of one stored stencil, and the seconds to build it. `sigma` is in cells."""
    problem = layout.problem
    if layout.can_integrate_noise:
        entries = np.minimum(9 * sigma + 2, shape).prod()  # weights beyond ±4.5 σ hardly count
        return entries, SECONDS_TO_INTEGRATE * entries
    samples = sample_count(layout.settings)
    entries = min(np.minimum(5 * sigma + 2, shape).prod(), samples)  # few lie beyond ±2.5 σ
    if problem.shift_invariant:
        return entries, samples * SECONDS_TO_TRACE
    return entries, samples * (SECONDS_TO_STEP + problem.pace.substeps * SECONDS_TO_SUBSTEP)


def _value_columns(problem: ContinuousProblem, settings: GridSettings, actions: Array) -> float:
    """About how many float32 values the first sweep has for each state and step."""
    objective = problem.spec.objective
    if not objective.budgeted:
        return 24.0 if objective.keys else 1.0  # a dozen λ, in float64

    # There is no grid yet, so the costs are sampled on one of about a million cells.
    bounds = problem.world.bounds
    cells_per_axis = max(1, int(1e6 ** (1 / len(bounds))))
    grid = make_grid(problem.world, (np.ptp(bounds, axis=1) / cells_per_axis).tolist())
    costs, earnings = sample_costs(problem, grid, actions)
    horizon = problem.spec.horizon
    stages = horizon / 2 if problem.world.ends_at_target else horizon
    budgets = 2 * steps_in_episode(stages)  # the budget axis is about two episodes long
    if not len(costs):
        return budgets
    median_episode = horizon * float(np.median(costs))
    if settings.cost_step:
        return (median_episode + earnings) / settings.cost_step
    budgets *= 1 + earnings / (2 * median_episode)  # it begins that far below a cost of 0
    if len(costs) == 1:  # that cost will be the step
        return min(budgets, 2.0 * horizon)
    return budgets
