"""Compiling no more often than need be. The cache is tried on a copy of the package."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from jcc_dist.jit import inlined, read_only
from jcc_dist.numeric import frozen
from tests.support import ROOT

CALLEE = "from jcc_dist.jit import inlined\n\n@inlined\ndef answer():\n    return {}\n"
CALLER = """
from jcc_dist.dp.callee import answer
from jcc_dist.jit import compiled

@compiled
def ask():
    return answer()
"""
SCRIPT = "from jcc_dist.dp.caller import ask; print(ask(), len(ask.stats.cache_misses))"


@pytest.fixture
def copy(tmp_path):
    package = tmp_path / "jcc_dist"
    shutil.copytree(ROOT / "jcc_dist", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "dp/caller.py").write_text(CALLER)
    (package / "dp/callee.py").write_text(CALLEE.format(1))
    return package


def ask(package, processes=1, **variables):
    """For each process, the answer and how often it compiled."""
    options = {"cwd": package.parent, "env": os.environ | variables, "stdout": subprocess.PIPE}
    command = [sys.executable, "-B", "-c", SCRIPT]
    started = [subprocess.Popen(command, text=True, **options) for _ in range(processes)]
    return sorted(process.communicate()[0].strip() for process in started)


def test_one_process_compiles_and_an_upgrade_of_a_callee_is_noticed(copy):
    assert ask(copy, processes=3) == ["1 0", "1 0", "1 1"]
    (copy / "dp/callee.py").write_text(CALLEE.format(2))
    assert ask(copy) == ["2 1"]


def test_it_runs_with_nowhere_to_keep_the_cache(copy):
    (blocked := copy / "dp/__pycache__").touch()
    assert ask(copy, NUMBA_CACHE_DIR=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["1 1"]


def test_a_part_is_compiled_once_for_all_constants_and_arrays():
    @inlined
    def entry(array, i):
        return array[i]

    @numba.njit
    def total(fixed, scratch):
        view = read_only(scratch)
        scratch[1] = 20
        return entry(fixed, 0) + entry(view, 1) + entry(view, len(view) - 1)

    assert total(frozen([1.0]), np.array([0.0, 0.0, 300.0])) == 321
    assert len(entry.signatures) == 1
