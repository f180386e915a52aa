"""Stored runs: what they hold, what drives from them, and how damage shows."""

import csv
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import jcc_dist as jcc
from jcc_dist.runs.catalog import list_runs
from tests.support import ROOT, coarse, example, jcc_json, run_jcc
from tests.systems import Walk, walk_job

STATISTICS = {"safety", "accepted", "cost_accepted", "cost_safe", "cost_unsafe", "cost_all"}
ODD_NAMES = """state,action,next_state,probability,cost
007,=SUM(1),NA,0.6,1
007,=SUM(1),$\\crash$,0.4,1
007,[red]détour,NA,0.99,3
007,[red]détour,$\\crash$,0.01,3
"""


@pytest.fixture(scope="module")
def slit():
    return jcc.solve(coarse(), slabs=3)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    (folder / "odd.csv").write_text(ODD_NAMES, "utf-8")
    job = jcc.Job(
        name="../$\\odd$ [/b]",
        problem={"goal": "reach-avoid", "alpha": 0.9, "horizon": 1, "start": "007"},
        system={"table": str(folder / "odd.csv")},
        world={"target": ["NA"], "unsafe": ["$\\crash$"]},
    )
    run = jcc.solve(job)
    shutil.rmtree(folder)  # the run has its own copy
    return run


def copy_of(run, tmp_path):
    return Path(shutil.copytree(run.summary["run"], tmp_path / "moved"))


def test_the_summary_has_every_promised_key(slit):
    summary = slit.summary
    assert " ".join(summary) == (
        "run mlflow_run_id mlflow_tracking_uri objective alpha guarantee refined lambda value gap "
        "grid simulated proved uniform warnings seconds"
    )
    assert set(summary["grid"]) == STATISTICS
    bounds = {f"{key}_{end}" for key in STATISTICS - {"accepted"} for end in ("low", "high")}
    assert set(summary["simulated"]) == STATISTICS | bounds | {"episodes", "failures"}
    assert set(summary["seconds"]) == {"abstraction", "solve", "simulation", "total"}
    assert (summary["guarantee"], summary["alpha"]) == ("simulated", 0.6)
    assert jcc_json("show", Path(summary["run"]).name) == summary


def test_xarray_and_pyarrow_open_a_run(slit):
    folder = Path(slit.summary["run"])
    solution = xr.open_zarr(folder / "solution.zarr")
    assert solution.value.dims == solution.policy.dims == ("step", "x0", "x1", "budget")
    assert solution.value.dtype == np.float32
    near_target = {"step": 0, "x0": 3.25, "x1": 8.25, "budget": float(solution.budget[-1])}
    speed, heading = solution.actions[int(solution.policy.sel(near_target))].values
    assert speed * np.cos(heading) < -0.5
    assert float(solution.budget[-1] - solution.value.sel(near_target)) == pytest.approx(
        1.5, abs=0.8
    )
    codecs = json.loads((folder / "solution.zarr/policy/zarr.json").read_text())["codecs"]
    assert [codec["name"] for codec in codecs] == ["bytes", "blosc", "crc32c"]

    assert pq.read_table(folder / "history.parquet")["certified"][-1].as_py() >= 0.6
    paths = pq.read_table(folder / "trajectories.parquet").to_pandas()
    ends = paths.groupby("episode").last()
    assert (paths[paths.step == 0][["x0", "x1"]].to_numpy() == [0.5, 1]).all()
    assert ((ends.x0 < 2.2001) & (ends.x1 > 7.0000001) == ends.safe).all()
    assert {path.stem for path in (folder / "figures").iterdir()} == {
        "trajectories",
        "maps",
        "costs",
        "search",
    }
    assert not (folder / "work").exists()


def test_mlflow_has_the_parameters_rounds_branches_and_figures(slit):
    script = """
import json, sys, mlflow
client = mlflow.MlflowClient(sys.argv[1])
run = client.get_run(sys.argv[2])
branches = open(client.download_artifacts(sys.argv[2], "branches.csv")).readlines()[1:]
figures = [file.path for file in client.list_artifacts(sys.argv[2], "figures")]
print(json.dumps([run.info.status, run.data.to_dictionary(), len(branches), figures]))
"""
    summary = slit.summary
    command = [
        sys.executable,
        "-c",
        script,
        summary["mlflow_tracking_uri"],
        summary["mlflow_run_id"],
    ]
    status, data, branches, figures = json.loads(subprocess.check_output(command))
    assert (status, data["params"]["problem.alpha"], len(figures)) == ("FINISHED", "0.6", 4)
    assert data["metrics"]["simulated.safety"] == summary["simulated"]["safety"]
    assert branches == data["metrics"]["search.branches"] >= 2
    assert any(summary["run"] in tag for tag in data["tags"].values())
    assert data["tags"]["jcc.model"].startswith("models:/")


