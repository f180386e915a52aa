"""The three phases: a large λ from random starts, the true start, and λ moving toward α."""

from dataclasses import dataclass

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.rl.calibration import Choice, Trials, accepted_at, aim_of
from jcc_dist.rl.settings import Settings

PHASE_ENDS = (0.15, 0.25)  # as shares of all updates
LARGE_LAMBDA = 2.0  # times the cost scale
LAMBDA_RANGE = (1e-3, 100.0)  # likewise
TEMPERATURES = (0.1, 0.005)  # the weight of entropy, first and last
LEARNING_RATE = 1e-2
RANDOM_STARTS = 0.5  # the share that the budget schedule keeps, so that it can find other routes
SPREADS = {"safe-optimal": 0.2, "classic": 0.6, "safest": 0.0}
DUAL_RATE = 0.2  # of the paper's update, relative to λ


@dataclass(frozen=True)
class Phase:
    """The settings of one block of updates."""

    number: int
    lam: float
    spread: float  # of log λ among episodes and replayed steps; 0 hides λ from the networks
    random_starts: float
    temperature: float
    learning_rate: float

    def draw(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> Array:
        """Multipliers round λ."""
        return self.lam * np.exp(self.spread * rng.standard_normal(shape, np.float32))

    def shown(self, lam: Array) -> Array:
        """The budget at the start, as the networks get it. From 0, it tells the cost so far."""
        return lam * (self.spread > 0)

    def budgets(self, count: int, reach: float) -> Array:
        """Budgets to try, to `reach` spreads on each side of λ. One, if the networks see none."""
        return np.unique(
            self.shown(self.lam * np.exp(self.spread * np.linspace(-reach, reach, count)))
        )


def phase_at(settings: Settings, progress: float, lam: float) -> Phase:
    """The phase when a share `progress` of the updates is done."""
    number = 1 + sum(progress >= end for end in PHASE_ENDS)
    paper = settings.schedule == "paper"
    hot, cold = TEMPERATURES
    return Phase(
        number=number,
        lam=lam,
        spread=0.0 if paper else SPREADS[settings.objective],
        random_starts=1.0 if number == 1 else 0.0 if paper else RANDOM_STARTS,
        temperature=hot * (cold / hot) ** progress,
        learning_rate=LEARNING_RATE * min(1.0, 0.02 + 2 * (1 - progress)),
    )


def first_lambda(settings: Settings, cost_scale: float) -> float:
    """A λ so large that safety is nearly all that counts."""
    return max(LARGE_LAMBDA * cost_scale, settings.lam or 0.0)


def next_lambda(
    settings: Settings, lam: float, cost_scale: float, choice: Choice, trials: Trials
) -> float:
    """The dual update, from validation episodes and the choice that was made on them."""
    if settings.objective == "safest":
        return lam
    rate = aim_of(settings)
    if rate is not None and settings.schedule == "paper":
        factor = 1 - DUAL_RATE * (accepted_at(settings, trials, lam).mean() - rate)
    else:
        # The trials span many budgets, so they tell the best λ itself. Go part of the way there.
        factor = np.sqrt(np.clip(choice.lam / lam, 0.5, 1.2))
    lowest, highest = (cost_scale * end for end in LAMBDA_RANGE)
    return float(np.clip(lam * factor, lowest, max(highest, settings.lam or 0.0)))
