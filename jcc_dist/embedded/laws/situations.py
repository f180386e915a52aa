"""What all C laws for a `LookupPolicy` share: how they see a state, and what they decide.

A *situation* is all that an action depends on: the table of actions, the step, the layer (which is
the finite model's status), the column, and the cell on each axis or the table's state. A *decision*
is an action with its charge, as one number, so that the C code needs no table of costs.
"""

import numpy as np

from jcc_dist.embedded.program import Part
from jcc_dist.embedded.text import bits, integers, literal, singles
from jcc_dist.numeric import Array
from jcc_dist.policy.lookup import RIM, LookupPolicy

TABLE, STEP, LAYER, COLUMN, PLACE = range(5)  # the features of a situation
OVER = -1  # the decision, and the action, where the episode is over
ROUNDING = 2.0**-24  # the largest relative error of rounding to single precision
MAX_EDGE = 0.01  # in cells: the most that is allowed for it, however far a grid is from the origin


class Situations:
    """The situations of one policy, and its decisions in them."""

    def __init__(self, policy: LookupPolicy) -> None:
        arrays = policy.arrays
        self.policy = policy
        self.is_table = "states" in arrays
        self.action_count = len(arrays["actions"])
        tables, columns, strides = arrays["members"].T
        # From so many cost steps on, every member is in its last column.
        self.max_spent = int((columns * strides).max())
        self.top_columns = np.zeros(tables.max() + 1, np.int64)  # that a member has in each table
        np.maximum.at(self.top_columns, tables, columns)
        self._failed_layer = int(arrays["failed_offset"]) // len(arrays["unsafe"])
        last_layer = max(self._failed_layer, np.max(arrays.get("task_status", 0)))
        places = [len(arrays["states"])] if self.is_table else arrays["shape"]
        sizes = [tables.max() + 1, arrays["horizon"], last_layer + 1, columns.max() + 1, *places]
        self.shape = tuple(map(int, sizes))  # how many values each feature has

    def rows_of(self, places: Array) -> Array:
        """The rows of the tables of actions, for layers and cells that are flattened together."""
        return places if self.is_table else self.policy.arrays["nearest"][places]

    def decisions(self, k: int, rows: Array, actions: Array) -> Array:
        """The decisions for the actions that the policy has in these rows at step k."""
        acts = actions < self.action_count
        actions = np.where(acts, actions, 0).astype(np.int64)
        charges = self.policy.charge_in_steps(k, rows.astype(np.int64), actions)
        charges = charges.astype(np.int64).clip(0, self.max_spent)
        return np.where(acts, charges * self.action_count + actions, OVER)

    def part(self, sees_failure: bool) -> Part:
        """The code that finds the situation, and if asked, tells a failure from the state."""
        arrays = self.policy.arrays
        table, column, stride = arrays["members"].T
        tables = {"member_table": integers(table), "member_column": integers(column)}
        if self.max_spent:
            tables["member_stride"] = integers(stride)
        if "task_status" in arrays:
            tables["progress_layer"] = integers(arrays["task_status"])
        sees_failure = sees_failure and self._failed_layer > 0
        if sees_failure:
            tables["unsafe_bits"] = bits(arrays["unsafe"])
        if not self.is_table:
            tables |= self._grid()
        values = {
            "spent": "steps" if self.max_spent else None,
            "max_spent": self.max_spent,
            "failed_layer": self._failed_layer,
            "sees_failure": sees_failure,
        }
        code_bytes = 192 if self.is_table else 512 + 512 * sees_failure
        return Part("situation.c", code_bytes, tables, values)

    def _grid(self) -> dict[str, Array]:
        """The tables by which C finds a state's cell."""
        arrays = self.policy.arrays
        # The state and the grid's corner are rounded, and three steps of the sum round again.
        magnitude = np.maximum(abs(arrays["low"]), abs(arrays["high"])) + abs(arrays["low"])
        error = ROUNDING * (magnitude / arrays["size"] + 3 * arrays["shape"])
        tables = {
            "grid_low": singles(arrays["low"]),
            "grid_size": singles(arrays["size"]),
            "grid_cells": integers(arrays["shape"]),
            "grid_edge": singles(error.clip(RIM, MAX_EDGE)),
        }
        if arrays["periodic"].any():
            tables["grid_periodic"] = integers(arrays["periodic"])
        return tables

    def decisions_part(
        self,
        decisions: Array,
        function: str = "decide",
        is_partial: bool = False,
        available: Array | None = None,
    ) -> Part:
        """The C function that carries out one of these decisions.

        A law that `is_partial` knows only some situations. If it can decide on an action that a
        table's state does not have, it needs `available`, which is (states, actions).
        """
        charges, actions = np.divmod(decisions.clip(0), self.action_count)
        tables = {}
        if not self.is_table:
            used, actions = np.unique(actions, return_inverse=True)
            tables["action_input"] = singles(self.policy.arrays["actions"][used])
        tables["decision_action"] = integers(np.where(decisions == OVER, OVER, actions))
        if self.max_spent:
            tables["decision_charge"] = integers(charges)
        if available is not None and not available.all():
            tables["available_bits"] = bits(available)
        values = {"function": function, "is_partial": is_partial, "can_be_over": OVER in decisions}
        return Part("decisions.c", code_bytes=320, tables=tables, values=values)

    def surcharge_parts(self, states: Array | None = None) -> list[Part]:
        """The code for costs that depend on the outcome, if any action depends on those.

        Given `states`, it knows only the moves from them.
        """
        arrays = self.policy.arrays
        if "outcomes" not in arrays or not self.max_spent:
            return []
        origins = arrays["outcomes"] // (len(arrays["states"]) * self.action_count)
        kept = np.isin(origins, origins if states is None else states)
        if not kept.any():
            return []
        tables = {
            "outcome_key": integers(arrays["outcomes"][kept]),
            "outcome_cost": singles(arrays["outcome_costs"][kept]),
            "outcome_surcharge": integers(arrays["surcharges"][kept]),
        }
        values = {
            "has_surcharges": True,
            "outcomes": int(kept.sum()),
            "cost_step": literal(arrays["cost_step"]),
        }
        return [Part("surcharges.c", code_bytes=896, tables=tables, values=values)]
