"""A policy from the arrays in a run's controller.npz, whichever kind it is."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from jcc_dist.policy.controller import Policy
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.network import NetworkPolicy


class Exportable(Policy, Protocol):
    """A policy whose module needs NumPy alone, and which can be made again from its arrays."""

    def trimmed(self) -> Policy:
        """The same policy, wholly in its `arrays`, and with nothing in them that it cannot use."""


def stored_policy(arrays: Mapping[str, Any], read_table: Callable[[int], Any]) -> Exportable:
    """The policy with these arrays. `read_table(number)` gives one of its tables of actions."""
    if "members" not in arrays:
        return NetworkPolicy(arrays)
    count = int(arrays["members"][:, 0].max()) + 1  # a member's first entry is its table
    return LookupPolicy({**arrays, **{f"policy{i}": read_table(i) for i in range(count)}})
