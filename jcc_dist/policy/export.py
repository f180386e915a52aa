"""Export a controller as one file that needs nothing of this package."""

import base64
import importlib
import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from jcc_dist.errors import InputError
from jcc_dist.messages import comment_lines, listed
from jcc_dist.new_files import write_new_files
from jcc_dist.numeric import to_npz
from jcc_dist.policy import controller
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.csv_rules import as_csv
from jcc_dist.policy.stored import Exportable

HEADING = '''"""A controller exported by jcc-dist. It needs NumPy alone.

    controller = load(seed=0)
    controller.reset()      # before each episode
    u = controller.act(x)   # at each step
"""

{warnings}import base64
import io
'''
COMMENT_WIDTH = 90
_NAMES = ("state_names", "input_names")
LOADER = '''

def load(seed: int | None = None) -> Controller:
    """The seed fixes the draws from the mixture."""
    with np.load(io.BytesIO(base64.b64decode(ARRAYS)), allow_pickle=False) as arrays:
        return Controller({kind}(dict(arrays)), seed)


ARRAYS = """
{data}"""
'''


def export(stored: Exportable, path: Path, warnings: Sequence[str] = ()) -> None:
    """Write a new file, whole or not at all. Its ending chooses the format.

    A module begins with the run's `warnings`. The other formats have no place for them.
    """
    policy = stored.trimmed()  # without the budgets that no episode can have
    forms: dict[str, Callable[[Any], bytes]] = {
        ".py": lambda policy: _as_module(policy, warnings),
        ".npz": lambda policy: to_npz(policy.arrays),
    }
    if "states" in policy.arrays:  # only a table has named states, which rules in a CSV need
        forms[".csv"] = as_csv
    if path.suffix.lower() not in forms:
        endings = listed([".c", *forms])
        raise InputError(
            f"{path}: this controller can be exported as {endings}. Change the ending."
        )
    write_new_files({path: forms[path.suffix.lower()](policy)})


def _as_module(policy: Policy, warnings: Sequence[str]) -> bytes:
    """A Python module: the source of the controller's own modules, and then the arrays.

    Each of those modules begins with a docstring, and imports from this package on single lines.
    Both are taken out, as the modules become one file.
    """
    modules = _with_imports([inspect.getmodule(policy), controller])
    code = [inspect.getsource(module).split('"""', 2)[2] for module in modules]
    code = [re.sub(r"(?m)^from jcc_dist\b.*\n", "", source) for source in code]
    # Users' names are written by `repr`, so that they stay text and cannot become code.
    code += [
        f"\n\n{key.upper()} = {policy.arrays[key].tolist()!r}"
        for key in _NAMES
        if key in policy.arrays
    ]
    data = base64.encodebytes(to_npz(policy.arrays)).decode()
    lines = [line for each in warnings for line in comment_lines(f"Warning: {each}", COMMENT_WIDTH)]
    heading = HEADING.format(warnings="".join(f"# {line}\n" for line in lines))
    return "".join([heading, *code, LOADER.format(kind=type(policy).__name__, data=data)]).encode()


def _with_imports(modules: Iterable[ModuleType | None]) -> list[ModuleType]:
    """The modules, each after those that it imports from this package, and none of them twice."""
    ordered = []
    for module in filter(None, modules):
        names = re.findall(r"(?m)^from (jcc_dist\S*)", inspect.getsource(module))
        ordered += [*_with_imports(map(importlib.import_module, names)), module]
    return list(dict.fromkeys(ordered))
