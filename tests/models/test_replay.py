"""The certificate from measured sequences."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import jcc_dist as jcc
from jcc_dist.cli.display import print_summary
from jcc_dist.guarantees.sequence import last_to_pass
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.resume import resume_run
from jcc_dist.policy.confidence import failures_allowed
from jcc_dist.policy.simulation import replay
from jcc_dist.problem.continuous.measurements.dependence import count_solved_on
from jcc_dist.problem.continuous.measurements.files import read_measurements
from tests.models.systems import HORIZON, demands, safety_on, store, write_sequences
from tests.support import changed, lookup_of, session_of, solved

pytestmark = pytest.mark.usefixtures("untracked")


def failures_of_act(controller, file):
    failures = 0
    for sequence in np.loadtxt(file, delimiter=",", skiprows=1)[:, 2].reshape(-1, HORIZON):
        controller.reset()
        level = 2.0
        for demand in sequence:
            level = min(level + controller.act([level])[0] - demand, 6)
            if level < 0:
                failures += 1
                break
    return failures


def test_the_model_overstates_safety_and_the_replay_seldom_does(tmp_path):
    truth = demands(40_000, np.random.default_rng(1))
    assert safety_on(solved(store(tmp_path)).policy, truth) < 0.8

    with session_of(store(tmp_path, replayed=300)) as session:
        policies = session.policy_set()
        rungs = session.guarantee._ladder(session, policies, alpha=0.85)
        ladder = [lookup_of(session, policies.alone(rung)) for rung in rungs]
        problem = session.prepared.problem
    true_safety = {policy: safety_on(policy, truth) for policy in ladder}
    assert min(true_safety.values()) < 0.85 < max(true_safety.values())

    def delivered(seed):
        rng = np.random.default_rng([seed, 2])
        other = replace(problem, replay=problem.replay._replace(w=demands(300, rng)[:, :, None]))
        return last_to_pass(ladder, lambda policy: replay(other, policy, rng), 0.85, 0.01).rung

    safeties = np.array([true_safety[delivered(seed)] for seed in range(60)])
    assert (safeties < 0.85).sum() <= 2
    assert np.median(safeties) < 0.93  # it does not just deliver the safest


def test_testing_ends_at_the_first_rung_that_fails(tmp_path):
    problem = prepare(store(tmp_path, replayed=100)).problem
    some = replay(problem, solved(store(tmp_path)).policy, np.random.default_rng(0))
    allowed = failures_allowed(0.85, 100, 0.01)
    assert binom.cdf(allowed, 100, 0.15) <= 0.01 < binom.cdf(allowed + 1, 100, 0.15)

    def with_failures(count):
        return replace(some, safe=np.arange(100) >= count)

    assert last_to_pass([0, allowed, allowed + 1, 1], with_failures, 0.85, 0.01).rung == allowed
    with pytest.raises(jcc.UnreachableError, match=f"safe in 80 of 100 .* needs {100 - allowed}"):
        last_to_pass([20, 0], with_failures, 0.85, 0.01)


@pytest.mark.parametrize("objective", ["classic", "safest"])
def test_a_loop_over_act_counts_the_same_failures(tmp_path, objective):
    found = solved(store(tmp_path, replayed=150, problem__objective=objective))
    failures = failures_of_act(found.controller, tmp_path / "new.csv")
    assert found.simulated["safety"] == 1 - failures / 150
    assert (found.simulated["safety_low"] == 0.85) == (objective == "classic")


def test_a_refined_run_is_certified_stored_and_resumed(tmp_path, capsys, caplog):
    coarse = {"grid__cell": 0.75, "grid__actions": None, "grid__refine": True, "grid__effort": 0.1}
    run = jcc.solve(store(tmp_path, replayed=400, **coarse), out=tmp_path / "run")
    simulated = run.summary["simulated"]
    assert run.summary["refined"]
    assert (simulated["episodes"], simulated["safety_low"]) == (400, 0.85)
    assert simulated["safety"] == 1 - failures_of_act(run.controller(), tmp_path / "new.csv") / 400
    assert simulated["replay"] == {"conditional": False, "doubts": []}
    assert safety_on(run._policy, demands(20_000, np.random.default_rng(1))) > 0.85
    print_summary(run.summary)
    assert "is certified on measured sequences" in capsys.readouterr().out

    again = run._simulate({"simulation.replay": str(tmp_path / "new.csv")}, None, 0)
    assert again["safety"] == simulated["safety"]
    assert "chosen by 400 of these" in again["replay"]["doubts"][0]
    assert "replay" not in run.simulate(100)

    for name in ("past.csv", "new.csv"):  # the run has its own copies
        (tmp_path / name).unlink()
    copy = shutil.copytree(tmp_path / "run", tmp_path / "copy")
    (copy / "summary.json").unlink()
    assert resume_run(copy).summary["simulated"] == simulated


def test_sequences_that_were_solved_on_are_refused(tmp_path, refusal):
    job = store(tmp_path, replayed=100)
    rows = np.loadtxt(tmp_path / "past.csv", delimiter=",", skiprows=1)
    past = rows[:, 2].reshape(-1, HORIZON)
    assert "200 of its 200" in refusal(
        prepare, changed(job, simulation__replay=job.system.disturbances)
    )
    fresh = demands(97, np.random.default_rng(5))
    write_sequences(tmp_path / "new.csv", np.r_[fresh, past[[3, 50, 199]]])
    assert "3 of its 100" in refusal(prepare, job)
    more = demands(5000, np.random.default_rng(6)).ravel()
    np.savetxt(tmp_path / "past.csv", np.r_[rows[:, 2], more], fmt="%.4f")
    assert "3 of its 100" in refusal(prepare, job)  # though most values are there by chance too


def test_short_sequences_are_copies_only_if_many_match(write):
    values = np.random.default_rng(0).normal(size=400)
    solved_on = read_measurements(write("w", "\n".join(map(str, values[:50]))))
    assert count_solved_on(values[49:, None, None], solved_on) == 0
    assert count_solved_on(values[10:, None, None], solved_on) == 40
    die = read_measurements(write("w", "1\n2\n3\n4\n5\n6"))
    assert count_solved_on(np.random.default_rng(0).integers(1, 7, (50, 30, 1)) * 1.0, die) == 0


def test_sequences_of_few_levels_may_recur_by_chance(tmp_path):
    job = store(tmp_path, replayed=100)
    levels = np.rint(demands(600, np.random.default_rng(0), correlation=0.95) * 2) / 2
    write_sequences(tmp_path / "past.csv", levels[:400])
    write_sequences(tmp_path / "new.csv", levels[400:], first=400)
    assert prepare(job).problem.replay.doubts == ()


@pytest.mark.parametrize(
    ("arranged", "doubt"),
    [
        (lambda w: w + np.sin(np.arange(300) / 9)[:, None] / 3, "nearby sequences"),
        (lambda w: np.r_[w[:280], w[:20]], "copies"),
    ],
)
def test_dependent_sequences_make_the_certificate_conditional(tmp_path, caplog, arranged, doubt):
    job = store(tmp_path, replayed=300)
    write_sequences(tmp_path / "new.csv", arranged(demands(300, np.random.default_rng(3))), 200)
    (found,) = prepare(job).problem.replay.doubts
    assert doubt in found
    assert "are not independent" in caplog.text


def test_sequences_that_follow_the_solvers_are_doubted(tmp_path):
    job = store(tmp_path, replayed=200)
    past = np.loadtxt(tmp_path / "past.csv", delimiter=",", skiprows=1)[:, 2].reshape(-1, HORIZON)
    write_sequences(tmp_path / "new.csv", (past + demands(200, np.random.default_rng(3))) / 2)
    assert "that were solved on" in prepare(job).problem.replay.doubts[0]


def test_what_a_replay_cannot_certify_is_refused(tmp_path, refusal):
    with pytest.raises(jcc.UnreachableError, match="It takes 29 that are all safe"):
        prepare(store(tmp_path, replayed=28))
    job = store(tmp_path, replayed=29)
    prepare(job)
    assert "does not go with" in refusal(changed, job, problem__guarantee="grid")
    assert "does not certify on simulation.replay" in refusal(jcc.train, job)
