"""A `LookupPolicy` in few bytes: a decision tree that is fitted to its episodes.

The tree splits where that most reduces the error of the input, weighted by how often episodes are
there. So it shares whatever steps, budgets and members have in common, and with enough leaves it
loses nothing that the episodes met. Their neighbours and some random situations count a little too,
so that it acts sensibly elsewhere.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jcc_dist.embedded.laws.law import play
from jcc_dist.embedded.laws.situations import COLUMN, LAYER, OVER, PLACE, STEP, TABLE, Situations
from jcc_dist.embedded.program import Part, size_of
from jcc_dist.embedded.text import bits, integers
from jcc_dist.numeric import Array
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.problem.build import Problem
from jcc_dist.problem.continuous.system import input_ranges
from jcc_dist.problem.tables.problem import TableProblem

MAX_SAMPLES = 200_000  # of situations that were met, to which a tree is fitted in a few seconds
RANDOM_SAMPLES = 20_000
# A visit has the weight 1. A neighbour of one is less likely, and a random situation far less.
NEIGHBOUR_WEIGHT = 0.2
RANDOM_WEIGHT = 0.01
NEIGHBOURHOOD = 2  # cells, columns and steps, each way
MAX_DEPTH = 48  # which bounds the time of a call
MAP_SHARE = 1 / 16  # of the room, for the map of the situations that were met
SPLIT_BYTES = 6  # of a split in most trees: a feature, a threshold and two children
NAME_DIMENSIONS = 8  # of the random points that stand for a table's actions


class _Samples(NamedTuple):
    """Situations, with the policy's decision in each."""

    features: Array  # (n, features)
    weights: Array
    decisions: Array
    points: Array  # (n, dimensions): decisions with a like effect are near each other


