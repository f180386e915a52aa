"""The C laws of a policy on a uniform grid or a table."""

import math
from collections.abc import Iterator

import numpy as np

from jcc_dist.embedded.laws.law import Law
from jcc_dist.embedded.laws.rows import row_parts
from jcc_dist.embedded.laws.situations import Situations
from jcc_dist.embedded.laws.tree import tree_parts
from jcc_dist.numeric import Array
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.problem.build import Problem

# A further member begins at these shares of the way from the run's column to its table's last.
CAUTIONS = (1 / 8, 1 / 2, 1)


class LookupTranslator:
    """A `Translator` that writes shared rows, or a decision tree."""

    def __init__(self, policy: LookupPolicy) -> None:
        self._policy = policy

    @property
    def actions(self) -> Array:
        return self._policy.arrays["actions"]

    def exact(self, room: int) -> Law | None:
        parts = row_parts(Situations(self._policy), room)
        return Law(parts, self._policy.weights) if parts else None

    def smaller(self, room: int, problem: Problem, rng: np.random.Generator) -> Iterator[Law]:
        """Trees for the run's mixture, and then for mixtures with an ever safer further member."""
        shrinking = "a decision tree, fitted to the run's episodes"
        yield Law(tree_parts(self._policy, room, problem, rng), self._policy.weights, shrinking)
        shrinking += " and to those of a safer policy"
        for policy in self._with_safer_member():
            yield Law(tree_parts(policy, room, problem, rng), policy.weights, shrinking)

    def _with_safer_member(self) -> Iterator[LookupPolicy]:
        """The policy with a member of weight 0 in a higher column, where safety is worth more."""
        arrays = self._policy.arrays
        table, column, stride = max(arrays["members"].tolist())
        higher = arrays[f"policy{table}"].shape[2] - 1 - column
        for rise in sorted({math.ceil(caution * higher) for caution in CAUTIONS} - {0}):
            changes = {
                "members": np.r_[arrays["members"], [[table, column + rise, stride]]],
                "weights": np.r_[arrays["weights"], 0],
                "limits": np.r_[arrays["limits"], np.inf],
            }
            yield LookupPolicy({**arrays, **changes})
