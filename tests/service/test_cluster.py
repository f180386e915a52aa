"""One `jcc cluster up`, watched by strace, from its start to its end."""

import json
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import psutil
import pytest

from jcc_dist.errors import InputError, JccError
from jcc_dist.service import protocol
from jcc_dist.service.client import Client
from jcc_dist.service.ray_api import RayApi
from jcc_dist.service.remote import Remote
from tests.service.support import (
    JOB,
    PLAN,
    TABLE,
    Shell,
    alive,
    assert_loopback_only,
    assert_same_result,
    finish,
    mid_sweep,
    records_of,
    scratch_of,
    statuses_of,
    supervisor,
    titled,
    tracing,
    until,
)


@dataclass
class Cluster:
    shell: Shell
    log: Path
    address: str
    ray_address: str
    tracking_uri: str
    token_file: str


def started(shell, log):
    with (log.parent / "out").open("w+") as out:  # strace would hold a pipe open
        command = sys.executable, "-m", "jcc_dist", "cluster", "up", "--cpus", 2, "--json"
        up = shell.but(*tracing(log)).spawn(*command, stdout=out, stderr=None)
        assert up.wait(240) == 0
        out.seek(0)
        return Cluster(shell, log, **json.load(out))


@pytest.fixture(scope="module")
def clusters(offline, shell, reference, tmp_path_factory):
    """All that have been started. Only the last can be up."""
    try:
        yield [started(shell, tmp_path_factory.mktemp("cluster") / "strace")]
    finally:
        shell.jcc("cluster", "down")


@pytest.fixture
def cluster(clusters, shell, tmp_path_factory):
    """The module's cluster, or a new one if a test has taken it down."""
    if not scratch_of(shell).exists():
        clusters.append(started(shell, tmp_path_factory.mktemp("cluster") / "strace"))
    return clusters[-1]


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setenv("JCC_HOME", str(cluster.shell.home))
    return Remote(cluster.address)


def test_a_job_travels_with_its_model_and_is_tracked_in_the_clusters_mlflow(
    cluster, reference, tmp_path
):
    laptop = Shell(tmp_path / "home", {"NUMBA_CACHE_DIR": tmp_path / "compiled"})
    name = "name=a b; $(touch hacked) 'c'"
    sent = "submit", JOB, "--address", cluster.address, "--set", name, *PLAN, "--wait"
    summary = laptop.json(*sent)
    assert_same_result(summary, reference)
    assert Path(summary["run"]).parent == cluster.shell.home
    assert not list(tmp_path.rglob("*.nbc"))  # the laptop has compiled nothing
    assert summary["mlflow_tracking_uri"] == cluster.tracking_uri
    (record,) = records_of(summary["run"], cluster.tracking_uri)
    assert (record.info.run_id, record.info.status) == (summary["mlflow_run_id"], "FINISHED")
    assert record.info.run_name.startswith(name.removeprefix("name=") + ", safe-optimal")

    job_id = Path(summary["run"]).name
    assert cluster.shell.json("status", job_id)["summary"] == summary
    assert "Sweeping all" in cluster.shell.jcc("logs", job_id).stdout


def test_a_job_can_be_submitted_for_learning(cluster):
    job = JOB.parents[2] / "format-1/learned/job.toml"
    summary = cluster.shell.json("submit", job, "--train", "--wait")
    assert summary["simulated"]["safety_low"] >= summary["alpha"]
    (record,) = records_of(summary["run"], cluster.tracking_uri)
    assert record.data.metrics["seed0.safety"] > 0.5


def test_cancel_then_resume(cluster, client, reference):
    sent = cluster.shell.json("submit", JOB, *PLAN)
    mid_sweep(sent["run"])
    (cancelled,) = client.cancel([sent["id"]])  # the command would take too long to start
    assert cancelled.status == "STOPPED"
    assert f"jcc resume {sent['id']}" in cancelled.error
    until(lambda: statuses_of(sent["run"], cluster.tracking_uri) == ["KILLED"], every=0.2)
    assert "not complete" in cluster.shell.jcc("show", sent["run"], status=1).stderr

    summary = cluster.shell.json("resume", sent["run"], "--ray", cluster.address)
    assert_same_result(summary, reference)
    assert statuses_of(sent["run"], cluster.tracking_uri) == ["FINISHED"]
    until(lambda: client.statuses_of([sent["id"]])[0].status == "SUCCEEDED", every=0.5)


def test_a_front_can_be_submitted_and_fetched(cluster, tmp_path):
    fronts = cluster.shell.json("submit", TABLE, "--pareto", "--wait")
    assert {point["objective"] for point in fronts["points"]} == {"safe-optimal", "classic"}
    cluster.shell.jcc("fetch", "courier-pareto", "--out", tmp_path)
    assert (tmp_path / "pareto.png").read_bytes() == Path(fronts["figure"]).read_bytes()


def test_headers_from_the_environment_reach_the_cluster(cluster, client, monkeypatch):
    foreign = cluster.address.replace("127.0.0.1", "127.1")  # so that its token is not looked up
    monkeypatch.setenv("RAY_AUTH_TOKEN", "wrong")
    token = Path(cluster.token_file).read_text()
    monkeypatch.setenv("RAY_JOB_HEADERS", json.dumps({"authorization": f"Bearer {token}"}))
    assert RayApi(foreign).job(protocol.queue_name(1))