def test_a_run_loaded_in_a_new_process_drives_as_its_summary_says(slit, tmp_path):
    script = """
import sys, jcc_dist as jcc
from tests.oracles import drive_unicycle
controller = jcc.load_run(sys.argv[1]).controller(seed=0)
assert not {"numba", "ray", "mlflow", "matplotlib"} & set(sys.modules)
print(drive_unicycle(jcc.load_job(sys.argv[1] + "/job.toml"), controller, 2500)[0])
"""
    safety = float(
        subprocess.check_output([sys.executable, "-c", script, copy_of(slit, tmp_path)], cwd=ROOT)
    )
    assert safety == pytest.approx(
        slit.summary["simulated"]["safety"], abs=3 * (0.25 / 2500) ** 0.5
    )


def test_simulating_again_uses_fresh_episodes(slit):
    again = jcc_json("simulate", slit.summary["run"], "--episodes", 100_000)["simulated"]
    assert again["safety"] != slit.summary["simulated"]["safety"]
    assert again["safety"] == pytest.approx(slit.summary["simulated"]["safety"], abs=0.008)


def test_the_controller_says_what_is_wrong(slit, table):
    controller = slit.controller()
    for state in ([1, 2, 3], [np.nan, 1]):
        with pytest.raises(ValueError, match="2 finite numbers"):
            controller.act(state)
    for _ in range(15):
        controller.act([0.5, 1])
    with pytest.raises(ValueError, match=r"reset\(\)"):
        controller.act([0.5, 1])
    with pytest.raises(ValueError, match="no state '7'"):
        table.controller().act(7)
    with pytest.raises(ValueError, match="episode is over"):
        table.controller().act("NA")


def test_a_controller_can_be_sent_to_another_process_in_mid_episode(slit):
    controller = slit.controller(seed=1)
    controller.act([0.5, 1])
    sent = pickle.loads(pickle.dumps(controller))
    states = np.random.default_rng(0).uniform(0, 10, (14, 2))
    assert [sent.act(x).tolist() for x in states] == [controller.act(x).tolist() for x in states]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"job": {"problem": {}}}, "job must be"),
        ({"slabs": "2"}, 'slabs must be a whole number, 1 or more, not "2"'),
        ({"branches": True}, "branches must be a whole number, 1 or more, not true"),
        ({"slabs": 64, "branches": 65}, "slabs × branches is 4160"),
        ({"ray": True}, 'ray must be "local"'),
        ({"out": 5}, "out must be a folder"),
    ],
)
def test_a_wrong_argument_is_named(arguments, words):
    with pytest.raises(jcc.InputError, match=words):
        jcc.solve(**{"job": example("courier")} | arguments)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda run: jcc.load_job(None), "path must be a job file's path"),
        (lambda run: jcc.load_run(run), "path must be a run's folder"),
        (lambda run: jcc.with_changes("slit.toml", {}), "job must be a Job"),
        (lambda run: jcc.with_changes(coarse(), ["problem.alpha=0.9"]), "changes must be a dict"),
        (lambda run: jcc.with_changes(coarse(), {1: 2}), "unknown key 1"),
        (lambda run: run.simulate("5"), '^episodes must be a whole number, 1 or more, not "5"'),
        (lambda run: run.simulate(0), "^episodes must be"),
        (lambda run: run.simulate(np.inf), "^episodes must be"),
        (lambda run: run.simulate(seed=1.5), "seed must be a whole number, 0 or more, not 1.5"),
        (lambda run: run.controller(seed=-1), "seed must be"),
        (lambda run: run.export(None), "file must be"),
    ],
)
def test_the_other_functions_name_a_wrong_argument_too(table, call, words):
    with pytest.raises(jcc.InputError, match=words):
        call(table)


def test_a_count_may_be_any_whole_number(table):
    assert table.simulate(1e3, seed=np.int64(2)) == table.simulate(1000, seed=2)


