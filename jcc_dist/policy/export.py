"""A controller as one file that needs nothing of this package."""

import base64
import csv
import inspect
import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.messages import listed
from jcc_dist.numeric import Array, to_npz
from jcc_dist.policy import controller
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.network import NetworkPolicy
from jcc_dist.problem import monitor

HEADING = '''"""A controller exported by jcc-dist. It needs NumPy alone.

    controller = load(seed=0)
    controller.reset()      # before each episode
    u = controller.act(x)   # at each step
"""

import base64
import io
'''
_NAMES = ("state_names", "input_names")
LOADER = '''

def load(seed: int | None = None) -> Controller:
    """The seed fixes the draws from the mixture."""
    with np.load(io.BytesIO(base64.b64decode(ARRAYS)), allow_pickle=False) as arrays:
        return Controller({kind}(dict(arrays)), seed)


ARRAYS = """
{data}"""
'''


def export(policy: LookupPolicy | NetworkPolicy, path: Path) -> None:
    """The file's ending chooses the form."""
    if isinstance(policy, LookupPolicy):
        policy = _trimmed(policy)
    forms = {".py": _as_module, ".npz": lambda policy: to_npz(policy.arrays)}
    if "states" in policy.arrays:
        forms[".csv"] = _as_csv
    if path.suffix.lower() not in forms:
        raise InputError(
            f"{path}: this controller can be exported as {listed(forms)}. Change the ending."
        )
    content = forms[path.suffix.lower()](policy)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise InputError(
            f"{path} exists, and nothing is ever overwritten. Remove it or name another."
        ) from None


def _trimmed(policy: LookupPolicy) -> LookupPolicy:
    """One table for each member, of only the budgets that it can have left."""
    arrays = {name: array for name, array in policy.arrays.items() if not name.startswith("policy")}
    steps = np.union1d(arrays["charges"], arrays.get("surcharges", 0))
    spend = int(np.gcd.reduce(steps)) or 1
    members = []
    for m, (table, column, stride) in enumerate(arrays["members"]):
        columns = np.r_[column : 0 : -max(1, spend // stride), 0][::-1] if stride else [column]
        arrays[f"policy{m}"] = policy.arrays[f"policy{table}"][:, :, columns]
        members.append((m, len(columns) - 1, spend if stride else 0))
    return LookupPolicy(arrays | {"members": np.array(members)})


def _as_module(policy: Any) -> bytes:
    modules = monitor, inspect.getmodule(policy), controller
    code = [inspect.getsource(module).split('"""', 2)[2] for module in modules if module]
    code = [re.sub(r"(?m)^from jcc_dist\b.*\n", "", source) for source in code]
    # As literals, which keep any name from being run.
    code += [
        f"\n\n{key.upper()} = {policy.arrays[key].tolist()!r}"
        for key in _NAMES
        if key in policy.arrays
    ]
    data = base64.encodebytes(to_npz(policy.arrays)).decode()
    return "".join([HEADING, *code, LOADER.format(kind=type(policy).__name__, data=data)]).encode()


def _as_csv(policy: Any) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    step = (
        {"cost_step": f"{policy.arrays['cost_step']:.12g}"} if "outcomes" in policy.arrays else {}
    )
    task = ["progress", "next_progress"] if "task_table" in policy.arrays else []
    rule = ["member", "weight", "step", "state", "spent_from", "action", "charge"]
    writer.writerow([*rule, *task, *step])
    writer.writerows([*row, *step.values()] for row in _rules(policy))
    # Spreadsheets read UTF-8 only if it is marked.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _rules(policy: LookupPolicy) -> Iterator[list[Any]]:
    """A row wherever the action changes with the cost spent so far.

    The charge is left empty where it depends on the outcome.
    """
    a = policy.arrays
    varying = set((a["outcomes"] // len(a["states"])).tolist()) if "outcomes" in a else set()
    states, actions = (list(map(_as_text, a[key].tolist())) for key in ("states", "actions"))
    for m, (table, _, stride) in enumerate(a["members"]):
        for k, (named, failed, before, after) in enumerate(_situations(a)):
            task = [after] if "task_table" in a else []
            by_spent = policy.read(table, k)[policy.state_of(named, failed, *task), ::-1]
            changes = np.diff(by_spent.astype(np.int64), prepend=-1) != 0
            row, steps = np.nonzero(changes & (by_spent < len(actions)))
            spent, task = steps * stride * a["cost_step"], [progress[row] for progress in task]
            member = np.full(len(row), m)
            taken, charges = policy.decide(k, named[row], member, spent, failed[row], *task)
            for i, cost, action, charge in zip(row, spent, taken, charges, strict=True):
                when = m, a["weights"][m], k, states[named[i]] + " (failed)" * int(failed[i])
                known = named[i] * len(actions) + action not in varying
                rule = [*when, f"{cost:.12g}", actions[action], f"{charge:.12g}" if known else ""]
                progress = ["", ""] if failed[i] else [before[i] + 1, after[i] + 1]
                yield rule + progress if task else rule


def _situations(a: Mapping[str, Any]) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each step: a table's states, whether failed, and the progress before and after each."""
    count, possible = len(a["states"]), np.array([monitor.BEGIN])
    ran_on = np.arange(count if a["failed_offset"] else 0)
    for k in range(a["horizon"]):
        named, before = np.tile(np.arange(count), len(possible)), possible.repeat(count)
        after = np.zeros_like(named)
        if "task_table" in a:
            after = monitor.Monitor(a).read(k, named, before)
            named, before, after = (values[after >= 0] for values in (named, before, after))
            possible = np.unique(after)
        failed = np.arange(len(named) + len(ran_on)) >= len(named)
        yield np.r_[named, ran_on], failed, np.r_[before, 0 * ran_on], np.r_[after, 0 * ran_on]


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = re.match(r"\s*[=+@'-]", name) and not re.fullmatch(r"[+-][\d.]+", name)
    return "'" + name if risky else name
