"""A start that is cut short, at any of its writes, and files that another machine has written."""

import os
import subprocess
import sys
from itertools import count

import numpy as np
import pytest

from jcc_dist.errors import InputError
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.claim import check_empty, claiming
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.writing import complete, creating
from tests.support import ROOT, example


def killed_while_creating(folder, job, at):
    """Dies, as by SIGKILL, just before the `at`th file is renamed into place."""
    if not (child := os.fork()):
        renames, rename = count(1), os.replace
        os.replace = lambda *names: os._exit(0) if next(renames) == at else rename(*names)
        try:
            with creating(folder, job, {}):
                os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_before_the_header_leaves_nothing_in_the_next_trys_way(tmp_path):
    for at in count(1):
        killed_while_creating(folder := Folder.at(tmp_path / str(at)), example("courier"), at)
        if folder.exists("run.json"):
            break
        assert len(folder.files()) > 1
        with creating(folder, example("slit"), {}):
            assert set(folder.files()) == {".lock", "job.toml", "run.json", "work/claim.json"}
    assert at == 5
    with pytest.raises(InputError, match="jcc resume"):
        check_empty(folder)


@pytest.mark.parametrize("name", ["job.toml", "notes.txt"])
def test_a_file_that_the_user_has_edited_or_added_since_is_never_removed(tmp_path, name):
    with claiming(folder := Folder.at(tmp_path), {"job.toml": b"ours"}):
        folder.write("work/branch-0.zarr/zarr.json", b"{}")
    assert len(check_empty(folder)) == 3
    folder.write(name, b"theirs")
    with pytest.raises(InputError, match="not empty"), claiming(folder, {}):
        pass
    assert folder.read(name) == b"theirs"


def test_a_users_own_work_folder_is_not_taken_for_ours(tmp_path):
    Folder.at(tmp_path).write("work/thesis.tex", b"")
    with pytest.raises(InputError, match="not empty"):
        check_empty(Folder.at(tmp_path))


def test_the_manifest_leaves_out_drafts_but_no_input(tmp_path):
    folder = Folder.at(tmp_path)
    for name in ("inputs/data.partial", f"solution.zarr/zarr.{'0' * 32}.partial"):
        folder.write(name, b"")
    complete(folder, {})
    assert list(folder.read_json("manifest.json")) == ["inputs/data.partial", "summary.json"]


INTERRUPTED = """
import sys, jcc_dist.cli, jcc_dist.job.load as load
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.writing import creating

def interrupt(path, _, real=load.load_overridden):
    if sys.argv[1] == "check":
        raise KeyboardInterrupt
    with creating(Folder.at("a run"), real(path, ()), {}):
        raise KeyboardInterrupt

load.load_overridden = interrupt
jcc_dist.cli.main()
"""


@pytest.mark.parametrize("command", ["check", "solve"])
def test_only_an_interrupted_run_is_advised_to_resume(tmp_path, command):
    words = [sys.executable, "-c", INTERRUPTED, command, ROOT / "jobs/courier.toml"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    advice = f" To finish the run: jcc resume '{tmp_path}/a run'" * (command == "solve")
    assert (done.returncode, done.stderr.strip()) == (1, f"Interrupted.{advice}")


@pytest.fixture
def hide(monkeypatch, tmp_path_factory):
    """As on NFS after a look in vain, a name stays missing until its folder is opened."""
    hidden, real = {}, os.open

    def opening(path, *rest, **options):
        for name in [name for name in hidden if str(name.parent) == str(path)]:
            hidden.pop(name).rename(name)
        return real(path, *rest, **options)

    monkeypatch.setattr(os, "open", opening)
    return lambda path: hidden.update({path: path.rename(tmp_path_factory.mktemp("away") / "it")})


def test_a_file_that_was_missing_is_looked_for_again(tmp_path, hide):
    (folder := Folder.at(tmp_path)).write("a/b/c", b"new")
    for look, found in ((folder.read, b"new"), (folder.exists, True)):
        hide(tmp_path / "a/b/c")
        hide(tmp_path / "a")
        assert look("a/b/c") == found
    assert not folder.exists("a/b/d")


def test_a_chunk_that_was_missing_is_looked_for_again(tmp_path, hide):
    arrays = BranchArrays(Folder.at(tmp_path))
    arrays.create({"step": 1, "state": 2, "budget": 3}, np.float32, np.uint8, (2, 3), {})
    arrays.write(0, range(2), 0, np.ones((1, 2, 3), np.float32), np.ones((1, 2, 3), np.uint8))
    hide(tmp_path / "value/c/0")
    assert arrays.values(0).sum() == 6
