"""The certificate of a C export, against known probabilities, and the command that prints it."""

import math
import shutil

import numpy as np
import pytest
from scipy.stats import binom, norm

import jcc_dist as jcc
from jcc_dist.embedded.certificate import Demand
from jcc_dist.embedded.laws import law
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.problem.build import build_problem
from jcc_dist.runs.folder import Folder
from tests.embedded import pilot as c
from tests.embedded.subjects import Subject, errands_job
from tests.support import ROOT, jcc_json, solved

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc must be installed")
GRID = ROOT / "tests" / "format-1" / "grid"
TABLE = ROOT / "tests" / "format-1" / "table"


@pytest.fixture(autouse=True)
def few_fitting_episodes(monkeypatch):
    monkeypatch.setattr(law, "FITTING_EPISODES", 4000)


def leap(actions, start=0.0, cells=1, scenarios=(), **changes):
    """One leap of x + u + w, which is safe if it lands above 0. So the safety is Φ(start + u).

    Each member of the mixture has one action. With many cells, only the first cell has it.
    """
    parameters = {"A": [[1]], "B": [[1]], "covariance": [[1]], "inputs": [[0, 2]], **changes}
    job = jcc.Job(
        problem={"goal": "stay-safe", "alpha": 0.5, "horizon": 1, "start": [start]},
        system={"model": "linear", "parameters": parameters, "scenarios": list(scenarios)},
        world={"bounds": [[0, 20]]},
    )
    table = np.random.default_rng(0).integers(len(actions), size=(1, cells, len(actions)))
    table[0, 0] = np.arange(len(actions))
    arrays = {
        "low": [0.0],
        "high": [20.0],
        "size": [20 / cells],
        "shape": [cells],
        "periodic": [False],
        "nearest": np.arange(cells),
        "unsafe": np.zeros(cells, bool),
        "failed_offset": 0,
        "horizon": 1,
        "axes": 1,
        "cost_step": 1.0,
        "charges": np.zeros((1, len(actions)), int),
        "charge_row": [0],
        "actions": np.c_[actions],
        "members": [[0, column, 0] for column in range(len(actions))],
        "weights": np.full(len(actions), 1 / len(actions)),
        "limits": np.full(len(actions), np.inf),
        "policy0": table,
    }
    policy = LookupPolicy({name: np.array(value) for name, value in arrays.items()})
    return Subject(policy, build_problem(job))


def test_a_controller_with_little_to_spare_is_certified_on_more_episodes(tmp_path):
    truth = norm.cdf(1.0)
    alpha = truth - math.sqrt(truth * (1 - truth) / 10_000)  # one standard error of the first look
    simulated = leap([1.0]).export(tmp_path, alpha=alpha)["simulated"]
    assert simulated["episodes"] > 10_000
    assert alpha <= simulated["safety_low"] <= truth <= simulated["safety_high"]
    assert f"{simulated['episodes']:,}" in (tmp_path / "pilot.h").read_text()


@pytest.mark.parametrize("period", [None, 0.25])
def test_the_header_has_the_start_the_ranges_and_any_period(tmp_path, period):
    timing = {"A": [[0]], "period": period} if period else {}
    simulated = leap([1.0], start=0.125, **timing).export(tmp_path, alpha=0.5)["simulated"]
    header = (tmp_path / "pilot.h").read_text()
    assert "x0 = 0.125\n" in header and " = 0 to 2\n" in header
    assert ("PILOT_PERIOD" in header) == ("#define PILOT_PERIOD 0.25f " in header) == bool(period)
    assert [each["cause"] for each in simulated["failures"]] == ["left the bounds with x0 too low"]


def test_a_controller_just_below_alpha_is_refused_and_leaves_no_file(tmp_path):
    truth = norm.cdf(1.0)
    with pytest.raises(jcc.UnreachableError, match="is not met, so nothing was written") as caught:
        leap([1.0]).export(tmp_path, alpha=truth + 1e-4)
    assert truth - 0.02 < caught.value.highest < truth
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("alpha", [0.2, 0.95, 0.9999, 0.999999])
def test_all_looks_together_keep_to_the_confidence(alpha):
    looks = Demand(alpha, 100_000, 0.99).looks()
    assert sum(risk for _, risk in looks) == pytest.approx(0.01)
    # A controller that never fails passes at the first look.
    count, risk = looks[0]
    assert binom.pmf(count, count, alpha) <= risk


def test_a_smaller_law_moves_its_weight_to_the_safer_member(tmp_path):
    # The members are safe in 69 % and 93 % of episodes, and so the even mixture in 81 %.
    result = leap([0.5, 1.5], cells=5000).export(tmp_path, max_size=3000, alpha=0.85)
    assert 0.85 <= result["simulated"]["safety_low"] < result["simulated"]["safety"] < 0.88
    pilot = c.Pilot(tmp_path)
    calls = np.zeros(1000, pilot.call)
    calls["events"] = c.RESET
    calls["draw"] = np.arange(1000) / 1000
    safety = norm.cdf(pilot.play(calls)["u"]).mean()
    assert result["simulated"]["safety_low"] <= safety <= result["simulated"]["safety_high"]


def test_alpha_must_hold_in_each_scenario_and_not_on_average(tmp_path):
    subject = leap([1.0], scenarios=[{"B": [[2]]}, {"B": [[0.5]]}])
    with pytest.raises(jcc.UnreachableError, match="least safe scenario"):
        subject.export(tmp_path, alpha=0.75)
    simulated = subject.export(tmp_path, alpha=0.65)["simulated"]
    safeties = [each["safety"] for each in simulated["scenarios"]]
    assert safeties == pytest.approx(norm.cdf([1, 2, 0.5]), abs=0.015)
    assert 0.65 <= simulated["safety_low"] <= norm.cdf(0.5)