def tree_parts(
    policy: LookupPolicy, room: int, problem: Problem, rng: np.random.Generator
) -> list[Part]:
    """The parts of the largest tree that fits the room, or else of the smallest."""
    situations = Situations(policy)
    recorder = _Recorder(policy, situations.shape)
    play(problem, recorder, rng)
    met, visits = recorder.met()
    samples = _samples(situations, problem, met, visits, rng)
    met_map = _map_of(met, situations.shape, max(int(8 * MAP_SHARE * room), 1))
    available = _available(problem)

    splits = max(room // SPLIT_BYTES, 1)
    while True:
        tables, decisions, depth = _fitted_tree(samples, splits)
        splits = len(tables["split_feature"])
        values = {"splits": splits, "depth": depth}
        parts = [
            situations.part(sees_failure=False),
            Part("tree.c", code_bytes=256, tables=tables | met_map, values=values),
            situations.decisions_part(decisions, is_partial=True, available=available),
            *situations.surcharge_parts(met[:, PLACE]),
        ]
        excess = size_of(parts) - room
        if excess <= 0 or splits == 1:
            return parts
        split_bytes = sum(table.nbytes for table in tables.values()) / splits
        splits = max(splits - math.ceil(excess / split_bytes), 1)


class _Recorder(LookupPolicy):
    """The same policy, which counts how often it meets each situation."""

    def __init__(self, policy: LookupPolicy, shape: tuple[int, ...]) -> None:
        super().__init__(policy.arrays, policy.read)
        self._shape = shape
        self._keys = [np.zeros(0, np.int64)]

    def decide(
        self, k: int, x: Any, member: Any, spent: Any, failed: Any, progress: Any = None
    ) -> tuple[Any, Any]:
        places = self.place_of(x, failed, progress)
        layers_and_places = (self._shape[LAYER], *self._shape[PLACE:])
        for number, table in enumerate(self.arrays["members"][:, 0]):
            own = member == number
            layer, *place = np.unravel_index(places[own], layers_and_places)
            features = (table, k, layer, self.column_of(number, spent[own]), *place)
            self._keys.append(np.ravel_multi_index(features, self._shape))
        return super().decide(k, x, member, spent, failed, progress)

    def met(self) -> tuple[Array, Array]:
        """The distinct situations, as (n, features), and how often each was met."""
        keys, visits = np.unique(np.concatenate(self._keys), return_counts=True)
        return np.column_stack(np.unravel_index(keys, self._shape)), visits


def _samples(
    situations: Situations, problem: Problem, met: Array, visits: Array, rng: np.random.Generator
) -> _Samples:
    """Situations that were met, their neighbours and random ones, wherever the policy acts."""
    shape = np.array(situations.shape)
    # Where there are too many, a share of the rare ones stands for the others.
    chance = np.minimum(visits * MAX_SAMPLES / visits.sum(), 1) if len(met) > MAX_SAMPLES else 1
    kept = rng.random(len(met)) < chance
    met_weights = (visits / chance)[kept]
    met = met[kept]

    is_ordered = np.isin(np.arange(len(shape)), [STEP, COLUMN])
    is_ordered[PLACE:] = not situations.is_table
    moves = rng.integers(-NEIGHBOURHOOD, NEIGHBOURHOOD + 1, met.shape) * is_ordered
    neighbours = (met + moves).clip(0, shape - 1)
    random = rng.integers(0, shape, (RANDOM_SAMPLES, len(shape)))
    features = np.concatenate([met, neighbours, random])
    features[:, COLUMN] = features[:, COLUMN].clip(max=situations.top_columns[features[:, TABLE]])
    weights = np.r_[met_weights, [NEIGHBOUR_WEIGHT] * len(met), [RANDOM_WEIGHT] * len(random)]

    decisions = _decisions_in(situations, features)
    acts = decisions != OVER
    if not acts.any():  # every episode ends at its start, so any decision will do
        acts[0] = True
    charges, actions = np.divmod(decisions[acts], situations.action_count)
    points = _action_points(situations, problem, rng)[actions]
    points = np.c_[points, charges / max(charges.max(), 1)]
    return _Samples(features[acts], weights[acts], decisions[acts], points)


def _decisions_in(situations: Situations, features: Array) -> Array:
    """The policy's decision in each situation."""
    shape = situations.shape
    layers_and_places = (features[:, LAYER], *features[:, PLACE:].T)
    places = np.ravel_multi_index(layers_and_places, (shape[LAYER], *shape[PLACE:]))
    rows = situations.rows_of(places)
    decisions = np.empty(len(features), np.int64)
    for k, table in np.ndindex(shape[STEP], shape[TABLE]):
        own = np.flatnonzero((features[:, STEP] == k) & (features[:, TABLE] == table))
        actions = situations.policy.read(table, k)[rows[own], features[own, COLUMN]]
        decisions[own] = situations.decisions(k, rows[own], actions)
    return decisions


def _action_points(situations: Situations, problem: Problem, rng: np.random.Generator) -> Array:
    """A point for each action: its inputs as shares of their ranges, with an angle on a circle.

    A table's actions have no order, so their points are random, and about equally far apart.
    """
    if isinstance(problem, TableProblem):
        return rng.normal(0, NAME_DIMENSIONS**-0.5, (situations.action_count, NAME_DIMENSIONS))
    low, high = input_ranges(problem.system)
    shares = (situations.policy.arrays["actions"] - low) / np.where(high > low, high - low, 1)
    angles = list(problem.system.periodic_inputs)
    turns = 2 * np.pi * shares[:, angles]
    return np.c_[np.delete(shares, angles, axis=1), np.cos(turns), np.sin(turns)]


def _available(problem: Problem) -> Array | None:
    """For a table, whether each state has each action."""
    if not isinstance(problem, TableProblem):
        return None
    table = problem.table
    available = np.zeros((len(table.states), len(table.actions)), bool)
    available[table.state, table.action] = True
    return available


def _fitted_tree(samples: _Samples, splits: int) -> tuple[dict[str, Array], Array, int]:
    """The tables of a tree with at most so many splits, its leaves' decisions, and its depth."""
    from sklearn.tree import DecisionTreeRegressor  # takes a second, so only when it is needed

    fit = DecisionTreeRegressor(max_leaf_nodes=splits + 1, max_depth=MAX_DEPTH, random_state=0)
    fit.fit(samples.features, samples.points, samples.weights)
    tree = fit.tree_

    # A leaf takes that decision of its own samples which is nearest to their mean.
    leaf = fit.apply(samples.features)
    distance = np.linalg.norm(samples.points - tree.value[leaf, :, 0], axis=1)
    order = np.lexsort((distance, leaf))
    leaves, first = np.unique(leaf[order], return_index=True)
    decisions, leaf_decision = np.unique(samples.decisions[order[first]], return_inverse=True)

    inner = np.flatnonzero(tree.children_left >= 0)
    number = np.empty(tree.node_count, np.int64)
    number[inner] = np.arange(len(inner))
    number[leaves] = len(inner) + leaf_decision
    tables = {
        "split_feature": tree.feature[inner],
        "split_threshold": np.floor(tree.threshold[inner]),
        "split_children": number[np.c_[tree.children_left, tree.children_right][inner]],
    }
    if not len(inner):  # C has no empty arrays, so one split leads to the only leaf both ways
        tables = {"split_feature": [0], "split_threshold": [0], "split_children": [[1, 1]]}
    return {name: integers(table) for name, table in tables.items()}, decisions, fit.get_depth()


def _map_of(met: Array, shape: tuple[int, ...], max_bits: int) -> dict[str, Array]:
    """A bit for each block of situations, which is set if one of them was met.

    The blocks are the smallest that need at most `max_bits`. Tables and columns are merged first.
    """
    last = np.array(shape) - 1
    shifts = np.zeros(len(shape), np.int64)
    while math.prod((counts := (last >> shifts) + 1).tolist()) > max_bits:
        mergeable = [feature for feature in (TABLE, COLUMN) if counts[feature] > 1]
        shifts[mergeable[0] if mergeable else counts.argmax()] += 1
    is_met = np.zeros(counts, bool)
    is_met[tuple((met >> shifts).T)] = True
    return {
        "block_shift": integers(shifts),
        "block_count": integers(counts),
        "met_bits": bits(is_met),
    }
