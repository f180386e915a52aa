"""What pyproject.toml promises, against what the package imports and what has been tested."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
BOUNDS = dict(
    re.match(r"([\w-]+).*?>=([\d.]+)", requirement).groups()
    for requirement in (*PROJECT["dependencies"], *EXTRAS["rl"], *EXTRAS["s3"])
)


def usual(name):
    return name.lower().replace("_", "-")


def test_the_oldest_set_holds_every_lower_bound():
    pinned = re.findall(r"^(\S+)==(\S+)", (ROOT / "constraints-oldest.txt").read_text(), re.M)
    assert BOUNDS.items() <= {usual(name): version for name, version in pinned}.items()


def test_every_library_that_is_imported_is_declared():
    imported = set()
    for file in (ROOT / "jcc_dist").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {name.name.partition(".")[0] for name in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    sources = packages_distributions()
    libraries = imported - {"jcc_dist", *sys.stdlib_module_names}
    assert [name for name in libraries if not BOUNDS.keys() & map(usual, sources[name])] == []
