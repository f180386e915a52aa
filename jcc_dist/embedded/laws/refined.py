"""The C laws of a refined policy. The C code calls each of its small grids a *mesh*."""

from collections.abc import Iterator, Mapping

import numpy as np

from jcc_dist.embedded.laws.coarsening import Visits, coarsened, visits_of
from jcc_dist.embedded.laws.law import Law
from jcc_dist.embedded.laws.rows import row_parts
from jcc_dist.embedded.laws.situations import Situations
from jcc_dist.embedded.program import Part, size_of
from jcc_dist.embedded.text import bits, integers, literal, singles
from jcc_dist.numeric import Array
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.refined import MAX_DEVIATIONS, NO_GRID, RefinedPolicy
from jcc_dist.problem.build import Problem

LEVELS = 255  # the steps of one byte, into which the range of a mesh's inputs is divided


class RefinedTranslator:
    """A `Translator` that writes the meshes as they are, or coarser ones with bytes for inputs."""

    def __init__(self, policy: RefinedPolicy) -> None:
        self._policy = policy

    @property
    def actions(self) -> Array | None:
        arrays = self._policy.arrays
        return np.unique(arrays["inputs"].T, axis=0) if arrays["listed"] else None

    def exact(self, room: int) -> Law | None:
        policy = self._policy
        parts = [_tube_part(policy.arrays, has_fallback=policy.fallback is not None)]
        if policy.fallback is None:
            return Law(parts, policy.weights)
        # Every member falls back on the same policy, which spends no budget.
        table, column, _ = policy.fallback.arrays["members"][0]
        members = np.tile([table, column, 0], (len(policy.weights), 1))
        fallback = LookupPolicy({**policy.fallback.arrays, "members": members})
        coarse = row_parts(Situations(fallback), room - size_of(parts), "fall_back")
        return Law(coarse + parts, policy.weights) if coarse else None

    def smaller(self, room: int, problem: Problem, rng: np.random.Generator) -> Iterator[Law]:
        """The whole mixture on coarser meshes, and then each member alone with all the room."""
        policy = self._policy
        visits = visits_of(policy, problem, rng)
        shrinking = "coarser grids with one byte for each input, fitted to the run's episodes"
        members = list(range(len(policy.weights)))
        yield Law(self._fitted(members, visits, room, rng), policy.weights, shrinking)
        for member in members if len(members) > 1 else ():
            parts = self._fitted([member], visits, room, rng)
            yield Law(parts, np.ones(1), f"{shrinking}, for one policy of its mixture")

    def _fitted(
        self, members: list[int], visits: Mapping[int, Visits], room: int, rng: np.random.Generator
    ) -> list[Part]:
        """The parts with the most meshes and nodes that fit the room, or else with one mesh."""
        arrays = self._policy.arrays
        axes = int(arrays["axes"])
        inputs = len(arrays["input_low"])
        node_bytes = 1 if arrays["listed"] else inputs
        # A mesh's shape takes a byte for each axis, and each number in its other tables four.
        mesh_bytes = 4 * (axes * (2 + axes + inputs) + 2 * inputs + 1) + axes
        allowed = room
        while True:
            smaller = coarsened(
                self._policy,
                members,
                visits,
                room=allowed,
                mesh_bytes=mesh_bytes,
                node_bytes=node_bytes,
                rng=rng,
            )
            parts = [_tube_part(smaller, quantised=True)]
            excess = size_of(parts) - room
            if excess <= 0 or allowed <= 0:
                return parts
            used = len(smaller["centres"]) * mesh_bytes + len(smaller["ridges"]) * node_bytes
            allowed = min(allowed, used) - excess


def _tube_part(
    arrays: Mapping[str, Array], has_fallback: bool = False, quantised: bool = False
) -> Part:
    """The meshes of the policy with these arrays, and the code that interpolates on them."""
    grid_of = arrays["grid_of"]
    tables = {
        "step_mesh": integers(np.where(grid_of == NO_GRID, -1 - arrays["nearest_grid"], grid_of)),
        "mesh_centre": singles(arrays["centres"]),
        "mesh_rotation": singles(arrays["rotations"]),
        "mesh_reach": singles(arrays["reaches"]),
        "mesh_nodes": integers(arrays["shapes"]),
        "mesh_gains": singles(arrays["gains"]),
        "mesh_first_node": integers(arrays["first_nodes"]),
        "input_low": singles(arrays["input_low"]),
        "input_high": singles(arrays["input_high"]),
    }
    inputs = arrays["inputs"].T
    if arrays["listed"]:
        stated, node_action = np.unique(inputs, axis=0, return_inverse=True)
        tables |= {"stated_input": singles(stated), "node_action": integers(node_action.ravel())}
    elif quantised:
        tables |= _quantised(inputs, arrays["first_nodes"])
    else:
        tables["node_input"] = singles(inputs)

    if "task_status" in arrays:
        tables["progress_mesh_layer"] = integers(arrays["task_status"])
    if arrays["state_period"].any():
        tables["state_period"] = singles(arrays["state_period"])
    if len(arrays["input_angles"]):
        is_angle = np.isin(np.arange(inputs.shape[1]), arrays["input_angles"])
        tables["input_period"] = singles(is_angle * (arrays["input_high"] - arrays["input_low"]))
    if arrays["ridges"].any():
        tables["ridge_bits"] = bits(arrays["ridges"])
    values = {
        "has_fallback": has_fallback,
        "last_layer": grid_of.shape[2] - 1,
        "max_deviations": literal(MAX_DEVIATIONS),
    }
    code_bytes = 1280 + 320 * int(arrays["axes"])
    return Part("tube.c", code_bytes, tables, values)


def _quantised(inputs: Array, first_nodes: Array) -> dict[str, Array]:
    """The nodes' inputs, (nodes, inputs), as bytes that span the range of each mesh's own."""
    lowest = np.minimum.reduceat(inputs, first_nodes)
    quantum = (np.maximum.reduceat(inputs, first_nodes) - lowest) / LEVELS
    mesh = np.searchsorted(first_nodes, np.arange(len(inputs)), side="right") - 1
    levels = np.rint((inputs - lowest[mesh]) / np.where(quantum > 0, quantum, 1)[mesh])
    return {
        "mesh_lowest": singles(lowest),
        "mesh_quantum": singles(quantum),
        "node_level": levels.astype(np.uint8),
    }
