"""`jcc remove` deletes runs, and nothing else."""

import shutil
import time

import pytest

from jcc_dist.cli.submitted import _remove_earlier_attempt
from jcc_dist.errors import InputError, JccError
from jcc_dist.runs.catalog import list_runs
from jcc_dist.runs.folder import Folder, home
from jcc_dist.runs.lock import exclusive
from jcc_dist.runs.names import FRONT_FILES
from jcc_dist.runs.study import Member, begin_study
from jcc_dist.runs.submission import Submission, keep_settings, kept_settings, note_front
from jcc_dist.service.removal import find_removable, remove_runs
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("untracked")


def stored(path):
    ignored = shutil.ignore_patterns("tracking*")
    return shutil.copytree(ROOT / "tests" / "format-1" / "table", path, ignore=ignored)


def remove(*names):
    return remove_runs([find_removable(str(name)) for name in names])


def test_a_run_is_listed_with_its_size_and_removed_by_its_name():
    run = stored(home() / "old")
    (row,) = list_runs()
    assert row["bytes"] == sum(path.stat().st_size for path in run.rglob("*") if path.is_file())
    assert remove("old") == [str(run)] and not run.exists()


def test_a_users_own_files_and_the_targets_of_links_are_spared(tmp_path):
    run = stored(tmp_path / "run")
    (run / "notes.txt").write_text("mine")
    (tmp_path / "album").mkdir()
    (tmp_path / "album" / "photo.png").write_text("mine")
    shutil.rmtree(run / "figures", ignore_errors=True)
    (run / "figures").symlink_to(tmp_path / "album")
    (run / "inputs" / "album").symlink_to(tmp_path / "album")
    remove(run)
    assert [path.name for path in run.iterdir()] == ["notes.txt"]
    assert (tmp_path / "album" / "photo.png").exists()


@pytest.mark.parametrize("name", ["", ".", "..", "../beside", "link", "foreign", "old/inputs"])
def test_what_is_not_a_run_is_refused_and_then_nothing_is_removed(name, tmp_path, monkeypatch):
    monkeypatch.setenv("JCC_HOME", str(tmp_path / "lab" / "home"))
    monkeypatch.chdir(tmp_path)
    stored(home() / "old")
    (home() / "link").symlink_to(stored(tmp_path / "lab" / "beside"))
    Folder.at(home() / "foreign").write_json("run.json", {"format": 1})
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError):
        remove("old", name)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_running_or_queued_run_is_left_alone(tmp_path):
    run = Folder.at(stored(tmp_path / "run"))
    with exclusive(run), pytest.raises(JccError, match="running or queued"):
        remove(run.url)
    Submission("solve", "ann", submitted=0, queue=str(tmp_path / "queue")).write(run)
    with exclusive(Folder.at(tmp_path / "queue")), pytest.raises(JccError, match="or queued"):
        remove(run.url)
    assert remove(run.url) == [run.url]  # its queue has stopped


def test_a_job_takes_its_result_elsewhere_with_it_unless_that_is_now_anothers(tmp_path):
    run = Folder.at(stored(tmp_path / "run"))
    run.write_json("run.json", run.read_json("run.json") | {"id": "later"})
    for submitted, name in enumerate(["earlier", "later"]):
        job = Submission("solve", "ann", submitted, out=run.url, status="SUCCEEDED")
        job.write(Folder.at(home() / name))
    assert remove("earlier") == [str(home() / "earlier")]
    assert set(remove("later")) == {str(home() / "later"), run.url}


def test_a_study_takes_only_the_runs_inside_it(tmp_path):
    study = tmp_path / "study"
    inside, outside = stored(study / "1"), stored(tmp_path / "outside")
    (study / "2").symlink_to(outside)
    members = [Member(str(run), "") for run in (inside, study / "2", study / ".." / "outside")]
    begin_study(Folder.at(study), "a study", members)
    assert set(remove(study)) == {str(study), str(inside)}
    assert (outside / "run.json").exists()


def with_users_files(path):
    """Add files with names that a run has too, and return those names."""
    for name in ("job.toml", "log.txt", "figures/mine.png", "thesis.partial"):
        Folder.at(path).write(name, b"mine")
    return {"job.toml", "log.txt", "figures", "thesis.partial"}


@pytest.mark.parametrize("in_home", [False, True])
@pytest.mark.parametrize("kind", ["study", "front"])
def test_a_study_or_a_front_takes_nothing_else_from_its_folder(tmp_path, kind, in_home):
    project = (home() if in_home else tmp_path) / "project"
    mine = with_users_files(project)
    stored(project / "another-run")
    if kind == "study":
        begin_study(Folder.at(project), "a study", [Member(str(stored(project / "1")), "")])
    for name in FRONT_FILES if kind == "front" else ["study.csv"]:
        (project / name).touch()
    remove(project)
    assert {path.name for path in project.iterdir()} == mine | {"another-run"}


def test_a_log_is_the_users_unless_the_run_was_submitted(tmp_path):
    for name in ("solved", "submitted"):
        (stored(tmp_path / name) / "log.txt").touch()
    job = Submission("solve", "ann", submitted=0, status="SUCCEEDED")
    job.write(Folder.at(tmp_path / "submitted"))
    remove(tmp_path / "solved", tmp_path / "submitted")
    assert Folder.at(tmp_path).files() == ["solved/log.txt"]


@pytest.mark.parametrize("command", ["study", "pareto"])
def test_a_job_leaves_a_later_study_in_its_folder(tmp_path, command):
    out = Folder.at(tmp_path)
    job = Submission(command, "ann", time.time() - 60, out=out.url, status="SUCCEEDED")
    job.write(Folder.at(home() / "earlier"))
    begin_study(out, "a study", [])
    assert remove("earlier") == [str(home() / "earlier")]

    job = Submission("study", "ann", time.time(), out=out.url, status="SUCCEEDED")
    job.write(Folder.at(home() / "later"))
    assert set(remove("later")) == {str(home() / "later"), out.url}


def front_job(name, status, path):
    """The folder of a job whose --out is `path`, and that path with a front in it."""
    out = Folder.at(path)
    own = Folder.at(home() / name)
    Submission("pareto", "ann", submitted=0, out=out.url, status=status).write(own)
    for file in FRONT_FILES:
        out.write(file, b"a front")
    return own, out


def test_a_front_that_has_failed_neither_removes_nor_replaces_anothers(tmp_path):
    own, out = front_job("failed", "FAILED", tmp_path)
    _remove_earlier_attempt(own, out)
    remove("failed")
    assert out.files() == list(FRONT_FILES)

    out.remove("pareto.png")  # as an attempt leaves it that is killed while it draws
    _remove_earlier_attempt(own, out)
    assert out.files() == []


@pytest.mark.parametrize("replaced", [False, True])
def test_a_job_takes_its_own_front_with_it_and_no_later_one(tmp_path, replaced):
    own, out = front_job("job", "SUCCEEDED", tmp_path)
    note_front(own, out)
    for name in FRONT_FILES if replaced else []:
        out.write(name, b"a later one")
    remove("job")
    assert [out.exists(name) for name in FRONT_FILES] == [replaced, replaced]


def test_a_jobs_secrets_go_with_it():
    Submission("solve", "ann", submitted=0, status="FAILED").write(Folder.at(home() / "job"))
    keep_settings("job", {"MLFLOW_TRACKING_TOKEN": "secret"})
    remove("job")
    assert kept_settings("job") == {}
