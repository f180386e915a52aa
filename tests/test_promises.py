"""What a release promises. Lines may be added here; none may be changed or removed."""

import inspect
import json
import pickle
import shutil

import numpy as np
import pytest
import typer.main
import xarray as xr

import jcc_dist as jcc
import jcc_dist.rl
from jcc_dist.cli import app
from jcc_dist.job.schema import ActionRule, Ball, Shape
from jcc_dist.pipeline.resume import resume_run
from jcc_dist.policy.controller import Controller
from jcc_dist.problem.continuous.builtin import BUILT_IN
from jcc_dist.service.client import Handle
from tests.support import ROOT

FORMAT_1, FORMAT_2 = ROOT / "tests" / "format-1", ROOT / "tests" / "format-2"
FORMAT_3 = ROOT / "tests" / "format-3"

FUNCTIONS = {
    "load_job": "path",
    "load_run": "path",
    "solve": "job ray slabs branches out tiles",
    "table_from_arrays": "transitions layout rewards costs s_indices a_indices states actions",
    "train": "job ray out",
    "with_changes": "job changes",
}
CLASSES = "Client InputError JccError Job Run System UnreachableError"
METHODS = {
    jcc.Client: {
        "job": "id",
        "jobs": "",
        "submit": "job each train pareto cpus time_limit out tiles slabs branches",
    },
    Handle: {
        "cancel": "",
        "fetch": "out all",
        "jobs": "",
        "logs": "",
        "resume": "",
        "status": "",
        "wait": "timeout",
    },
    jcc.Run: {
        "controller": "seed",
        "export": "file max_size",
        "simulate": "episodes seed system",
        "summary": None,
    },
    jcc_dist.rl.Environment: {"input_for": "action", "reset": "seed options", "step": "action"},
    Controller: {"act": "x failed paid", "reset": "", "restore": "saved", "save": ""},
    jcc.System: {
        "allowed": "x u",
        "cost": "x u k",
        "derivative": "x u w t",
        "noise": "rng n",
        "step": "x u w",
        "terminal_cost": "x",
        "covariance": None,
        "density_lipschitz": None,
        "input_names": None,
        "inputs": None,
        "lipschitz": None,
        "period": None,
        "periodic_inputs": None,
        "periodic_states": None,
        "shift_invariant": None,
        "state_names": None,
    },
}
COMMANDS = {
    "": "--debug --version",
    "cancel": "--address --json",
    "check": "--set --tiles --nodes --cores --memory --json",
    "cluster": "",
    "cluster down": "",
    "cluster up": "--host --join --cpus --json",
    "export": "--max-size --address --json",
    "fetch": "--address --out --all --json",
    "init": "",
    "logs": "--address --follow",
    "pareto": "--set --ray --tiles --slabs --out --json",
    "remove": "--address --yes --json",
    "resume": "--ray --address --wait --json",
    "runs": "--address --json",
    "show": "--address --json",
    "simulate": "--set --episodes --seed --address --json",
    "solve": "--set --ray --tiles --slabs --branches --out --each --json",
    "status": "--address --json",
    "submit": "--address --wait --train --pareto --each --set --cpus --time-limit "
    "--tiles --slabs --branches --out --json",
    "train": "--set --ray --out --json",
    "ui": "--port",
}
KEYS = {
    "problem": "objective goal alpha lambda horizon start ties guarantee on_failure task tail",
    "system": "model parameters files table terminal_cost disturbances scenarios",
    "world": "bounds target unsafe regions safe collisions map robot_radius",
    "grid": "cell cost_step actions origin samples seed refine effort",
    "simulation": "episodes confidence replay",
    "storage": "values",
    "rl": "updates seeds seed schedule",
}
PARAMETERS = {
    "unicycle": "position_variance heading_variance max_speed",
    "linear": "A B G covariance inputs offset cost state_weight input_weight terminal_weight "
    "state_reference input_reference state_names input_names period",
}


def arguments(function):
    return " ".join(name for name in inspect.signature(function).parameters if name != "self")


def keys(section):
    return " ".join(field.alias or name for name, field in section.model_fields.items())


def flags(command, name=""):
    yield name, " ".join(p.opts[0] for p in command.params if p.opts[0].startswith("--"))
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{name} {word}".strip())


def assert_acts_as_recorded(controller, name, folder=FORMAT_1):
    for episode in json.loads((folder / f"{name}-actions.json").read_text()):
        controller.reset()
        for state, action in episode:
            assert controller.act(state) == (
                action if isinstance(action, str) else pytest.approx(action, abs=1e-5)
            )


def test_the_python_names():
    assert set(jcc.__all__) == {*FUNCTIONS, *CLASSES.split()}
    assert {name: arguments(getattr(jcc, name)) for name in FUNCTIONS} == FUNCTIONS
    for kind, expected in METHODS.items():
        public = {name: member for name, member in vars(kind).items() if not name.startswith("_")}
        assert {
            n: arguments(m) if inspect.isfunction(m) else None for n, m in public.items()
        } == expected
    assert jcc_dist.rl.__all__ == ["Environment"]
    assert arguments(jcc_dist.rl.Environment.__init__) == "job lam"


def test_the_commands_and_flags():
    assert dict(flags(typer.main.get_command(app))) == COMMANDS


def test_the_job_keys():
    assert keys(jcc.Job) == " ".join(["name", *KEYS])
    assert {name: keys(jcc.Job.model_fields[name].annotation) for name in KEYS} == KEYS
    assert [keys(part) for part in (Shape, Ball, ActionRule)] == [
        "box ball polygon steps velocity",
        "center radius",
        "count random",
    ]
    found = {name: set(arguments(system.__init__).split()) for name, system in BUILT_IN.items()}
    assert found == {name: set(names.split()) for name, names in PARAMETERS.items()}


@pytest.mark.parametrize(
    ("folder", "name"),
    [(FORMAT_1, name) for name in ("grid", "table", "learned")]
    + [(FORMAT_2, name) for name in ("task", "outcomes", "proved")]
    + [(FORMAT_3, name) for name in ("refined", "tail", "measured")],
)
def test_a_run_of_each_format_opens_whole(folder, name):
    run = jcc.load_run(folder / name)
    stored = json.loads((folder / name / "summary.json").read_text())
    assert {key: run.summary[key] for key in stored} == stored | {"run": str(folder / name)}
    assert run.simulate(20_000)["safety"] == pytest.approx(stored["simulated"]["safety"], abs=0.02)

    assert_acts_as_recorded(run.controller(seed=0), name, folder)
    if name != "learned":
        assert np.nanmax(xr.open_zarr(folder / name / "solution.zarr").value) > 0


@pytest.mark.parametrize("name", ["grid", "table", "learned"])
def test_a_controller_pickled_by_the_first_release_acts_the_same(name):
    """Each was pickled from its run of format 1, with seed 0, by commit bb9142e."""
    controller = pickle.loads((ROOT / "tests" / "pickles" / f"{name}.pickle").read_bytes())
    assert_acts_as_recorded(controller, name)


def test_a_run_that_the_first_release_left_interrupted_resumes(untracked, tmp_path):
    """Commit bb9142e was killed on the job of format-1/grid, with one of two slabs stored."""
    run = resume_run(shutil.copytree(ROOT / "tests" / "format-1-interrupted", tmp_path / "run"))
    finished = jcc.load_run(FORMAT_1 / "grid").summary
    assert run.summary["grid"] == pytest.approx(finished["grid"], rel=0.02)
    assert run.simulate(20_000)["safety"] == pytest.approx(
        finished["simulated"]["safety"], abs=0.02
    )
    assert not (tmp_path / "run" / "work").exists()