def test_a_run_that_cannot_be_certified_does_not_advise_resuming(untracked, tmp_path):
    world = {"bounds": [[-3, 3]], "target": [{"box": [[0.5, 3]]}]}
    job = walk_job(Walk(sigma=0.5), world, {"samples": 1, "seed": 1}, horizon=1, alpha=0.9)
    with pytest.raises(jcc.UnreachableError, match="cannot be certified"):
        jcc.solve(job, out=tmp_path)
    with pytest.raises(jcc.JccError, match=r"\(failed\).*cannot be certified") as refusal:
        jcc.load_run(tmp_path)
    assert "resume" not in str(refusal.value)


def exported_actions(file, episodes, tmp_path):
    """From a Python that can import NumPy and nothing else."""
    for path in Path(np.__file__).parents[1].glob("numpy*"):
        (tmp_path / path.name).symlink_to(path)
    script = f"""
import json, sys, importlib.util, {file.stem} as exported
assert importlib.util.find_spec("scipy") is None
controller, actions = exported.load(seed=4), []
for episode in json.load(sys.stdin):
    controller.reset()
    actions += [str(controller.act(x)) for x in episode]
print(json.dumps(actions))
"""
    done = subprocess.check_output(
        [sys.executable, "-S", "-c", script], cwd=tmp_path, input=json.dumps(episodes).encode()
    )
    return json.loads(done)


def actions_of(run, episodes):
    controller, actions = run.controller(seed=4), []
    for episode in episodes:
        controller.reset()
        actions += [str(controller.act(x)) for x in episode]
    return actions


@pytest.mark.parametrize("kind", ["slit", "table", "learned"])
def test_an_export_takes_the_same_actions_with_numpy_alone(request, tmp_path, kind):
    fixture = ROOT / "tests/format-1/learned"
    run = jcc.load_run(fixture) if kind == "learned" else request.getfixturevalue(kind)
    rng = np.random.default_rng(0)
    episodes = {
        "slit": rng.uniform(0, 10, (60, 15, 2)).tolist(),
        "table": [["007"]] * 50,
        "learned": rng.uniform(0, 2, (20, 3, 1)).tolist(),
    }[kind]
    run.export(tmp_path / "pilot.py")
    expected = actions_of(run, episodes)
    assert exported_actions(tmp_path / "pilot.py", episodes, tmp_path) == expected
    assert len(set(expected)) > 1
    assert (tmp_path / "pilot.py").stat().st_size < 200_000
    with pytest.raises(jcc.InputError, match="exists"):
        run.export(tmp_path / "pilot.py")


def test_a_table_exports_as_csv_with_names_kept_as_text(table, slit, tmp_path):
    assert run_jcc("export", table.summary["run"], tmp_path / "rules.csv").returncode == 0
    rules = list(csv.DictReader((tmp_path / "rules.csv").read_text("utf-8-sig").splitlines()))
    first = {rule["action"]: float(rule["weight"]) for rule in rules if rule["spent_from"] == "0"}
    assert first == pytest.approx({"'=SUM(1)": 0.09 / 0.39, "[red]détour": 0.3 / 0.39})
    assert {rule["state"] for rule in rules} == {"007"}
    with pytest.raises(jcc.InputError, match=r"\.py or \.npz"):
        slit.export(tmp_path / "slit.csv")
    slit.export(tmp_path / "slit.npz")
    assert np.load(tmp_path / "slit.npz")["policy0"].shape[:2] == (15, 400)


def test_odd_names_stay_text(table):
    assert Path(table.summary["run"]).name.startswith("odd")
    assert table.simulate(20_000)["safety"] == pytest.approx(0.9, abs=0.01)
    assert "../$\\odd$ [/b]" in [run["name"] for run in jcc_json("runs")["runs"]]


@pytest.mark.parametrize("damage", ["missing", "damaged"])
@pytest.mark.parametrize(
    "name",
    [
        "solution.zarr/policy/c/0/0/0/2",
        "solution.zarr/value/c/0/0/0/0",
        "solution.zarr/x0/c/0",
        "controller.npz",
        "job.toml",
    ],
)
def test_a_lost_or_damaged_file_is_named(slit, tmp_path, name, damage):
    file = copy_of(slit, tmp_path) / name
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 4
    file.unlink() if damage == "missing" else file.write_bytes(content)
    with pytest.raises(jcc.JccError, match=f"{name} is {damage}"):
        jcc.load_run(tmp_path / "moved")


