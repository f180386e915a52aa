"""What is decided before any cluster is asked."""

import io
import json
import os
import zipfile

import pytest

from jcc_dist.engine.plan import Counts
from jcc_dist.errors import InputError, JccError
from jcc_dist.job.variants import variants
from jcc_dist.launch import connection, mlflow_uri
from jcc_dist.launch.connection import TESTED_RAY
from jcc_dist.launch.loopback import environment
from jcc_dist.service import batch, cluster
from jcc_dist.service.client import Client
from jcc_dist.service.submission import Notes, SolveRequest, pack, split_log
from tests.service.support import JOB, TABLE


@pytest.mark.parametrize(
    ("each", "values"),
    [
        ("problem.alpha=0.6, 0.9", ["0.6", "0.9"]),
        ("problem.alpha=[0.6,0.9]", ["0.6", "0.9"]),
        ("problem.objective=classic,safest", ["classic", "safest"]),
        ("world.bounds=[[0,4]],[[0,5]]", ["[[0,4]]", "[[0,5]]"]),
        ('name="a,b",c', ['"a,b"', "c"]),
    ],
)
def test_each_splits_at_the_outer_commas(each, values):
    key = each.partition("=")[0]
    assert [v.values for v in variants([JOB], [], [each])] == [f"{key}={v}" for v in values]


@pytest.mark.parametrize("each", ["problem.alpha", "=1,2", "problem.alpha=0.1,,0.2", "name=[a,b"])
def test_a_bad_list_is_refused(each):
    with pytest.raises(InputError):
        variants([JOB], [], [each])


def test_jobs_and_lists_multiply_up_to_a_limit():
    assert len(variants([JOB, TABLE], [], ["problem.alpha=0.1,0.2", "grid.seed=1,2,3"])) == 12
    with pytest.raises(InputError, match="1,000 jobs"):
        variants([JOB], [], ["grid.seed=" + ",".join("0123456789")] * 3)


def test_a_parcel_holds_the_inputs_and_an_absolute_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (submission,) = batch.submissions(variants([JOB], ["name=../a b"], []), "out", Counts(), False)
    archive = zipfile.ZipFile(io.BytesIO(submission.archive))
    assert "job/inputs/code/weather.py" in archive.namelist()
    assert json.loads(archive.read("order.json"))["out"] == str(tmp_path / "out")
    assert submission.id.startswith("a-b-")


def test_a_parcel_that_ray_would_refuse_is_named(monkeypatch):
    monkeypatch.setattr("jcc_dist.service.submission.MAX_UPLOAD_BYTES", 2**20)
    with pytest.raises(InputError, match="Ray takes 1 MiB"):
        pack(SolveRequest("id", None, {}, {}), {"data": os.urandom(2**20)})


def test_notes_leave_the_log_as_it_was(capsys):
    note = Notes()
    print("half a ", end="")
    note(run="a\nb")
    print("line")
    note(solving=True)
    assert split_log(capsys.readouterr().out) == ("half a line\n", {"run": "a\nb", "solving": True})


def test_the_address_given_beats_the_environment(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "head:6379")
    assert Client(None).url == "http://head:8265"
    assert Client("https://other/ray/").url == "https://other/ray"
    for address in ("file:///etc", "http://a b", "http://ann:secret@head"):
        with pytest.raises(InputError, match="URL") as refusal:
            Client(address)
        assert "secret" not in str(refusal.value)


def test_other_machines_join_only_explicitly(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    for variable in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(InputError, match="no single address"):
        cluster.up(host="0.0.0.0")
    with pytest.raises(InputError, match="RAY_AUTH_TOKEN_PATH"):
        cluster.up(join="127.0.0.1:1")
    assert not cluster.down()


THEIRS = "https://ann:secret@mlflow.example"


@pytest.mark.parametrize(
    ("clusters", "uri", "token"),
    [
        (None, THEIRS, "t0ken"),
        ("https://mlflow.example/", THEIRS, "t0ken"),
        ("http://b", "http://b", None),
    ],
)
def test_a_submitters_credentials_go_to_their_own_mlflow_alone(clusters, uri, token):
    names = "MLFLOW_TRACKING_URI", "MLFLOW_TRACKING_TOKEN", "MLFLOW_EXPERIMENT_NAME"
    with environment(dict(zip(names, (THEIRS, "t0ken", "mine"), strict=True))):
        (sent,) = batch.submissions(variants([TABLE], [], []), None, Counts(), False)
    order = json.loads(zipfile.ZipFile(io.BytesIO(sent.archive)).read("order.json"))
    with environment(dict(zip(names, (clusters, None, None), strict=True))):
        mlflow_uri.adopt(order["tracking"])
        assert [os.environ.get(name) for name in names] == [uri, token, "mine"]


@pytest.mark.parametrize(("clusters", "expected"), [(THEIRS, "7"), ("http://b", None)])
def test_an_experiments_id_goes_only_to_the_server_that_it_is_from(clusters, expected):
    with environment({"MLFLOW_TRACKING_URI": THEIRS, "MLFLOW_EXPERIMENT_ID": "7"}):
        sent = mlflow_uri.users_settings()
    with environment({"MLFLOW_TRACKING_URI": clusters, "MLFLOW_EXPERIMENT_ID": None}):
        mlflow_uri.adopt(sent)
        assert mlflow_uri.experiment_id() == expected


@pytest.mark.parametrize("text", ["secret", '["secret"]', '{"A": 1}', '{"A": "secret\\nB: c"}'])
def test_bad_headers_are_refused_and_not_shown(monkeypatch, text):
    monkeypatch.setenv("RAY_JOB_HEADERS", text)
    with pytest.raises(InputError, match="RAY_JOB_HEADERS") as refusal:
        Client("http://127.0.0.1:1")
    assert "secret" not in str(refusal.value)


def test_a_ray_without_the_private_parts_that_we_use_is_named(monkeypatch):
    monkeypatch.delattr("ray._raylet.AuthenticationTokenLoader")
    with (
        pytest.raises(JccError, match=f"install Ray {TESTED_RAY}"),
        connection._driver_settings(None, on_loopback=True),
    ):
        pass
    assert f"ray=={TESTED_RAY}." in (JOB.parents[3] / "constraints.txt").read_text()
