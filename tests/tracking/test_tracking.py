"""Real drivers and uploaders, and what a real MLflow holds afterwards."""

import csv
import json
import os
import signal
import socket
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from jcc_dist.launch.loopback import QUIET_MLFLOW
from jcc_dist.launch.mlflow_uri import chosen_uri, database_file, without_credentials
from jcc_dist.runs.catalog import tracked_id
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.writing import complete
from jcc_dist.tracking import leftovers, outbox, tags
from jcc_dist.tracking.delivery import Uploader
from jcc_dist.tracking.journal import Journal
from jcc_dist.tracking.process import UPLOADER, early_uploader
from jcc_dist.tracking.tracker import Tracker, catch_up, record_end, record_waiting
from tests.service.support import Shell, finish, mlflow_client, records_of, statuses_of, until
from tests.support import ROOT

DRIVER = """
import json, sys, time
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lock import exclusive
from jcc_dist.tracking.tracker import Tracker

folder, rounds, ending = Folder(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
parameters = {"problem": {"alpha": 0.6}, "cost.it's/../x": "y" * 7000, "rounds": rounds}
try:
    with exclusive(folder), Tracker(folder, "o'name", parameters) as tracker:
        for step in range(rounds):
            tracker.log(step, {"gap": 1 / (step + 1), "bound": float("inf")})
            tracker.branch(f"λ {step}", {"lambda": step}, {"seconds": 2.0}, 1000.0, 1002.0)
        print(json.dumps(tracker.identity()), flush=True)
        assert "mlflow" not in sys.modules
        if ending == "wait":
            time.sleep(240)
        if ending == "raise":
            raise ArithmeticError("it broke")
        folder.write("job.toml", b"name = 'x'")
        folder.write("figures/map.png", b"picture")
        folder.write("solution.zarr/zarr.json", b"{}")
        summary = {"gap": 0.0, "grid": {"safety": 0.6}, "alpha": None, "run": folder.url}
        folder.write_json("summary.json", summary)
        tracker.finish(summary)
except (ArithmeticError, KeyboardInterrupt):
    pass
"""


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    return Shell(tmp_path_factory.mktemp("tracking") / "a home")


@pytest.fixture(scope="module")
def uri(shell):
    return f"sqlite:///{shell.home}/mlflow.db"


def drive(shell, name, ending="finish", rounds=2):
    return shell.spawn(sys.executable, "-c", DRIVER, shell.home / name, rounds, ending)


@pytest.fixture(scope="module")
def drivers(shell):
    """Four that start at once, before there is a database, and the run ids that they learn."""
    endings = {"finished": "finish", "failed": "raise", "interrupted": "wait", "killed": "wait"}
    started = {name: drive(shell, name, ending) for name, ending in endings.items()}
    try:
        ids = {name: json.loads(driver.stdout.readline())[0] for name, driver in started.items()}
        yield {name: (driver, ids[name]) for name, driver in started.items()}
    finally:
        for driver in started.values():
            with driver:
                driver.kill()
        until(lambda: not any((shell.home / ".outbox").iterdir()))


def branches(client, record):
    table = Path(client.download_artifacts(record.info.run_id, "branches.csv"))
    return list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))


def test_a_finished_run_is_whole_when_its_driver_ends(shell, uri, drivers):
    driver, run_id = drivers["finished"]
    assert driver.wait() == 0
    client, run = mlflow_client(uri), shell.home / "finished"
    record = client.get_run(run_id)
    assert (record.info.status, record.info.run_name) == ("FINISHED", "o'name")
    assert record.data.metrics == {"gap": 0.0, "grid.safety": 0.6}
    assert record.data.params["problem.alpha"] == "0.6"
    assert record.data.tags["jcc.arrays"] == f"{run}/solution.zarr"
    files = [file.path for file in client.list_artifacts(run_id)]
    assert files == ["branches.csv", "figures", "job.toml"]
    assert [file.path for file in client.list_artifacts(run_id, "figures")] == ["figures/map.png"]
    first, _ = branches(client, record)
    assert (first["lambda"], first["seconds"]) == ("0", "2.0")
    assert first["ended"] == "1970-01-01T00:16:42.000+00:00"
    assert all(
        "jcc.run" in each.data.tags for each in client.search_runs(record.info.experiment_id)
    )
    assert tracked_id(Folder.at(run)) == run_id
    assert [path.name for path in shell.home.parent.iterdir()] == [shell.home.name]