def test_another_version_is_named(client, monkeypatch):
    monkeypatch.setattr(protocol, "VERSION", "0.0.1")
    with pytest.raises(JccError, match=f"0.0.1.*{version('jcc-dist')}"):
        client.resume([])


def test_a_queue_that_has_died_is_started_again(cluster, client):
    before = client.statuses()
    processes = supervisor(cluster.shell, "ray").children(recursive=True)
    (queue,) = titled("python -P -m jcc_dist.head.dispatcher", processes)
    queue.kill()
    until(lambda: client.head.queue()[1] is None)
    assert [job.id for job in client.statuses()] == [job.id for job in before]
    assert client.head.queue()[1]["status"] == "RUNNING"


def test_a_driver_with_another_ray_is_told_both_versions(cluster):
    older = "import ray, jcc_dist.cli as jcc; ray.__version__ = '2.0.1'; jcc.main()"
    solve = "solve", TABLE, "--ray", cluster.ray_address
    refused = finish(cluster.shell.spawn(sys.executable, "-c", older, *solve), status=1)
    assert "2.0.1" in refused.stderr and version("ray") in refused.stderr


def test_a_fault_in_one_job_submits_none(cluster, client, monkeypatch):
    before = client.statuses()
    refused = cluster.shell.jcc("submit", JOB, "--each", "grid.cell=0.1,-1", status=2)
    assert "grid.cell" in refused.stderr
    # Only the head reads the table, which travels in an archive of its own under this limit.
    monkeypatch.setattr("jcc_dist.service.head.MAX_UPLOAD_BYTES", 1000)
    with pytest.raises(InputError, match=f"^{TABLE}: .*moon"):
        Client(cluster.address).submit(TABLE, each={"problem.start": ["depot", "moon"]})
    assert client.statuses() == before
    for unknown in ("nothing", "../version"):
        with pytest.raises(InputError, match="jcc status lists"):
            client.find([unknown])


def test_a_request_without_the_token_is_refused(cluster, client):
    body = json.dumps({"entrypoint": "true"}).encode()
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        with pytest.raises(HTTPError) as refusal:
            build_opener(ProxyHandler({})).open(
                Request(f"{cluster.address}/api/jobs/", body, headers)
            )
        assert refusal.value.code in (401, 403)
    # Spelt like this, it is not recognised as a cluster whose token we hold.
    stranger = cluster.shell.but(RAY_AUTH_TOKEN="wrong")
    refused = stranger.jcc(
        "status", "--address", cluster.address.replace("127.0.0.1", "127.1"), status=1
    )
    assert "RAY_AUTH_TOKEN_PATH" in refused.stderr


def test_the_token_shows_in_no_log_run_record_or_process(cluster, client):
    if not any(job.summary for job in client.statuses()):
        cluster.shell.json("submit", TABLE, "--wait")
    token_file = Path(cluster.token_file)
    token = token_file.read_bytes()
    assert len(token) >= 32 and token_file.stat().st_mode & 0o077 == 0
    logs = list(scratch_of(cluster.shell).glob("session_2*/logs/**/*"))
    assert any(path.name.startswith("job-driver") for path in logs)
    for path in {*logs, *cluster.shell.home.rglob("*")} - {token_file}:
        with suppress(FileNotFoundError):  # such as a database's journal
            assert not path.is_file() or token not in path.read_bytes(), path
    assert token.decode() not in json.dumps(client.head.queue())
    for process in alive(supervisor(cluster.shell, "ray").children(recursive=True)):
        with suppress(psutil.NoSuchProcess):  # idle workers come and go
            assert token.decode() not in str(process.as_dict(["cmdline", "environ"]))


def test_with_mlflow_down_a_job_finishes_and_is_recorded_later(cluster):
    server = supervisor(cluster.shell, "mlflow")
    server.terminate()
    until(lambda: not alive([server]))
    summary = cluster.shell.json("submit", TABLE, "--wait")
    assert summary["grid"]["safety"] == pytest.approx(0.7)
    assert summary["mlflow_run_id"] is None

    assert cluster.shell.json("cluster", "up")["tracking_uri"] == cluster.tracking_uri
    (record,) = records_of(summary["run"], cluster.tracking_uri)
    assert (record.info.status, record.data.metrics["value"]) == ("FINISHED", summary["value"])
    assert cluster.shell.json("show", summary["run"])["mlflow_run_id"] == record.info.run_id


def test_down_stops_what_up_started_and_nothing_else(cluster):
    unfinished = cluster.shell.json("submit", JOB)
    supervisors = [supervisor(cluster.shell, server) for server in ("ray", "mlflow")]
    ours = [process for top in supervisors for process in (top, *top.children(recursive=True))]
    lookalike = [sys.executable, "-c", "input()", "raylet", "gcs_server", "ray::IDLE", "mlflow"]
    with subprocess.Popen(lookalike, stdin=subprocess.PIPE) as other:
        assert unfinished["id"] in cluster.shell.jcc("cluster", "down").stdout
        assert alive([*ours, psutil.Process(other.pid)]) == [psutil.Process(other.pid)]
        other.communicate(b"\n")
    assert not scratch_of(cluster.shell).exists()
    cluster.shell.jcc("remove", unfinished["id"], "--yes")  # or the next head would take it up
    assert "jcc cluster up" in cluster.shell.jcc("status", status=2).stderr
    assert "No Ray" in cluster.shell.jcc("status", "--address", cluster.address, status=1).stderr


def test_the_cluster_used_loopback_alone(clusters):
    for cluster in clusters:
        assert_loopback_only(cluster.log, at_least=20)
