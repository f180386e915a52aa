"""`jcc remove` deletes runs, and nothing else."""

import shutil

import pytest

from jcc_dist.errors import InputError, JccError
from jcc_dist.runs.catalog import list_runs
from jcc_dist.runs.folder import Folder, home
from jcc_dist.runs.lock import exclusive
from jcc_dist.runs.study import Member, begin_study
from jcc_dist.runs.submission import Submission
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