def test_a_run_that_replay_certified_is_tested_on_the_model_and_says_so(tmp_path):
    """The sequences here would fail every episode."""
    folder = shutil.copytree(GRID, tmp_path / "run")
    rows = [f"{episode},{step},99,99,0" for episode in range(20) for step in range(4)]
    (folder / "days.csv").write_text("\n".join(["episode,step,x,y,heading", *rows]))
    job = (folder / "job.toml").read_text()
    (folder / "job.toml").write_text(
        job.replace("[simulation]", '[simulation]\nreplay = "days.csv"')
    )
    run = jcc.Run(Folder(str(folder)))
    run.summary["simulated"]["replay"] = {"conditional": False, "doubts": []}
    result = run.export(tmp_path / "pilot.c")
    assert result["simulated"]["safety_low"] >= 0.6
    assert "replay" not in result["simulated"]
    assert "on the model alone" in result["notes"][-1]
    assert "sequences" in (tmp_path / "pilot.h").read_text()


def test_the_certificate_is_of_single_precision(tmp_path):
    """In Python the start is in the first cell. C cannot tell it from the edge of the second."""
    subject = leap([2.0, 0.0], start=0.004 - 1e-10, cells=5000)
    subject.policy.arrays["policy0"][0, :2] = [[0, 0], [1, 1]]
    assert c.record(subject.problem, subject.policy, 10, np.random.default_rng(0)).u.min() == 2
    with pytest.raises(jcc.UnreachableError, match=r"safe in (49|50)\."):
        subject.export(tmp_path, alpha=0.9)


def test_a_table_with_nothing_to_spare_is_certified_exactly(tmp_path):
    run = jcc.load_run(TABLE)
    result = run.export(tmp_path / "pilot.c")
    assert result["simulated"]["safety_low"] < run.summary["alpha"]
    assert result["exact_safety"] == pytest.approx(run.summary["grid"]["safety"], abs=1e-7)


def test_a_tables_exact_safety_is_the_solvers_and_decides(tmp_path):
    """With a task and costs by outcome, and for a smaller law too."""
    job = errands_job(tmp_path)
    found = solved(job)
    errands = Subject(found.policy, build_problem(job))
    safety = found.grid["safety"]
    with pytest.raises(jcc.UnreachableError, match="exact safety") as caught:
        errands.export(tmp_path, alpha=safety + 1e-6)
    assert caught.value.highest == pytest.approx(safety, abs=1e-7)

    with pytest.raises(jcc.UnreachableError, match="Allow it more bytes") as caught:
        errands.export(tmp_path, max_size=4000, alpha=safety)
    smaller = errands.export(tmp_path, max_size=4000, alpha=caught.value.highest)
    simulated = smaller["simulated"]
    assert simulated["safety_low"] < smaller["exact_safety"] < simulated["safety_high"]


def test_the_command_prints_the_size_and_the_certificate(tmp_path):
    result = jcc_json("export", GRID, "2 way-robot.c", "--max-size", "4KiB", cwd=tmp_path)
    summary = jcc.load_run(GRID).summary
    assert result["bytes"] <= 4096
    assert result["simulated"]["safety_low"] >= summary["alpha"]
    as_in_the_run = {key: result["simulated"][key] for key in summary["simulated"]}
    assert as_in_the_run == pytest.approx(summary["simulated"], rel=0.03)
    assert result["simulated"]["safety"] != summary["simulated"]["safety"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2 way-robot.c", "2 way-robot.h"]
    assert "controller_2_way_robot_act(" in (tmp_path / "2 way-robot.h").read_text()


@pytest.mark.parametrize(
    ("file", "size", "error", "words"),
    [
        ("a.c", "much", jcc.InputError, "the size must be like"),
        ("a.c", 0, jcc.InputError, "the size must be like"),
        ("a.py", "1MiB", jcc.InputError, "only C can be made to fit"),
        ("a.c", 500, jcc.UnreachableError, r"at its smallest it takes [\d,]+"),
        ('a"b.c', None, jcc.InputError, "C cannot include"),
        ("math.c", None, jcc.InputError, "C cannot include"),
        ("taken.c", None, jcc.InputError, "taken.h exists"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(tmp_path, file, size, error, words):
    (tmp_path / "taken.h").write_text("mine")
    with pytest.raises(error, match=words):
        jcc.load_run(TABLE).export(tmp_path / file, size)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("stem", "name"), [("Arm-2", "Arm_2"), ("float", "controller_float"), ("温", "controller")]
)
def test_any_other_file_name_becomes_an_identifier(tmp_path, stem, name):
    jcc.load_run(GRID).export(tmp_path / f"{stem}.c")
    assert f"int {name}_act({name}_t *c," in (tmp_path / f"{stem}.h").read_text("utf-8")


@pytest.mark.parametrize(("command", "words"), [("no-cc", "not found"), ("false", "not compile")])
def test_without_a_working_compiler_nothing_is_written(tmp_path, monkeypatch, command, words):
    monkeypatch.setenv("CC", command)
    with pytest.raises(jcc.JccError, match=f"{words}.* set CC"):
        jcc.load_run(TABLE).export(tmp_path / "pilot.c")
    assert not list(tmp_path.iterdir())
