"""A head's MLflow server, as a laptop sees it that shares neither its disk nor its packages."""

import json
import shutil
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.launch.loopback import QUIET_MLFLOW, environment
from jcc_dist.launch.mlflow_server import MlflowServer
from jcc_dist.launch.mlflow_uri import embedded_uri
from jcc_dist.runs.catalog import tracked_id
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import VALUE_CHUNK
from jcc_dist.runs.writing import complete
from jcc_dist.tracking import download, leftovers, model, tracker
from jcc_dist.tracking.copy_names import artifact_name, file_name
from jcc_dist.tracking.delivery import Uploader
from jcc_dist.tracking.journal import Journal, open_journal
from tests.service import network
from tests.service.support import Shell, finish, mlflow_client
from tests.support import ROOT

HEAD = "198.51.100.1"  # not a private address, which MLflow would accept as a host by itself
URL = f"http://{HEAD}:5000"
TOKEN = "0123456789abcdef"
WARNINGS = ["The cells are coarse."]
# The first two are recorded in the SQLite file before there is a server, and the others through it.
STORED = {"table": 1, "task": 2, "grid": 1, "learned": 1, "outcomes": 2, "refined": 3}

ONLY_MLFLOW = """
import json, sys
sys.modules["jcc_dist"] = None
import mlflow, pandas

runs = mlflow.search_runs(experiment_names=["jcc"], order_by=["start_time"])
runs = runs.drop_duplicates("tags.mlflow.runName").set_index("tags.mlflow.runName")
result = {"listed": list(runs.index)}
for name, states in json.loads(sys.argv[1]).items():
    run = runs.loc[name]
    uri = run["tags.jcc.model"] if name == "grid" else f"runs:/{run.run_id}/controller"
    if name == "table":
        uri = f"models:/courier/{mlflow.register_model(uri, 'courier').version}"
    elif name == "task":  # by its location, as older programs do
        logged = mlflow.get_logged_model(run["tags.jcc.model"].removeprefix("models:/"))
        client = mlflow.MlflowClient()
        client.create_registered_model("task")
        client.create_model_version("task", logged.artifact_location, model_id=logged.model_id)
        uri = "models:/task/1"
    controller = mlflow.pyfunc.load_model(uri)
    rows = pandas.DataFrame({"seed": range(8)})
    result[name] = []
    for state in states:
        answer = controller.predict(rows.assign(state=[state] * len(rows)))
        result[name].append(answer["input"].tolist())
        rows = answer[["saved"]]
result["metadata"] = controller.metadata.metadata
result["warnings"] = run["tags.jcc.warnings"]
result["files"] = [file.path for file in mlflow.artifacts.list_artifacts(run_id=run.run_id)]
print(json.dumps(result))
"""
REQUESTS = """
import http.client, json, sys

statuses = []
for method, path, headers in json.loads(sys.argv[2]):
    connection = http.client.HTTPConnection(sys.argv[1], 5000)
    body = '{"max_results": 1}' if method == "POST" else None
    connection.request(method, path, body, {"Content-Type": "application/json"} | headers)
    statuses.append(connection.getresponse().status)
print(json.dumps(statuses))
"""
LOAD_RUN = """
import json, sys
import jcc_dist as jcc

run = jcc.load_run(sys.argv[1])
controller = run.controller(seed=0)
assert "mlflow" not in sys.modules
print(json.dumps([run.summary, controller.act(json.loads(sys.argv[2])).tolist()]))
"""


def states_of(name):
    """Those of the longest episode that was recorded with the stored run."""
    episodes = json.loads((ROOT / f"tests/format-{STORED[name]}/{name}-actions.json").read_text())
    return [state for state, _ in max(episodes, key=len)]


