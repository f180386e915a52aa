"""The C laws of a learned policy."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.embedded.laws.law import Law
from jcc_dist.embedded.program import Part
from jcc_dist.embedded.text import integers, literal, singles
from jcc_dist.numeric import Array
from jcc_dist.problem.build import Problem

_FRAME = (
    *("state_low", "state_span", "input_low", "input_high"),
    *("wave_cycles", "wave_phases", "wave_heights"),
)


class _Layer(NamedTuple):
    """The linear function weight @ signal + bias."""

    name: str
    meaning: str
    weight: Array
    bias: Array
    kind: Any  # the type in which its weights are stored

    @property
    def columns(self) -> int:
        return int(self.weight.shape[1])

    def tables(self) -> dict[str, Array]:
        """Whole weights are multiples of a unit, by which each row uses the type's whole range."""
        tables = {"weight": singles(self.weight), "bias": singles(self.bias.ravel())}
        if self.kind is not np.float32:
            unit = abs(self.weight).max(axis=1) / np.iinfo(self.kind).max
            whole = np.rint(self.weight / np.where(unit > 0, unit, 1)[:, None])
            tables |= {"weight": whole.astype(self.kind), "unit": singles(unit)}
        return {f"{self.name}_{role}": table for role, table in tables.items()}


class NetworkTranslator:
    """A `Translator` that writes the actor and its cost model, with exact or rounded weights."""

    actions = None

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays = arrays

    def exact(self, room: int) -> Law:
        return Law([_part(self._arrays, np.float32, np.float32)], self._arrays["weights"])

    def smaller(self, room: int, problem: Problem, rng: np.random.Generator) -> Iterator[Law]:
        """Laws with ever coarser weights. The cost model keeps 16 bits, as its terms cancel."""
        arrays = self._arrays
        weights = arrays["weights"]
        yield Law([_part(arrays, np.int16, np.int16)], weights, "weights of 16 bits")
        yield Law([_part(arrays, np.int8, np.int16)], weights, "weights of 8 bits")
        if "cost_weights" in arrays:
            costs = arrays["cost_weights"]
            steady = {**arrays, "cost_weights": np.tile(costs.mean(axis=0), (len(costs), 1))}
            shrinking = "weights of 8 bits, and one cost model for all steps"
            yield Law([_part(steady, np.int8, np.int16)], weights, shrinking)


def _part(arrays: Mapping[str, Array], actor_kind: Any, cost_kind: Any) -> Part:
    """The code of a `NetworkPolicy`, with the weights of its two models in these types."""
    inputs = len(arrays["input_low"])
    angles = arrays["input_angles"]
    outputs = inputs + len(angles)  # the further ones only served the learner
    tables = {name: singles(arrays[name]) for name in _FRAME}
    tables["member_budget"] = singles(arrays["budgets"] / arrays["cost_scale"])
    if arrays["state_periodic"].any():
        tables["state_periodic"] = integers(arrays["state_periodic"])
    if len(angles):
        angle_output = np.zeros(inputs, np.int64)
        angle_output[angles] = np.arange(inputs, outputs)
        tables["angle_output"] = integers(angle_output)

    last = arrays["weight2"][:outputs], arrays["bias2"][:outputs]
    layers = [
        _Layer("first", "The first layer.", arrays["weight0"], arrays["bias0"], actor_kind),
        _Layer("second", "The second layer.", arrays["weight1"], arrays["bias1"], actor_kind),
        _Layer("output", "The output layer.", *last, actor_kind),
    ]
    spends = bool(arrays["spends"]) and "cost_weights" in arrays
    if spends:
        rows, row_of_step = np.unique(arrays["cost_weights"], axis=0, return_inverse=True)
        bends = arrays["cost_directions"], arrays["cost_offsets"]
        layers += [
            _Layer("bend", "The bends of the cost model.", *bends, cost_kind),
            _Layer("cost", "The weights of its terms.", rows[:, 1:], rows[:, 0], cost_kind),
        ]
        tables |= {
            "cost_centre": singles(arrays["cost_center"].ravel()),
            "cost_spread": singles(arrays["cost_spread"].ravel()),
            "cost_row": integers(row_of_step.ravel()),
        }
    for layer in layers:
        tables |= layer.tables()
    values = {
        "spent": "cost" if spends else None,
        "layers": layers,
        "rows": {layer.name: len(layer.weight) for layer in layers},
        "waves": len(arrays["wave_cycles"]),
        "cost_scale": literal(float(arrays["cost_scale"])),
        "heeds_failure": bool(arrays["sees_failure"]),
    }
    return Part("network.c", code_bytes=3072, tables=tables, values=values)
