"""What is decided before any cluster is asked."""

import io
import os
import zipfile

import pytest

from jcc_dist.errors import InputError, JccError
from jcc_dist.job.variants import variants
from jcc_dist.launch import connection, mlflow_uri
from jcc_dist.launch.connection import TESTED_RAY
from jcc_dist.launch.loopback import environment
from jcc_dist.service import cluster, fetch, head
from jcc_dist.service.batch import Terms, pack
from jcc_dist.service.durations import seconds_of
from jcc_dist.service.ray_api import RayApi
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


def test_jobs_share_their_files_and_the_output_is_left_to_the_head():
    jobs = variants([JOB], ["name=../a b"], ["problem.alpha=0.5,0.6"])
    batch, blobs = pack(jobs, Terms(out="out", time_limit="1h30m"), as_study=True)
    first, second = batch.orders
    assert "inputs/code/weather.py" in first.files and first.id.startswith("a-b-")
    assert len(blobs) == len(first.files) + 1  # only job.toml differs
    assert (batch.out, batch.time_limit, second.changes["problem.alpha"]) == ("out", 5400, "0.6")


def test_files_beyond_rays_limit_are_spread_over_archives_or_named(monkeypatch):
    monkeypatch.setattr(head, "MAX_UPLOAD_BYTES", 2**20)
    files = {name: os.urandom(2**19) for name in "abc"}
    archives = [zipfile.ZipFile(io.BytesIO(each)) for each in head._archives(files)]
    assert [archive.namelist()[1:] for archive in archives] == [["a"], ["b"], ["c"]]
    with pytest.raises(InputError, match="Ray takes 1 MiB"):
        list(head._archives({"data": os.urandom(2**20)}))


@pytest.mark.parametrize(
    ("limit", "seconds"),
    [("2h", 7200), (" 1H 30 min", 5400), ("1.5d", 129_600), ("1-02:00:05", 93_605), (90, 90)],
)
def test_a_time_limit_is_read_as_people_write_it(limit, seconds):
    assert seconds_of(limit) == seconds


@pytest.mark.parametrize("limit", ["90", "0s", "-1h", "2 months", "1:30", "", True, float("nan")])
def test_an_unclear_time_limit_is_refused(limit):
    with pytest.raises(InputError, match="such as 90s"):
        seconds_of(limit)


@pytest.mark.parametrize("name", ["../x", "/etc/x", "a/../../x", ""])
def test_a_fetch_takes_no_name_that_leads_out_of_its_folder(name):
    with pytest.raises(JccError, match="not inside"):
        fetch._safe_name(name)


def test_the_address_given_beats_the_environment(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "head:6379")
    assert RayApi(None).url == "http://head:8265"
    assert RayApi("https://other/ray/").url == "https://other/ray"
    for address in ("file:///etc", "http://a b", "http://ann:secret@head"):
        with pytest.raises(InputError, match="URL") as refusal:
            RayApi(address)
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
        batch, _ = pack(variants([TABLE], [], []), Terms(), as_study=False)
    with environment(dict(zip(names, (clusters, None, None), strict=True))):
        mlflow_uri.adopt(batch.tracking)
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
        RayApi("http://127.0.0.1:1")
    assert "secret" not in str(refusal.value)


def test_a_ray_without_the_private_parts_that_we_use_is_named(monkeypatch):
    monkeypatch.delattr("ray._raylet.AuthenticationTokenLoader")
    with (
        pytest.raises(JccError, match=f"install Ray {TESTED_RAY}"),
        connection._driver_settings(None, on_loopback=True),
    ):
        pass
    assert f"ray=={TESTED_RAY}." in (JOB.parents[3] / "constraints.txt").read_text()