@pytest.mark.parametrize("change", [('"alpha": 0.6', '"alpha": 0.7'), ("_run_id", "_run_ie")])
def test_a_summary_that_is_one_bit_off_is_not_believed(slit, tmp_path, monkeypatch, change):
    file = copy_of(slit, tmp_path) / "summary.json"
    file.write_text(file.read_text().replace(*change))
    with pytest.raises(jcc.JccError, match=r"summary\.json is damaged"):
        jcc.load_run(file.parent)
    monkeypatch.setenv("JCC_HOME", str(tmp_path))
    assert [(run["status"], run["summary"]) for run in list_runs()] == [("unreadable", None)]


def test_a_run_without_its_summary_says_so_and_resumes(table, tmp_path):
    folder = copy_of(table, tmp_path)
    (folder / "summary.json").unlink()
    with pytest.raises(jcc.JccError, match=r"not complete \(interrupted\).*jcc resume"):
        jcc.load_run(folder)
    assert jcc_json("resume", folder)["grid"] == table.summary["grid"]


def test_a_later_format_is_refused(table, tmp_path):
    (copy_of(table, tmp_path) / "run.json").write_text('{"format": 4}')
    with pytest.raises(jcc.InputError, match=r"format 4.*Upgrade"):
        jcc.load_run(tmp_path / "moved")


def test_nothing_is_overwritten(slit, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for out in (slit.summary["run"], tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(jcc.InputError, match="not empty"):
            jcc.solve(example("courier"), out=out)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_run_in_a_folder_of_the_users_choice_is_listed_while_it_is_there(tmp_path):
    folder = tmp_path / "trial [1]::b*"
    jcc.solve(example("courier"), out=folder)
    (listed,) = [run for run in list_runs() if run["run"] == str(folder)]
    assert (listed["status"], listed["summary"]) == ("complete", jcc.load_run(folder).summary)
    assert not (folder / "work").exists()
    shutil.rmtree(folder)
    assert str(folder) not in [run["run"] for run in list_runs()]


def test_a_refused_run_removes_only_the_folder_that_it_made(tmp_path):
    for out in (tmp_path / "new", tmp_path):
        with pytest.raises(jcc.UnreachableError):
            jcc.solve(example("courier", problem__alpha=0.999), out=out)
        assert list(tmp_path.iterdir()) == []
    with pytest.raises(jcc.InputError, match="pattern"):
        jcc.solve(example("courier"), out="s3://bucket/run[1]")


def test_a_lost_chunk_is_named_however_zarr_reads(slit, tmp_path):
    if not hasattr(zarr.core.codec_pipeline, "FusedCodecPipeline"):
        pytest.skip("this version of Zarr has one way to read")
    (copy_of(slit, tmp_path) / "solution.zarr/policy/c/0/0/0/2").unlink()
    fused = zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"})
    with fused, pytest.raises(jcc.JccError, match="c/0/0/0/2 is missing"):
        jcc.load_run(tmp_path / "moved")


def test_a_job_built_in_python_needs_its_system_only_to_simulate_again(untracked):
    world = {"bounds": [[-2, 4]], "target": [{"box": [[3, 4]]}]}
    run = jcc.load_run(
        jcc.solve(walk_job(Walk(), world, objective="safest", on_failure="continue")).summary["run"]
    )
    assert [run.summary[key] for key in ("alpha", "lambda", "guarantee")] == [None] * 3
    assert run.controller().act([0.0]) == [1.0]
    with pytest.raises(jcc.InputError, match="built in Python"):
        run.simulate()
    assert (
        run.simulate(system=Walk())["safety"] > run.simulate(system=Walk(sigma=1))["safety"] + 0.05
    )


def test_loading_a_run_runs_none_of_its_code(untracked, tmp_path):
    model = (
        ROOT / "jobs/reservoir.py"
    ).read_text() + f"\nopen({str(tmp_path / 'ran')!r}, 'w').close()\n"
    (tmp_path / "model.py").write_text(model)
    job = example("reservoir", system__model=f"{tmp_path}/model.py:Reservoir", problem__lambda=30.0)
    folder = jcc.solve(job).summary["run"]
    (tmp_path / "ran").unlink()
    run = jcc.load_run(folder)
    run.controller().act([5.0])
    run.export(tmp_path / "pump.npz")
    assert not (tmp_path / "ran").exists()
    run.simulate(10)
    assert (tmp_path / "ran").exists()