def test_an_exception_is_a_failure_with_its_message(uri, drivers):
    driver, run_id = drivers["failed"]
    driver.wait()
    client = mlflow_client(uri)
    until(lambda: client.get_run(run_id).info.status != "RUNNING")  # the uploader may outlast it
    record = client.get_run(run_id)
    assert (record.info.status, record.data.tags["jcc.error"]) == ("FAILED", "it broke")


@pytest.mark.parametrize(
    ("name", "how"), [("interrupted", signal.SIGINT), ("killed", signal.SIGKILL)]
)
def test_a_stopped_run_does_not_stay_running(shell, uri, drivers, name, how):
    assert statuses_of(shell.home / name, uri) == ["RUNNING"]
    drivers[name][0].send_signal(how)
    until(lambda: statuses_of(shell.home / name, uri) == ["KILLED"], every=0.1)


def test_a_resumed_run_goes_on_in_the_same_record_without_duplicates(shell, uri, drivers):
    driver, run_id = drivers["failed"]
    driver.wait()
    assert json.loads(finish(drive(shell, "failed", rounds=3)).stdout) == [run_id, uri]
    client, (record,) = mlflow_client(uri), records_of(shell.home / "failed", uri)
    assert record.info.status == "FINISHED" and "jcc.error" not in record.data.tags
    assert sorted(point.step for point in client.get_metric_history(run_id, "gap")) == [0, 1, 2, 3]
    assert [row["branch"] for row in branches(client, record)] == ["λ 0", "λ 1", "λ 2"]


