"""Tables from the NumPy and SciPy arrays of other solvers. Sparse input stays sparse."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import canonical
from jcc_dist.messages import naming_source, shown
from jcc_dist.numeric import Array
from jcc_dist.problem.tables.names import check_spellings
from jcc_dist.problem.tables.problem import Table
from jcc_dist.problem.tables.transitions import TransitionRows, assemble


class _Pairs(NamedTuple):
    """The form that every layout is converted to: a row for each pair of state and action."""

    matrix: Any  # (pairs, states), sparse
    state: Array
    action: Array
    value: Any  # (pairs,), or (pairs, states) and sparse if it is given for each transition


def table_from_arrays(
    transitions: Any,
    *,
    layout: Literal["quantecon", "pymdptoolbox"],
    rewards: Any = None,
    costs: Any = None,
    s_indices: Any = None,
    a_indices: Any = None,
    states: Sequence[object] | None = None,
    actions: Sequence[object] | None = None,
) -> Table:
    """Turn the arrays of a Markov decision process into a table for `Job(system={"table": ...})`.

    With S states, A actions and L allowed pairs of a state and an action, the shapes are:

    | `layout`         | `transitions`                  | `rewards` or `costs`      |
    | ---------------- | ------------------------------ | ------------------------- |
    | `"quantecon"`    | (S, A, S)                      | (S, A)                    |
    | `"quantecon"`    | (L, S), with both `*_indices`  | (L,)                      |
    | `"pymdptoolbox"` | (A, S, S), or A times (S, S)   | (S, A), (S,) or (A, S, S) |

    Give `costs`, or `rewards`, whose sign is changed. A cost of inf or a reward of −inf forbids
    the action. `s_indices` and `a_indices` give the state and the action of each of the L pairs.
    `states` and `actions` are names, which default to "0", "1" and so on.
    """
    if (rewards is None) == (costs is None):
        raise InputError("give either rewards, which are maximised, or costs, which are minimised.")
    key = "costs" if rewards is None else "rewards"
    values = costs if rewards is None else rewards
    sign = 1 if rewards is None else -1
    indexed = s_indices is not None or a_indices is not None
    if layout == "quantecon" and indexed:
        pairs = _quantecon_pairs(transitions, key, values, s_indices, a_indices)
    elif layout == "quantecon":
        pairs = _quantecon_product(transitions, key, values)
    elif layout == "pymdptoolbox" and not indexed:
        pairs = _pymdptoolbox(transitions, key, values)
    else:
        raise InputError(
            'layout must be "quantecon" or "pymdptoolbox", and only the first takes s_indices '
            "and a_indices."
        )
    matrix = pairs.matrix.tocoo()
    pair, to, probability = (a[matrix.data != 0] for a in (matrix.row, matrix.col, matrix.data))
    value = pairs.value[pair] if pairs.value.ndim == 1 else pairs.value[pair, to]
    kept = ~np.isin(pair, pair[sign * value == np.inf])
    state_names = _names("states", states, matrix.shape[1])
    action_count = int(pairs.action.max(initial=-1)) + 1
    action_names = _names("actions", actions, action_count)
    _refuse_repeated(pairs, state_names, action_names)
    total = pairs.value if pairs.value.ndim == 1 else pairs.value.sum(axis=1)
    empty = (np.bincount(pair, minlength=len(total)) == 0) & (sign * total != np.inf)
    if empty.any():
        i = empty.argmax()
        raise InputError(
            f"state {shown(state_names[pairs.state[i]])}, action "
            f"{shown(action_names[pairs.action[i]])}: the probabilities sum to 0. To forbid the "
            f"action, set its entry of {key} to {sign * np.inf}."
        )
    rows = TransitionRows(
        states=state_names,
        actions=action_names,
        state=pairs.state[pair[kept]],
        action=pairs.action[pair[kept]],
        next_state=to[kept],
        probability=probability[kept],
        cost=sign * value[kept],
    )
    return assemble(rows)


def _refuse_repeated(pairs: _Pairs, states: list[str], actions: list[str]) -> None:
    key = pairs.state.astype(np.int64) * len(actions) + pairs.action.astype(np.int64)
    distinct, counts = np.unique(key, return_counts=True)
    if (counts > 1).any():
        i, j = np.flatnonzero(key == distinct[(counts > 1).argmax()])[:2]
        raise InputError(
            f"state {shown(states[pairs.state[i]])}, action {shown(actions[pairs.action[i]])} is "
            f"repeated in s_indices and a_indices, at {i} and {j}. List each pair once."
        )


def _quantecon_product(transitions: Any, key: str, values: Any) -> _Pairs:
    q = _numeric("transitions", transitions)
    value = _dense(key, values)
    if q.ndim != 3 or q.shape[0] != q.shape[2] or value.shape != q.shape[:2]:
        raise InputError(
            f"transitions has shape {q.shape} and {key} {value.shape}. QuantEcon's layout is "
            "(S, A, S) and (S, A), or (L, S) and (L,) with s_indices and a_indices."
        )
    state, action = np.indices(value.shape).reshape(2, -1)
    return _Pairs(_sparse(q.reshape(len(state), q.shape[0])), state, action, value.ravel())


def _quantecon_pairs(transitions: Any, key: str, values: Any, s: Any, a: Any) -> _Pairs:
    q = _numeric("transitions", transitions)
    value = _flat(_dense(key, values))
    state = _flat(np.asarray(s))
    action = _flat(np.asarray(a))
    if q.ndim != 2 or {value.shape, state.shape, action.shape} != {q.shape[:1]}:
        raise InputError(
            f"transitions has shape {q.shape}, {key} {value.shape}, s_indices {state.shape} and "
            f"a_indices {action.shape}. With L pairs, the first must be (L, S) and the rest (L,)."
        )
    for name, indices, end in (("s_indices", state, q.shape[1]), ("a_indices", action, 10**7)):
        if indices.dtype.kind not in "iu" or ((indices < 0) | (indices >= end)).any():
            raise InputError(f"{name} must be integers from 0 to {end - 1:,}.")
    return _Pairs(_sparse(q), state, action, value)


def _pymdptoolbox(transitions: Any, key: str, values: Any) -> _Pairs:
    matrix = _stacked("transitions", transitions)
    size = matrix.shape[1]
    count = matrix.shape[0] // size
    action, state = np.indices((count, size)).reshape(2, -1)
    if _holds_matrices(values):
        value = _stacked(key, values)
    elif (value := _dense(key, values)).shape == (size, count):
        value = value[state, action]
    elif _flat(value).shape == (size,):
        value = _flat(value)[state]
    else:
        value = None
    if value is None or value.shape[0] != len(state) or value.shape[1:] not in ((), (size,)):
        raise InputError(
            f"{key} must have shape ({size}, {count}), ({size},) or ({count}, {size}, {size}), "
            f"since transitions has {count} actions and {size} states."
        )
    return _Pairs(matrix, state, action, value)


def _flat(array: Array) -> Array:
    """Flatten a single row or column, which is how an np.matrix holds a vector."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _holds_matrices(value: Any) -> bool:
    if isinstance(value, np.matrix):  # whose rows have two axes too
        return False
    return isinstance(value, Sequence | np.ndarray) and len(value) > 0 and np.ndim(value[0]) == 2


