"""What we measure against: SciPy, Storm, and tracing every sample cell by cell."""

import numba
import numpy as np
from scipy.sparse import csr_array


def plain_matrix(model):
    """(pairs, states + 1), the goal last; and each pair's state."""
    choices, kernel = model.choices[0], model.kernel
    state = np.repeat(np.arange(model.states), np.diff(choices.first))
    lengths = np.diff(kernel.first)[choices.stencil]
    pair = np.repeat(np.arange(len(state)), lengths)
    entry = np.arange(len(pair)) + np.repeat(
        kernel.first[choices.stencil] - np.cumsum(lengths) + lengths, lengths
    )
    rows = np.r_[pair, np.arange(len(state))]
    columns = np.r_[state[pair] + kernel.offset[entry], np.full(len(state), model.states)]
    matrix = csr_array((np.r_[kernel.weight[entry], kernel.win[choices.stencil]], (rows, columns)))
    matrix.eliminate_zeros()
    return matrix, state


def scipy_sweep(model, columns):
    """A function that sweeps with one `csr @ dense` for each action and step, in float32."""
    (matrix, state), choices = plain_matrix(model), model.choices[0]
    parts = []
    for action in np.unique(choices.action):
        pairs = np.flatnonzero(choices.action == action)
        spread = csr_array(
            (np.ones(len(pairs), "f4"), (state[pairs], pairs)), (model.states, len(state))
        )
        parts.append((action, spread @ matrix, choices.shift[pairs[0]]))

    def sweep():
        value = np.zeros((model.states + 1, columns), np.float32)
        value[-1] = np.arange(columns) * model.cost_step
        for _ in range(model.horizon):
            best, policy = np.zeros_like(value[:-1]), np.zeros((model.states, columns), np.uint8)
            for action, transitions, shift in parts:
                expected = (transitions @ value)[:, : columns - shift]
                np.copyto(policy[:, shift:], action, "unsafe", expected > best[:, shift:])
                np.maximum(best[:, shift:], expected, out=best[:, shift:])
            value[:-1] = best
        return value[:-1]

    return sweep


def storm_reachability(model, cost_steps):
    """A function that has Storm maximise the probability of the goal within a cost."""
    import stormpy

    (matrix, _), choices, n = plain_matrix(model), model.choices[0], model.states
    builder, costs = (
        stormpy.SparseMatrixBuilder(force_dimensions=False, has_custom_row_grouping=True),
        [],
    )
    for s in range(n + 2):  # then the goal, and failure
        builder.new_row_group(len(costs))
        pairs = range(choices.first[s], choices.first[s + 1]) if s < n else ()
        for pair in pairs:
            entries = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
            for to, weight in zip(
                matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True
            ):
                builder.add_next_value(len(costs), to, weight)
            if (lost := 1 - float(matrix.data[entries].sum(dtype=float))) > 0:
                builder.add_next_value(len(costs), n + 1, lost)
            costs.append(float(choices.shift[pair]))
        if not pairs:
            builder.add_next_value(len(costs), s, 1.0)
            costs.append(0.0)
    labels, start = stormpy.StateLabeling(n + 2), int(model.start.states[0])
    for label, state in (("init", start), ("goal", n)):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    rewards = {"cost": stormpy.SparseRewardModel(optional_state_action_reward_vector=costs)}
    mdp = stormpy.SparseMdp(stormpy.SparseModelComponents(builder.build(), labels, rewards))
    (question,) = stormpy.parse_properties(
        f'Pmax=? [F{{"cost"}}<={cost_steps},<={model.horizon} "goal"]'
    )
    return lambda: stormpy.model_checking(mdp, question, only_initial_states=True).at(start)


@numba.njit(nogil=True, fastmath=True)
def trace_cell_by_cell(kinds, sources, moves):
    """Walk each move, in cells, from each source's centre. Returns the moves that stay free.

    `kinds` is 0 for a free cell. Landings are counted by cell, as a kernel needs them.
    """
    counts = np.zeros(kinds.shape, np.int32)
    for x, y in sources:
        for dx, dy in moves:
            i, j, step_x, step_y = x, y, 1 / max(abs(dx), 1e-12), 1 / max(abs(dy), 1e-12)
            next_x, next_y, stopped = step_x / 2, step_y / 2, False
            while min(next_x, next_y) < 1 and not stopped:
                if next_x < next_y:
                    i, next_x = i + (1 if dx > 0 else -1), next_x + step_x
                else:
                    j, next_y = j + (1 if dy > 0 else -1), next_y + step_y
                stopped = (
                    not (0 <= i < kinds.shape[0] and 0 <= j < kinds.shape[1]) or kinds[i, j] != 0
                )
            if not stopped:
                counts[i, j] += 1
    return counts.sum()
