"""What a policy minimises. objective.py has the protocol, and each kind has a file of its own."""

from jcc_dist.objectives.classic import CLASSIC
from jcc_dist.objectives.cvar import CVAR
from jcc_dist.objectives.objective import Objective
from jcc_dist.objectives.safe_optimal import SAFE_OPTIMAL
from jcc_dist.objectives.safest import SAFEST

# By the names that `problem.objective` takes. This is the one place that chooses by name.
OBJECTIVES: dict[str, Objective] = {
    each.name: each for each in (SAFE_OPTIMAL, CLASSIC, SAFEST, CVAR)
}
