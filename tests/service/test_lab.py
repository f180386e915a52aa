"""From a laptop that shares no disk with the cluster, and back."""

import json
import shutil
import socket
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.runs.folder import checksum
from jcc_dist.service.head import Head
from tests.service.lab import HEAD, Lab
from tests.service.network import require_namespaces
from tests.service.support import TABLE, assert_same_result, finish, until

ALPHAS = [0.5, 0.6, 0.999, 0.9999, 0.8, 0.7]  # two are out of reach, and fail alone
REACHED = [alpha < 0.99 for alpha in ALPHAS]
STUDY_FROM_PYTHON = """
import json, sys
import jcc_dist as jcc

client = jcc.Client(sys.argv[1])
study = client.submit(sys.argv[2], each={"problem.alpha": json.loads(sys.argv[3])}, cpus=1)
*others, last = study.jobs()
last.cancel()
others[0].wait()
print(json.dumps([job.status() for job in study.jobs()]), flush=True)

others[-1].wait()  # the head is killed meanwhile
cancelled = last.status()
last.resume()
table = study.wait()
controller = client.job(last.id[-6:]).fetch("from-python").controller(seed=1)
actions = [(controller.reset(), controller.act("depot"))[1] for _ in range(20)]
logs = [job.logs() for job in study.jobs()]
print(json.dumps({"cancelled": cancelled, "table": table, "actions": actions, "logs": logs}))
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    with ExitStack() as stack:
        yield Lab(tmp_path_factory.mktemp("lab"), stack)


@pytest.fixture(scope="module")
def study(lab):
    """The statuses of six jobs, submitted by a command, of which one was cancelled and resumed."""
    each = "problem.alpha=" + ",".join(map(str, ALPHAS))
    *_, last = lab.json("submit", TABLE, "--each", each, "--out", "alphas")["jobs"]
    cancelled = lab.json("cancel", last["id"][-6:])
    assert (cancelled["status"], cancelled["attempts"]) == ("STOPPED", 0)
    assert "not complete" in lab.jcc("fetch", last["id"], status=1).stderr
    resumed = lab.jcc("resume", last["study"], status=3)
    assert resumed.stdout.count("complete") == sum(REACHED)
    assert resumed.stderr.count("cannot be reached") == REACHED.count(False)
    return lab.json("status", last["study"])["jobs"]


def first_actions(run):
    controller = jcc.load_run(run).controller(seed=1)
    return [(controller.reset(), controller.act("depot"))[1] for _ in range(20)]


def test_a_study_by_commands(lab, study):
    assert [job["exit_status"] for job in study] == [0 if each else 3 for each in REACHED]
    folder = lab.head.home / "alphas"
    assert [job["run"] for job in study] == [str(folder / job["id"]) for job in study]
    assert (folder / "study.csv").read_text().count("\n") == 1 + len(ALPHAS)
    assert {job["owner"] for job in study} == {"ann"}
    assert [job["changes"] for job in study] == [{"problem.alpha": str(a)} for a in ALPHAS]
    last = study[-1]
    assert finish(lab.laptop.spawn("ls", "-A", lab.head.home.parent)).stdout == ""

    copy = Path(lab.json("fetch", last["id"])["run"])
    assert copy == lab.laptop.home / last["id"] and not list(copy.glob("*.zarr/value/c"))
    assert first_actions(copy) == first_actions(last["run"])
    assert lab.json("show", last["id"]) == last["summary"]
    lab.jcc("export", last["id"], "rules.csv")
    jcc.load_run(last["run"]).export(lab.head.home.parent / "rules.csv")
    assert len({(who.home.parent / "rules.csv").read_text() for who in (lab.laptop, lab.head)}) == 1
    assert "Stopped. It was cancelled" in lab.jcc("logs", last["id"], "--follow").stdout


def test_a_study_from_python_outlives_its_head(lab, study):
    program = lab.python(STUDY_FROM_PYTHON, TABLE, json.dumps(ALPHAS))
    before = json.loads(program.stdout.readline() or finish(program))
    assert {"SUCCEEDED", "STOPPED"} < {job["status"] for job in before}
    assert until(lambda: lab.records().get(before[-1]["run"]), every=0.5)  # though it never ran
    until(lambda: "Started" in Path(before[-2]["run"], "log.txt").read_text(), seconds=300)
    lab.kill_head()
    lab.start_head_again()
    after = json.loads(finish(program).stdout)

    assert after["cancelled"]["status"] == "STOPPED"
    for job, undisturbed in zip(after["table"]["jobs"], study, strict=True):
        assert job["exit_status"] == undisturbed["exit_status"]
        if undisturbed["summary"]:
            assert_same_result(job["summary"], undisturbed["summary"])
    assert after["actions"] == first_actions(before[-1]["run"])
    assert all("Submitted by ann" in log and "Started" in log for log in after["logs"])
    assert any("The head has restarted" in log for log in after["logs"])
    expected = [["FINISHED" if each else "FAILED"] for each in REACHED]
    until(lambda: [lab.records()[job["run"]] for job in before] == expected, every=0.5)


def test_without_the_token_nothing_is_read_or_submitted(lab, study):
    refused = lab.stranger.jcc("submit", TABLE, "--address", lab.address, status=1)
    assert "wants its token" in refused.stderr
    summary = f"jcc/results/{study[0]['id']}/summary.json"
    urls = [
        f"{lab.address}/api/v0/logs/file?node_ip={HEAD}&filename={summary}",
        f"{lab.started['tracking_uri']}/api/2.0/mlflow/experiments/get?experiment_id=0",
    ]
    with lab.laptops_machine.entered():
        for url in urls:
            with pytest.raises(HTTPError) as refusal:
                build_opener(ProxyHandler({})).open(url, timeout=10)
            assert refusal.value.code == 401


def test_no_name_reaches_outside_the_runs_folder(lab, study, monkeypatch):
    outside = shutil.copytree(study[0]["run"], lab.head.home.parent / "outside")
    (lab.head.home / "link").symlink_to(outside)
    Path(study[0]["run"], "figures", "token.png").symlink_to(lab.started["token_file"])
    monkeypatch.setenv("RAY_AUTH_TOKEN", lab.token)
    with lab.laptops_machine.entered():
        head = Head(lab.address)
        with pytest.raises(jcc.InputError, match="no job"):
            head.errand("remove", ids=["../outside"])
        with pytest.raises(jcc.InputError, match="no job"):
            head.errand("contents", job_id="link", values=True)
        for name in ("../outside", str(outside), "link", ".cluster", ""):
            with pytest.raises(jcc.InputError, match="no job"):
                jcc.Client(lab.address).job(name)
        listed = head.errand("contents", job_id=study[0]["id"], values=True)["files"]
    assert "figures/token.png" not in [file["name"] for file in listed]
    assert jcc.load_run(outside).summary["alpha"] == ALPHAS[0]


def cutting_proxy(listener, port, budget):
    """Passes connections on to the head, and breaks each after so many bytes of its answer."""

    def pump(source, target, left):
        with suppress(OSError):
            while left > 0 and (data := source.recv(min(left, 2**16))):
                target.sendall(data)
                left -= len(data)
                budget["sent"] += len(data)
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    with suppress(OSError):
        while True:
            near, _ = listener.accept()
            far = socket.create_connection((HEAD, port))
            # Once the first piece is through, the next large answer is cut in the middle.
            cuts = budget["cuts"] and budget["sent"] > 2**23
            budget["cuts"] -= bool(cuts)
            threading.Thread(target=pump, args=(near, far, 2**40), daemon=True).start()
            threading.Thread(target=pump, args=(far, near, 2**20 if cuts else 2**40)).start()


def test_a_fetch_goes_on_after_a_broken_connection_and_checks_the_manifest(
    lab, study, monkeypatch, tmp_path
):
    job = study[1]
    run = Path(job["run"])
    data = np.random.default_rng(0).bytes(20 * 2**20)
    (run / "inputs" / "data.bin").write_bytes(data)
    manifest = json.loads((run / "manifest.json").read_text())
    (run / "manifest.json").write_text(json.dumps(manifest | {"inputs/data.bin": "other"}))
    monkeypatch.setenv("RAY_AUTH_TOKEN", lab.token)
    budget = {"sent": 0, "cuts": 2}
    with lab.laptops_machine.entered(), socket.create_server(("127.0.0.1", 0)) as listener:
        port = int(lab.address.rpartition(":")[2])
        threading.Thread(target=cutting_proxy, args=(listener, port, budget), daemon=True).start()
        handle = jcc.Client(f"http://127.0.0.1:{listener.getsockname()[1]}").job(job["id"])
        with pytest.raises(jcc.JccError, match=r"data\.bin is damaged"):
            handle.fetch(tmp_path / "copy")
        assert budget["cuts"] == 0 and not (tmp_path / "copy" / "run.json").exists()

        manifest["inputs/data.bin"] = checksum(data)
        (run / "manifest.json").write_text(json.dumps(manifest))
        copy = handle.fetch(tmp_path / "copy", all=True)
    assert len(data) < budget["sent"] < 1.25 * len(data)
    assert_same_result(copy.summary, job["summary"])


def test_a_job_is_stopped_at_its_time_limit_and_can_be_removed(lab, study):
    sent = lab.json("submit", TABLE, "--time-limit", "1s", "--cpus", 1, "--out", "on/the/head")
    assert sent["run"] == str(lab.head.home / "on/the/head")
    stopped = until(lambda: (job := lab.json("status", sent["id"]))["error"] and job, every=0.5)
    assert stopped["status"] == "STOPPED" and "time limit of 1s" in stopped["error"]
    (row,) = [row for row in lab.json("runs")["runs"] if row["id"] == sent["id"]]
    assert row["status"] == "interrupted" and row["bytes"] > 0
    until(lambda: lab.records().get(sent["run"]) == ["KILLED"], every=0.5)

    assert "Nothing was removed" in lab.jcc("remove", sent["id"], status=1).stderr
    lab.jcc("remove", sent["id"], "--yes")
    assert not Path(sent["run"]).exists() and not (lab.head.home / sent["id"]).exists()
    assert sent["run"] not in lab.records()
    assert sent["id"] not in lab.jcc("status").stdout