@pytest.mark.parametrize("fault", ["refuses", "hangs"])
def test_a_server_that_is_down_costs_seconds_and_its_password_is_not_stored(tmp_path, fault):
    with socket.create_server(("127.0.0.1", 0)) as server:
        place = f"127.0.0.1:{server.getsockname()[1]}"
        if fault == "refuses":
            server.close()
        shell = Shell(tmp_path, {"MLFLOW_TRACKING_URI": f"http://ann:s3cr@t@{place}"})
        began = time.monotonic()
        done = finish(drive(shell, "run"))
    assert time.monotonic() - began < 15  # MLflow's own client takes four minutes
    assert json.loads(done.stdout) == [None, f"http://{place}"]
    assert "jcc runs" in done.stderr and "s3cr" not in done.stderr
    assert not any(b"s3cr" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_records_that_could_not_be_sent_are_caught_up(shell, uri, drivers, tmp_path, monkeypatch):
    (link := tmp_path / "link").touch()  # a file, where the database's folder should be
    late = Shell(tmp_path / "home", {"MLFLOW_TRACKING_URI": f"sqlite:///{link}/mlflow.db"})
    assert json.loads(finish(drive(late, "run")).stdout)[0] is None
    link.unlink()
    link.symlink_to(shell.home)
    monkeypatch.setenv("JCC_HOME", str(late.home))
    catch_up()
    (record,) = records_of(late.home / "run", uri)
    assert (record.info.status, len(branches(mlflow_client(uri), record))) == ("FINISHED", 2)
    assert tracked_id(Folder.at(late.home / "run")) == record.info.run_id
    assert not any((late.home / ".outbox").iterdir())


def test_deferred_records_stay_out_of_sqlite_until_they_are_caught_up(
    shell, uri, drivers, monkeypatch
):
    done = finish(drive(shell.but(JCC_DEFER_TRACKING=1), "deferred"))
    assert "did not take" not in done.stderr and json.loads(done.stdout)[0] is None
    assert statuses_of(shell.home / "deferred", uri) == []
    monkeypatch.setenv("JCC_HOME", str(shell.home))
    catch_up()
    assert statuses_of(shell.home / "deferred", uri) == ["FINISHED"]


def test_a_run_ends_though_its_artifact_store_fails_and_is_completed_later(uri, drivers, tmp_path):
    (store := tmp_path / "store").touch()  # a file, where a folder should be
    (client := mlflow_client(uri)).create_experiment("broken", store.as_uri())
    (folder := Folder.at(tmp_path / "run")).write("job.toml", b"")
    journal = Journal("run", uri, "broken", {}, status="FINISHED", ended=time.time())
    uploader = Uploader(folder)
    assert "figures could not be stored" in uploader.deliver(journal)
    record = client.get_run(uploader.run_id)
    assert record.info.status == "FINISHED" and "figures" in record.data.tags["jcc.error"]
    store.unlink()
    assert uploader.deliver(journal) is None
    assert "jcc.error" not in client.get_run(uploader.run_id).data.tags
    assert [file.path for file in client.list_artifacts(uploader.run_id)] == ["job.toml"]


@pytest.mark.parametrize(
    ("stored", "status", "metrics"), [(b"0.6", "FINISHED", {"safety": 0.6}), (b"0.9", "KILLED", {})]
)
def test_a_dead_drivers_summary_is_sent_only_if_it_is_intact(tmp_path, stored, status, metrics):
    folder = Folder.at(tmp_path)
    complete(folder, {"safety": 0.6})
    folder.write("summary.json", folder.read("summary.json").replace(b"0.6", stored))
    journal = Journal("run", "unused", "jcc", {})
    Uploader(folder).settle(journal)
    assert (journal.status, journal.summary) == (status, metrics)


@pytest.fixture
def queued(shell, uri, drivers, tmp_path, monkeypatch):
    """A run that has just been queued."""
    monkeypatch.setenv("JCC_HOME", str(tmp_path))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    folder = Folder.at(tmp_path / "job-1")
    folder.write_json("run.json", {"name": "job", "owner": "ann", "id": "job-1"})
    record_waiting(folder, "job", {"problem.alpha": 0.6})
    return folder


def test_a_queued_job_has_one_record_through_all_its_states(uri, queued):
    leftovers.deliver_all()
    (record,) = records_of(queued.url, uri)
    assert (record.info.status, record.info.user_id) == ("SCHEDULED", "ann")
    assert (record.data.tags["jcc.owner"], record.data.tags["jcc.id"]) == ("ann", "job-1")
    record_end(queued, "FAILED", "It crashed.")
    leftovers.deliver_all()
    assert records_of(queued.url, uri)[0].data.tags["jcc.error"] == "It crashed."

    record_waiting(queued, "job", {})
    queued.remove("tracking-receipt.json")  # as if its uploader had been killed before writing it
    with Tracker(queued, "job", {"plan.slabs": 2}) as tracker:
        queued.write_json("summary.json", {})
        tracker.finish({})
    record_end(queued, "KILLED", None)
    record_waiting(queued, "job", {})
    assert outbox.is_empty()
    (record,) = records_of(queued.url, uri)
    assert record.info.status == "FINISHED" and "jcc.error" not in record.data.tags
    assert record.data.params == {"problem.alpha": "0.6", "plan.slabs": "2"}


def test_a_change_is_not_lost_to_an_uploader_that_has_read_the_older_journal(uri, queued):
    with outbox.holding_ticket(queued, timeout=0):
        older = Journal.read(queued)
        record_end(queued, "KILLED", None)
        assert Uploader(queued).deliver(older) is None
        outbox.remove_ticket(queued)
    assert statuses_of(queued.url, uri) == ["SCHEDULED"]
    leftovers.deliver_all()
    assert statuses_of(queued.url, uri) == ["KILLED"] and outbox.is_empty()


def test_a_journal_of_the_first_release_is_sent(uri, drivers, tmp_path):
    journal = Journal.read(Folder.at(ROOT / "tests" / "format-1-interrupted"))
    journal.uri = uri
    uploader = Uploader(Folder.at(tmp_path))
    uploader.settle(journal)
    assert uploader.deliver(journal) is None
    assert statuses_of(tmp_path, uri) == ["KILLED"]


def test_an_uploader_that_gets_no_run_ends_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("JCC_HOME", str(tmp_path))

    def uploaders():
        processes = psutil.process_iter(["cmdline", "environ"])
        ours = [p for p in processes if (p.info["environ"] or {}).get("JCC_HOME") == str(tmp_path)]
        return [p for p in ours if UPLOADER in (p.info["cmdline"] or ())]

    with early_uploader():
        until(uploaders)
    until(lambda: not uploaders(), seconds=20)
    assert not any(tmp_path.iterdir())


USERS_EXPERIMENT = """
import sys
import mlflow
from jcc_dist.runs.folder import Folder
from jcc_dist.tracking.tracker import Tracker

mlflow.set_experiment("my own")
with Tracker(Folder(sys.argv[1]), "run", {}) as tracker:
    tracker.finish({})
print(*[run.info.status for run in mlflow.search_runs(output_format="list")])
"""
PLUGIN = """
import numpy
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository

def repository(uri, **options):
    return LocalArtifactRepository(uri.removeprefix("plugin:").removeprefix("//"))
"""


def test_a_run_goes_to_the_experiment_that_the_program_has_set(shell, drivers, tmp_path):
    drivers["finished"][0].wait()
    with closing(sqlite3.connect(shell.home / "mlflow.db")) as made:
        made.execute("VACUUM INTO ?", [str(tmp_path / "mlflow.db")])  # MLflow's own default store
    user = Shell(tmp_path / "home", QUIET_MLFLOW | {"MLFLOW_EXPERIMENT_NAME": "overruled"})
    done = finish(user.spawn(sys.executable, "-c", USERS_EXPERIMENT, tmp_path / "run"))
    assert done.stdout == "FINISHED\n"


def test_an_experiments_id_that_the_store_lacks_gives_way_to_the_name(uri, drivers, tmp_path):
    uploader = Uploader(Folder.at(tmp_path))
    assert uploader.deliver(Journal("run", uri, "jcc", {}, experiment_id="404")) is None
    assert statuses_of(tmp_path, uri) == ["RUNNING"]


def test_an_mlflow_plugin_may_import_numpy(shell, uri, drivers, tmp_path):
    plugins = Folder.at(tmp_path / "plugins")
    plugins.write("plugin.py", PLUGIN.encode())
    plugins.write("plugin-1.dist-info/METADATA", b"Name: plugin\nVersion: 1\n")
    entry = b"[mlflow.artifact_repository]\nplugin = plugin:repository\n"
    plugins.write("plugin-1.dist-info/entry_points.txt", entry)
    mlflow_client(uri).create_experiment("plugged", f"plugin://{tmp_path}/store")
    path = os.pathsep.join([plugins.url, str(ROOT)])
    done = finish(drive(shell.but(PYTHONPATH=path, MLFLOW_EXPERIMENT_NAME="plugged"), "plugged"))
    assert done.stderr == ""
    assert list(tmp_path.glob("store/*/artifacts/job.toml"))


@pytest.mark.parametrize("fault", ["no interpreter", "no process"])
def test_an_uploader_that_cannot_start_is_reported_and_its_run_is_sent_later(
    uri, drivers, tmp_path, monkeypatch, caplog, fault
):
    monkeypatch.setenv("JCC_HOME", str(tmp_path))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with monkeypatch.context() as broken:
        # The system refuses to start even the shell with so long an argument.
        name = "missing-python" if fault == "no interpreter" else "x" * 2**22
        broken.setattr(sys, "executable", str(tmp_path / name))
        with early_uploader(), Tracker(Folder.at(tmp_path / "run"), "run", {}) as tracker:
            assert tracker.identity() == (None, uri)
            tracker.finish({})
    assert "did not take this run's records" in caplog.text
    assert ("missing-python" if fault == "no interpreter" else "too long") in caplog.text
    (ticket,) = (tmp_path / ".outbox").iterdir()
    assert ticket.read_text() == str(tmp_path / "run")


def test_a_name_in_a_warning_is_not_read_as_markdown():
    warning = "The table has both *a_b* and <i>[c](d)."
    assert tags.of_warnings([warning]) == {
        tags.WARNINGS: warning,
        tags.DESCRIPTION: r"**Warning:** The table has both \*a\_b\* and &lt;i&gt;\[c\](d).",
    }


def test_uris(monkeypatch, tmp_path):
    assert without_credentials("postgresql://a:b/c@db:1/x?password=d") == "postgresql://db:1/x"
    assert without_credentials("sqlite:////home/a@b/x.db") == "sqlite:////home/a@b/x.db"
    (odd := tmp_path / "50%?").mkdir()
    monkeypatch.chdir(odd)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///x.db")
    assert database_file(chosen_uri()) == odd / "x.db"
