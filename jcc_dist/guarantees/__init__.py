"""Where α holds, and on what evidence.

guarantee.py has the protocol, and each kind has a file of its own. `guarantee_for` is the one place
that chooses among them by name.
"""

from collections.abc import Callable

from jcc_dist.guarantees.bound import ByErrorBound
from jcc_dist.guarantees.grid import OnGrid
from jcc_dist.guarantees.guarantee import Demand, Guarantee
from jcc_dist.guarantees.proved import ByProof
from jcc_dist.guarantees.replayed import ByReplay
from jcc_dist.guarantees.simulated import BySimulation

_KINDS: dict[str, Callable[[Demand], Guarantee]] = {
    "grid": OnGrid,
    "simulated": BySimulation,
    "proved": ByProof,
    "bound": ByErrorBound,
}


def guarantee_for(name: str, demand: Demand, replays: bool = False) -> Guarantee:
    """The guarantee that `problem.guarantee` names. If the job `replays`, it is `ByReplay`."""
    return ByReplay(demand) if replays else _KINDS[name](demand)