def recorded(name, folder, **results):
    """A copy of a stored run, recorded in the current MLflow."""
    shutil.copytree(ROOT / f"tests/format-{STORED[name]}/{name}", folder)
    run = Folder.at(folder)
    run.remove("tracking.json")
    run.write_json("run.json", run.read_json("run.json") | {"title": name, "owner": "ann"})
    complete(run, run.read_json("summary.json") | results)
    journal = open_journal(run, name, {})
    journal.write(run)
    uploader = Uploader(run)
    uploader.settle(journal)
    assert uploader.deliver(journal) is None
    return run


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    network.require_namespaces()
    root = tmp_path_factory.mktemp("lab")
    home = root / "head" / "a home"
    home.mkdir(parents=True)
    (home / "token").write_text(f"{TOKEN}\n")
    with ExitStack() as stack:
        head, laptop = (stack.enter_context(closing(network.Machine())) for _ in range(2))
        head.become_switch(HEAD)
        laptop.plug_into(head, "laptop", "198.51.100.2")
        laptop.run("mount -t tmpfs hidden", home.parent)
        stack.enter_context(head.entered())
        stack.enter_context(environment({"JCC_HOME": str(home), "no_proxy": "*", **QUIET_MLFLOW}))
        runs = {name: recorded(name, home / name) for name in list(STORED)[:2]}
        server = MlflowServer(embedded_uri(), 5000, HEAD, home / "token")
        stack.callback(server.stop)
        server.wait_until_up()
        stack.enter_context(environment({"MLFLOW_TRACKING_URI": server.url}))
        runs |= {name: recorded(name, home / name, warnings=WARNINGS) for name in list(STORED)[2:]}
        shell = Shell(
            root / "laptop" / "home", QUIET_MLFLOW | {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": 0}
        )
        yield SimpleNamespace(
            home=home, runs=runs, machine=laptop, head=shell, laptop=shell.but(*laptop.prefix)
        )
        assert TOKEN not in server.log.read_text()


def python(shell, script, *arguments):
    return json.loads(finish(shell.spawn(sys.executable, "-c", script, *arguments)).stdout)


def test_a_client_with_only_mlflow_gets_the_same_actions(lab):
    states = {name: states_of(name) for name in STORED}
    laptop = lab.laptop.but(MLFLOW_TRACKING_URI=URL, MLFLOW_TRACKING_TOKEN=TOKEN)
    result = python(laptop, ONLY_MLFLOW, json.dumps(states))
    assert set(result["listed"]) == set(STORED)
    for name, folder in lab.runs.items():
        run = jcc.load_run(folder.url)
        controllers = [run.controller(seed) for seed in range(8)]
        expected = [
            [np.asarray(each.act(x)).tolist() for each in controllers] for x in states[name]
        ]
        assert result[name] == expected, name
    assert result["metadata"]["certificate"]["simulated"] == run.summary["simulated"]
    assert (result["metadata"]["owner"], result["metadata"]["warnings"]) == ("ann", WARNINGS)
    assert result["warnings"] == WARNINGS[0]
    assert {"job.toml", "run"} <= set(result["files"])


def test_other_machines_need_the_token_on_every_route_and_the_head_does_not(lab):
    run_id = tracked_id(lab.runs["table"])
    search = "/api/2.0/mlflow/experiments/search"
    routes = [
        ("GET", "/"),
        ("GET", "/health"),
        ("GET", f"/api/2.0/mlflow/runs/get?run_id={run_id}"),
        ("GET", f"/get-artifact?run_id={run_id}&path=job.toml"),
        ("GET", f"/api/2.0/mlflow-artifacts/artifacts/{run_id}/artifacts/job.toml"),
        ("POST", search),
        ("POST", search.replace("/api/", "/ajax-api/")),
    ]
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    mistakes = [
        {},
        {"Authorization": f"Bearer {TOKEN[:-1]}"},
        {"Authorization": "Basic ?"},
        {"X-Forwarded-For": "127.0.0.1", "Host": "127.0.0.1:5000"},
    ]
    others = [("POST", "/graphql"), ("POST", "/v1/traces")]
    refused = [(*route, headers) for route in routes + others for headers in mistakes]
    allowed = [(*route, bearer) for route in routes]
    allowed.append(("POST", search, bearer | {"Host": "gpu7:5000", "Origin": "http://gpu7:5000"}))
    from_other_page = ("POST", search, bearer | {"Origin": "http://other.example"})
    statuses = python(lab.laptop, REQUESTS, HEAD, json.dumps([*refused, *allowed, from_other_page]))
    assert statuses == [401] * len(refused) + [200] * len(allowed) + [403]

    plain = [(*route, {}) for route in routes]
    rebound = ("POST", search, {"Host": "other.example:5000"})
    missing = ("GET", f"/api/2.0/mlflow-artifacts/artifacts/{run_id}/artifacts/controller", {})
    for address in (HEAD, "127.0.0.1"):
        own_page = ("POST", search, {"Origin": f"http://{address}:5000"})
        requests = json.dumps([*plain, own_page, rebound, missing])
        assert python(lab.head, REQUESTS, address, requests) == [200] * len(plain) + [200, 403, 404]


def test_a_run_loads_by_its_id_without_its_values(lab, tmp_path):
    with environment({"JCC_HOME": str(tmp_path)}):  # not the server's, so the files are uploaded
        folder = recorded("grid", tmp_path / "elsewhere")
    state = states_of("grid")[0]
    laptop = lab.laptop.but(MLFLOW_TRACKING_URI=f"http://anyone:{TOKEN}@{HEAD}:5000")
    summary, u = python(laptop, LOAD_RUN, f"runs:/{tracked_id(folder)}", json.dumps(state))
    run = jcc.load_run(folder.url)
    assert summary["simulated"] == run.summary["simulated"]
    assert u == run.controller(seed=0).act(state).tolist()
    files = Folder(summary["run"]).files()
    assert "job.toml" in files and not any(map(VALUE_CHUNK.fullmatch, files))


def test_a_run_that_cannot_be_loaded_says_why(lab):
    with lab.machine.entered(), pytest.raises(jcc.JccError, match="Set MLFLOW_TRACKING_TOKEN"):
        jcc.load_run(f"runs:/{tracked_id(lab.runs['table'])}")
    with pytest.raises(jcc.InputError, match="must be runs:/ID"):
        jcc.load_run("runs:/../table")
    assert not any((lab.home / ".from-mlflow").iterdir())


def test_the_copy_takes_no_room_and_the_sqlite_file_still_names_its_folder(lab):
    client = mlflow_client(embedded_uri())
    for name in ("table", "grid"):
        run_id = tracked_id(lab.runs[name])
        assert "run" in [file.path for file in client.list_artifacts(run_id)]
        link = lab.home / "mlflow-artifacts" / run_id / "artifacts/run/controller.npz"
        assert link.samefile(lab.home / name / "controller.npz")


def test_no_artifact_is_downloaded_to_another_folder(lab, tmp_path):
    run_id = tracked_id(recorded("table", lab.home / "odd"))
    mlflow_client(URL).log_text(run_id, "", "run/~2E~2E/outside")
    with pytest.raises(jcc.JccError, match=r"named '\.\./outside'"):
        download.download(URL, run_id, tmp_path / "run")
    assert not any(tmp_path.iterdir())
    odd = "inputs/50% #1?..~é.csv"
    assert file_name(artifact_name(odd)) == odd and not set("%#? ") & set(artifact_name(odd))


def test_a_huge_policy_gets_no_model_and_a_tag_says_why(lab, monkeypatch):
    monkeypatch.setattr(model, "MAX_POLICY_BYTES", 1000)
    record = mlflow_client(URL).get_run(tracked_id(recorded("grid", lab.home / "huge")))
    assert record.info.status == "FINISHED" and not record.outputs.model_outputs
    assert record.data.tags["jcc.model"].startswith("none: its policy takes")
    assert record.data.tags["jcc.copy"] == f"runs:/{record.info.run_id}"


def test_a_large_controller_follows_the_status_and_is_logged_once(lab):
    run = Folder.at(shutil.copytree(ROOT / "tests/format-1/grid", lab.home / "large"))
    journal = Journal("grid", URL, "other", {})
    hurried = Uploader(run)
    hurried.settle(journal)
    assert hurried.deliver(journal, quickly=True) is None and hurried.has_pending
    client = mlflow_client(URL)
    record = client.get_run(hurried.run_id)
    assert (record.info.status, record.data.tags["jcc.model"]) == ("FINISHED", "pending")
    client.create_logged_model(record.info.experiment_id, "controller", hurried.run_id)  # cut off
    assert Uploader(run).deliver(journal) is None
    (logged,) = client.search_logged_models(
        [record.info.experiment_id], f"source_run_id = '{hurried.run_id}'"
    )
    assert str(logged.status) == "READY"
    assert "simulated.safety_low" in [metric.key for metric in logged.metrics]
    assert len(client.get_metric_history(hurried.run_id, "simulated.safety_low")) == 1


def test_deleting_frees_the_disk_but_spares_a_registered_model_and_a_copys_original(
    lab, monkeypatch
):
    plain, registered, original = (recorded("table", lab.home / name) for name in "abc")
    copy = Folder.at(shutil.copytree(original.url, lab.home / "copy"))
    client = mlflow_client(URL)
    records = [client.get_run(tracked_id(run)) for run in (plain, registered, original)]
    models = [record.outputs.model_outputs[0].model_id for record in records]
    client.create_registered_model("kept")
    client.create_model_version("kept", f"models:/{models[1]}", model_id=models[1])

    monkeypatch.setattr(tracker, "catch_up", lambda: None)  # as if MLflow were down just then
    tracker.delete_records([plain, registered, copy])
    shutil.rmtree(plain.url)
    said = " ".join(leftovers.carry_out_orders())
    leftovers.deliver_all()

    assert "models:/kept/1" in said and "is a copy" in said
    stages = [client.get_run(record.info.run_id).info.lifecycle_stage for record in records]
    assert stages == ["deleted", "deleted", "active"]
    names = {path.name for path in Path(lab.home, "mlflow-artifacts").rglob("*")}
    assert [record.info.run_id in names for record in records] == [False, False, True]
    assert [model_id in names for model_id in models] == [False, True, True]
    assert not any((lab.home / ".outbox").iterdir())
