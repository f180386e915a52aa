"""The commands, as a user types them."""

import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import jcc_dist as jcc
from jcc_dist.cli import app
from jcc_dist.cli.runs import _cells_of
from jcc_dist.pipeline.examples import examples, write_example
from jcc_dist.problem.build import build_problem
from tests.support import ROOT, jcc_json, run_jcc

COURIER = ROOT / "jobs/courier.toml"
SLIT = ROOT / "jobs/slit.toml"
# From the exact stored kernel, and for the last from a separately written solver.
HIGHEST = {
    "carpark": 0.9013,
    "robot": 0.9975,
    "vehicle": 0.3137,
    "rooms": 0.9777,
    "building": 0.874,
}


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["solve", SLIT, "--set", "problem.aplha=0.5"], 2, ["slit.toml", "aplha", "alpha"]),
        (["solve", "nowhere.toml"], 2, ["nowhere.toml"]),
        (["solve", COURIER, "--set", "problem.alpha=0.99"], 3, ["0.98901"]),
        (["check", COURIER, "--set", "problem.alpha=0.99"], 3, ["0.98901"]),
        (["solve", SLIT, "--set", "problem.horizon=2"], 3, ["highest that can is 0.0", "horizon"]),
        (["solve", COURIER, "--slabs", "0"], 2, ["slabs must be a whole number, 1 or more"]),
        (["train", COURIER], 2, ["jcc solve"]),
        (["show", "nowhere"], 2, ["not a run"]),
        (["init", "slot"], 2, ["slit"]),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(
    tmp_path, monkeypatch, arguments, status, words
):
    monkeypatch.setenv("JCC_HOME", str(tmp_path))
    done = run_jcc(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (status, "")
    assert all(word in done.stderr for word in words), done.stderr
    assert "Traceback" not in done.stderr
    assert "Sweeping" not in done.stderr
    assert {path.name for path in tmp_path.iterdir()} <= {"kernels"}


def test_debug_shows_the_traceback():
    assert "Traceback" in run_jcc("show", "nowhere", "--debug").stderr


def test_the_list_of_runs_does_not_round_alpha_up():
    row = {"run": "a", "status": "complete", "summary": {"alpha": 0.99999}, "bytes": 0}
    assert "0.99999" in _cells_of(row)


def test_help_imports_nothing_heavy():
    heavy = {"numpy", "numba", "ray", "mlflow", "zarr", "jax"}
    script = f"import sys, jcc_dist.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_without_the_rl_extra_train_says_how_to_add_it():
    script = f"""
import sys
sys.modules.update(jax=None, optax=None, gymnasium=None)
sys.argv = ["jcc", "train", {str(SLIT)!r}]
import jcc_dist.pipeline.solve, jcc_dist.cli
jcc_dist.cli.main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2
    assert f"{sys.executable} -m pip install 'jcc-dist[rl]'" in done.stderr


# These take too long for a test. The benchmarks solve them.
LONG = {"battery", "drone", "insulin", "quadrotor", "traffic"}


@pytest.mark.parametrize("name", ["battery", "drone", "insulin"])
def test_a_gallery_example_is_whole_and_says_that_it_is_synthetic(tmp_path, name):
    job_file, *_ = write_example(name, tmp_path)
    assert "synthetic" in job_file.read_text("utf-8")
    build_problem(jcc.load_job(job_file))


@pytest.mark.parametrize("name", sorted(set(examples()) - LONG))
def test_every_example_solves_from_init(untracked, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert f"solve {name}.toml" in CliRunner().invoke(app, ["init", name]).stdout
    summary = jcc.solve(tmp_path / f"{name}.toml").summary
    if name in HIGHEST:
        assert summary["value"] == pytest.approx(HIGHEST[name], abs=0.002)
    elif summary["proved"]:
        assert summary["proved"]["accepted_low"] >= summary["alpha"]
    elif summary["guarantee"] == "grid":
        assert summary["grid"]["safety"] + 1e-12 >= summary["alpha"]
    else:
        assert summary["simulated"]["safety_low"] >= summary["alpha"]
    with pytest.raises(jcc.InputError):  # nothing is overwritten
        write_example(name, tmp_path)


def test_check_estimates_and_accepts_a_job_without_a_uniform_grid(tmp_path):
    small, large = (jcc_json("check", SLIT, "--set", f"grid.cell={cell}") for cell in (0.2, 0.1))
    assert (small["states"], large["states"], small["actions"]) == (2500, 10_000, 144)
    assert all(small[key] < large[key] for key in ("memory_bytes", "disk_bytes", "seconds"))
    assert "jcc solve" in run_jcc("init", "quadrotor", cwd=tmp_path).stdout
    job = tmp_path / "quadrotor.toml"
    assert "3 routes" in run_jcc("check", job).stdout
    assert "jcc train" in run_jcc("check", job, "--set", "grid.refine=false").stdout


def test_a_models_prints_stay_out_of_json(tmp_path):
    run_jcc("init", "reservoir", tmp_path)
    with (tmp_path / "reservoir.py").open("a") as model:
        model.write('print("loaded")\n')
    assert jcc_json("check", tmp_path / "reservoir.toml")["states"] == 100


def test_the_pareto_front_has_the_couriers_routes(tmp_path):
    found = jcc_json("pareto", COURIER, "--out", tmp_path / "front")
    front = pq.read_table(found["table"]).to_pandas()
    for objective in ("safe-optimal", "classic"):
        points = front[front.objective == objective][
            ["grid_accepted", "grid_cost_accepted"]
        ].to_numpy()
        for route in ([0.55, 2], [0.98901, 7]):
            assert np.isclose(points, route).all(axis=1).any()
    assert sorted(path.name for path in (tmp_path / "front").iterdir()) == [
        "pareto.parquet",
        "pareto.png",
    ]
