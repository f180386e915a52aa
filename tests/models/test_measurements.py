"""Noise that changes with the step, and files of measured noise."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.measurements.files import read_measurements
from jcc_dist.problem.continuous.measurements.tails import with_tails
from jcc_dist.runs.bundle import code_digest
from tests.models.systems import demands, store, write_sequences
from tests.support import changed, solved

W = [[0.5, -1.25], [1.5, 2.0], [0.25, 3.5], [-2.0, 0.125]]
CLEAN = "episode,step,a,b\n7,0,0.5,-1.25\n7,1,1.5,2.0\n8,0,0.25,3.5\n8,1,-2.0,0.125\n"
PLAIN = "0.5,-1.25\n1.5,2.0\n0.25,3.5\n-2.0,0.125\n"
FRAME = pd.DataFrame({"episode": [7, 7, 8, 8], "step": [0, 1, 0, 1]}).join(
    pd.DataFrame(W, columns=["a", "b"])
)


class Memoryless(jcc.System):
    def step(self, x, u, w):
        return w


def verified(system, horizon=2, axes=1, **keys):
    """The probability that each w lies within ±1."""
    return jcc.Job(
        problem={"goal": "stay-safe", "objective": "safest", "horizon": horizon}
        | {"start": [0.0] * axes},
        system={"model": system, **keys},
        world={"bounds": [[-1, 1]] * axes},
        grid={"cell": 0.25},
        simulation={"episodes": 20_000},
    )


def with_noise(noise):
    return type("Gusty", (Memoryless,), {"noise": noise})()


def test_noise_gets_the_step_in_the_kernel_and_in_simulation():
    found = solved(verified(with_noise(lambda _, rng, n, k: rng.normal(0, 0.3 * k, (n, 1))), 4))
    true = np.prod(2 * norm.cdf(1 / (0.3 * np.arange(1, 4))) - 1)
    assert found.grid["safety"] == pytest.approx(true, abs=0.01)
    assert found.simulated["safety"] == pytest.approx(true, abs=0.01)


def test_an_argument_with_a_default_of_its_own_is_not_the_step():
    system = with_noise(lambda _, rng, n, scale=0.3: rng.normal(0, scale, (n, 1)))
    problem = build_problem(verified(system))
    assert not problem.timed
    assert problem.noise(np.random.default_rng(0), 9999).std() == pytest.approx(0.3, rel=0.03)


def test_a_coin_for_the_whole_batch_is_found_at_any_step(refusal):
    def noise(_, rng, n, k):
        return rng.normal(0, 0.1, (n, 1)) + (k == 1 and rng.random() < 0.01)

    assert "at step 1 calls rng.random once" in refusal(
        build_problem, verified(with_noise(noise), 6)
    )


def test_the_kernel_has_each_steps_measured_values_exactly(write):
    file = write("w.csv", "step,w\n1,0\n0,0.5\n0,2\n1,-3\n1,0.1\n0,0\n0,0.2\n2,9\n")
    job = verified(Memoryless, disturbances=str(file))
    found = solved(job)
    assert found.grid["safety"] == pytest.approx(3 / 4 * 2 / 3, abs=1e-6)
    assert found.simulated["safety"] == pytest.approx(0.5, abs=0.01)


def test_the_linear_model_takes_measurements_through_g_and_needs_no_covariance(write):
    file = write("w.csv", "0.1\n0.3\n0.6\n-0.2\n")
    parameters = {"A": np.zeros((2, 2)), "G": [[1], [4]]}
    found = solved(verified("linear", 1, axes=2, parameters=parameters, disturbances=str(file)))
    assert found.grid["safety"] == pytest.approx(0.5, abs=1e-6)


def test_another_file_is_other_code_for_the_cache(tmp_path):
    assert code_digest(store(tmp_path, seed=0)) != code_digest(store(tmp_path, seed=1))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        ("Load, 2024\n\n" + CLEAN + ",,,\n\n").replace("\n", "\r\n").encode("utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("episode", " Episode ").replace("step", "STEP"),
        "# " + CLEAN.replace(",", "   "),
        CLEAN.replace("\n7,", "\nMon 3 June,").replace("\n8,", "\nFri 7 June,"),
        FRAME.to_csv(),
        FRAME.iloc[[3, 0, 2, 1], [2, 1, 3, 0]].astype(float).to_csv(index=False, quoting=1),
        FRAME.drop(columns="step").to_csv(index=False),
        FRAME.set_index("episode").to_parquet(),
        FRAME.iloc[[3, 0, 2, 1]].astype({"a": "float32"}).to_parquet(),
    ],
)
def test_sequences_are_read_however_they_are_saved(write, content):
    assert read_measurements(write("w", content)).sequences(2).reshape(4, 2).tolist() == W


@pytest.mark.parametrize(
    ("content", "w"),
    [
        (PLAIN, W),
        ("Errors of the forecast\n" + PLAIN, W),
        ("# wind gust\n" + PLAIN.replace(",", " "), W),
        (PLAIN.replace(",", ";").replace(".", ","), W),
        ("load in kW\n0,5\n-1,25\n3\n", [[0.5], [-1.25], [3]]),
        ("load in kW\n0.5\n-1.25\n3\n", [[0.5], [-1.25], [3]]),
        ("kW,\n0.5,\n-1.25,\n", [[0.5], [-1.25]]),
        ("kW\n0\n0.5\n", [[0], [0.5]]),
        ("step size\n0.5\n", [[0.5]]),
    ],
)
def test_values_are_read_with_or_without_a_header(write, content, w):
    assert read_measurements(write("w", content)).w.tolist() == w


def test_a_value_that_is_lost_from_a_single_column_is_warned_of(write, caplog):
    assert read_measurements(write("w", "kW\nabout 3\n1\n\n2\n4\n")).w.size == 3
    assert '"about 3", was taken as the header' in caplog.text
    assert "row 4 is empty" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "there are no measurements"),
        ("episode,step,a,b\n", "no rows below the header"),
        (CLEAN.replace("1.5", ""), "row 3 has no a"),
        (CLEAN.replace("1.5", "n/a"), 'row 3: a (column 3) "n/a" is not a finite number'),
        (CLEAN.replace("0.5,-1.25", "NaN,NaN"), "row 2: a"),
        (CLEAN.replace(".", ","), "row 2 has 6 cells, and should have 4"),
        (CLEAN.replace("7,1,", "7,0,"), "rows 2 and 3 are both step 0 of episode 7"),
        (CLEAN.replace("7,1,", "7,0.5,"), "row 3: step is 0.5"),
        (CLEAN.replace(",1,", ",2,").replace(",0,", ",1,"), "no row is for step 0"),
        (pd.DataFrame(W).to_csv(index=False), "a header that numbers the columns"),
        (FRAME.replace(1.5, np.nan).to_parquet(), "row 2 has no a"),
        (FRAME.assign(b="x").to_parquet(), 'the column "b" holds'),
        (FRAME.to_parquet()[:-9], "is damaged"),
        (CLEAN.replace("episode", "day"), "3 columns of w (day, a, b). Memoryless.step returned"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(write, refusal, content, message):
    job = verified(Memoryless, axes=2, disturbances=str(write("w", content)))
    assert message in refusal(build_problem, job)


@pytest.mark.parametrize(
    ("members", "columns", "message"),
    [
        ({"step": lambda _, x, u, w: x + w}, 1, "adds it to all 2 axes"),
        ({"step": lambda _, x, u, w: x + w[:, :2]}, 3, "never reads the last"),
        ({"step": lambda _, x, u, w: x + w[:, [0, 2]]}, 2, "IndexError"),
        ({"covariance": 1.0}, 3, "but the system's w has 2"),
    ],
)
def test_a_file_of_the_wrong_width_is_refused(tmp_path, refusal, members, columns, message):
    np.savetxt(tmp_path / "w.txt", np.random.default_rng(0).normal(size=(30, columns)))
    system = type("Wide", (Memoryless,), members)
    assert message in refusal(
        build_problem, verified(system, axes=2, disturbances=str(tmp_path / "w.txt"))
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN, "no column `episode`"),
        (CLEAN.replace("8,1,-2.0,0.125\n", ""), "episode 8 has no row for step 1"),
        (CLEAN.replace("a,b", "b,a"), "Put them in one order"),
    ],
)
def test_faulty_sequences_are_refused(write, refusal, content, message):
    job = verified(Memoryless, axes=2, disturbances=str(write("w", CLEAN)))
    job = changed(job, simulation__replay=str(write("days", content)))
    assert message in refusal(build_problem, job)


def test_correlation_and_too_few_rows_are_warned_of_but_a_daily_pattern_is_not(tmp_path, caplog):
    job = store(tmp_path)
    build_problem(job)
    assert "has a correlation of 0.6" in caplog.text
    caplog.clear()
    independent = demands(200, np.random.default_rng(0), correlation=0)
    write_sequences(tmp_path / "past.csv", independent + np.arange(8) / 4)
    build_problem(job)
    assert not caplog.text
    build_problem(changed(job, problem__alpha=0.99))
    assert "only 200 rows for a step" in caplog.text


def test_tails_are_extended_but_not_past_a_limit_or_zero():
    rng = np.random.default_rng(0)
    pool = np.c_[rng.exponential(size=100), rng.normal(size=100).clip(-1, 1)]
    extended = with_tails(pool)
    assert extended[:, 0].max() > pool[:, 0].max() + 1
    assert 0 < extended[:, 0].min() < pool[:, 0].min()
    assert np.abs(extended[:, 1]).max() == 1