def _stacked(name: str, matrices: Any) -> Any:
    from scipy import sparse

    blocks = [_numeric(name, m) for m in matrices] if _holds_matrices(matrices) else []
    size = blocks[0].shape[0] if blocks else 0
    if not size or any(block.shape != (size, size) for block in blocks):
        raise InputError(f"in pymdptoolbox's layout, {name} has an (S, S) matrix for each action.")
    return sparse.vstack([_sparse(block) for block in blocks], format="csr")


def _numeric(name: str, value: Any) -> Any:
    if hasattr(value, "tocoo"):
        return value
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, in rows of one length.") from error


def _dense(name: str, value: Any) -> Array:
    return _numeric(name, value.toarray() if hasattr(value, "toarray") else value)


def _sparse(matrix: Any) -> Any:
    from scipy import sparse

    return sparse.csr_array(matrix, dtype=float)


def _names(key: str, given: Sequence[object] | None, count: int) -> list[str]:
    names = [canonical(str(name)) for name in (range(count) if given is None else given)]
    if len(names) != count:
        raise InputError(f"{key} has {len(names)} names, but the arrays have {count} {key}.")
    for name, times in Counter(names).items():
        if times > 1 or not name or "\n" in name:
            raise InputError(f"{key} must be distinct names of one line, and {shown(name)} is not.")
    with naming_source(key):
        check_spellings(names)
    return names
