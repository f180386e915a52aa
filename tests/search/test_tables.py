"""Finite problems, against known answers, a linear program and QuantEcon."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jcc_dist as jcc
from jcc_dist.policy.csv_rules import as_csv
from tests.oracles import linear_program
from tests.support import CASES, changed, solved, table_job

EXPECTED = list(csv.DictReader((CASES / "expected.csv").read_text().splitlines()))


def case(name, **changes):
    return changed(jcc.load_job(CASES / f"{name}.toml"), **{"simulation__episodes": 100} | changes)


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: "-".join(list(row.values())[:3]))
def test_known_values(row):
    found = solved(
        case(
            row["job"], problem__objective=row["objective"], problem__alpha=float(row["alpha"] or 0)
        )
    )
    assert found.value == pytest.approx(float(row["value"]), abs=1e-8)
    assert found.gap <= 1e-9 * max(found.value, 1)
    assert found.grid["accepted"] >= float(row["alpha"] or 0) - 1e-12


def random_table(seed, reach, stop, by_outcome, least):
    """Its rows, its world, its horizon, and the keywords of the linear program."""
    rng = np.random.default_rng(seed)
    states, step = [*"abcd", "crash", "home"], float(rng.choice([1, 0.25, 0.3]))
    rows = {}
    for state in states:
        for action in rng.permutation(list("xyz"))[: rng.integers(1, 4)]:
            count = rng.integers(1, 5)  # next states may repeat
            units = rng.integers(least, least + 7, count if by_outcome else 1)
            costs = np.broadcast_to((step * units).round(9), count)
            columns = rng.choice(states, count), rng.dirichlet(np.ones(count)), costs
            rows[state, action] = list(zip(*(c.tolist() for c in columns), strict=True))
    world = {
        "unsafe": ["crash"],
        "target": ["home"] if reach else ["home", "b"] * int(rng.integers(2)),
    }
    terminal, horizon = (
        {s: round(rng.uniform(least / 4, 1), 3) for s in ("b", "home", "crash")},
        int(rng.integers(1, 5)),
    )
    setting = {"reach": reach, "terminal": terminal, "stop": stop, **world}
    return rows, world, horizon, setting


@settings(max_examples=160)
@given(
    seed=st.integers(0, 10**6),
    objective=st.sampled_from(["safe-optimal", "safe-optimal", "classic", "safest"]),
    reach=st.booleans(),
    stop=st.booleans(),
    ties=st.sampled_from(["safest", "cheapest"]),
    share=st.sampled_from([0.0, 0.3, 0.6, 0.9, 0.999, 1.0]),
    branches=st.integers(1, 3),
    by_outcome=st.booleans(),
    least=st.sampled_from([0, -2, -6]),
)
def test_random_tables_match_the_linear_program(
    tmp_path_factory, seed, objective, reach, stop, ties, share, branches, by_outcome, least
):
    rows, world, horizon, setting = random_table(seed, reach, stop, by_outcome, least)
    alpha = min(1.0, share * abs(linear_program(rows, "a", horizon, "safest", 0, **setting)))
    expected = linear_program(rows, "a", horizon, objective, alpha, **setting)

    problem = {
        "goal": "reach-avoid" if reach else "stay-safe",
        "on_failure": "stop" if stop else "continue",
    }
    problem |= {
        "objective": objective,
        "alpha": alpha,
        "horizon": horizon,
        "start": "a",
        "ties": ties,
    }
    job = table_job(tmp_path_factory.mktemp("t"), rows, world, setting["terminal"], 4000, **problem)
    found = solved(job, branches=branches)
    assert found.value == pytest.approx(expected, abs=1e-6)
    assert found.grid["accepted"] >= alpha - 1e-9
    assert found.simulated["accepted"] == pytest.approx(found.grid["accepted"], abs=0.04)


def test_the_papers_one_step_example():
    safest, cheapest = (
        solved(case("one-step", problem__ties=ties)).grid for ties in ("safest", "cheapest")
    )
    assert (safest["accepted"], safest["safety"]) == pytest.approx((0.25, 0.5))
    assert (cheapest["accepted"], cheapest["safety"]) == pytest.approx((0.25, 0.25))
    assert solved(case("one-step", problem__objective="classic")).grid["safety"] == pytest.approx(
        0.25
    )


def test_a_tie_with_budget_left_goes_to_the_safer_action(tmp_path):
    # Both are accepted half the time at cost 1; `b` also rescues the rest, at a cost above λ.
    rows = {
        ("s", "a"): (1, {"home": 0.5, "crash": 0.5}),
        ("s", "b"): (1, {"home": 0.5, "far": 0.5}),
        ("far", "a"): (0, {"crash": 1.0}),
        ("far", "b"): (9, {"home": 1.0}),
    }
    problem = {"goal": "reach-avoid", "horizon": 2, "start": "s", "lambda": 3.0}
    job = table_job(tmp_path, rows, {"unsafe": ["crash"], "target": ["home"]}, **problem)
    found = solved(job)
    assert (found.value, found.grid["accepted"], found.grid["safety"]) == pytest.approx(
        (0.5, 0.5, 1)
    )
    assert solved(changed(job, problem__ties="cheapest")).grid["safety"] == pytest.approx(0.5)


def test_of_equally_safe_policies_the_safest_objective_takes_the_cheaper(tmp_path):
    rows = {
        ("s", "a"): (5, {"home": 1.0}),
        ("s", "b"): (0, {"t": 1.0}),
        ("t", "a"): (4.99, {"home": 1.0}),
    }
    job = table_job(
        tmp_path,
        rows,
        {"target": ["home"]},
        goal="reach-avoid",
        horizon=3,
        start="s",
        objective="safest",
    )
    assert solved(job).grid["cost_all"] == pytest.approx(4.99)


@pytest.mark.parametrize(
    ("lam", "accepted", "value"), [(2.0, 0, 0), (2.01, 0.55, 1.1), (1e7, 0.98901, 0.98901 * 7)]
)
def test_a_fixed_lambda_accepts_what_costs_less(lam, accepted, value):
    found = solved(case("courier", problem__lambda=lam))
    assert (found.grid["accepted"], found.value) == pytest.approx((accepted, value))


def test_lambda_may_be_negative_where_costs_are(tmp_path):
    rows = {
        ("s", "sell"): [("home", 0.25, -5), ("t", 0.75, -1)],
        ("t", "wait"): [("home", 1.0, -1)],
    }
    problem = {"goal": "reach-avoid", "horizon": 3, "start": "s", "lambda": -3.0}
    job = table_job(tmp_path, rows, {"target": ["home"]}, **problem)
    found = solved(job)
    assert (found.lam, found.grid["accepted"], found.value) == pytest.approx((-3, 0.25, -1.25))
    found = solved(changed(job, problem__alpha=0.5))
    assert (found.lam, found.value) == pytest.approx((-2, -1.75))
    first_rule = next(csv.DictReader(as_csv(found.policy.trimmed()).decode().splitlines()))
    assert first_rule["least_cost"] == "-5"
    with pytest.raises(jcc.InputError, match="below -15, the least"):
        solved(changed(job, problem__lambda=-16))


@pytest.mark.parametrize("objective", ["safe-optimal", "classic"])
def test_edge_cases(tmp_path, objective):
    def solve(rows, start="s", alpha=0.5, terminal=None):
        problem = {
            "goal": "reach-avoid",
            "horizon": 2,
            "start": start,
            "alpha": alpha,
            "objective": objective,
        }
        return solved(
            table_job(
                tmp_path, rows, {"unsafe": ["crash"], "target": ["home"]}, terminal, **problem
            )
        )

    free = {("s", "a"): (0, {"home": 0.75, "crash": 0.25})}
    all_costs_zero = solve(free)
    assert (all_costs_zero.value, all_costs_zero.grid["safety"]) == (0, 0.75)
    assert solve(free, "home", 1.0, {"home": 2.5}).value == pytest.approx(2.5)
    assert solve(free, "crash", 0.0).grid["safety"] == 0
    unreachable = solve(
        {("s", "a"): (1, {"crash": 1.0}), ("t", "a"): (1, {"home": 1.0})}, alpha=0.0
    )
    assert (unreachable.value, unreachable.grid["cost_safe"]) == (objective == "classic", None)


@pytest.mark.parametrize("name", ["random-reach", "random-stay"])
def test_simulation_agrees_with_exact_evaluation(name):
    found = solved(case(name, problem__alpha=0.7, simulation__episodes=200_000))
    for key, exact in found.grid.items():
        assert found.simulated[key] == pytest.approx(exact, rel=0.015), key


def test_the_unconstrained_optimum_is_quantecons():
    from quantecon.markov import DiscreteDP, backward_induction

    rng = np.random.default_rng(1)
    rewards, transitions = rng.normal(size=(9, 4)), rng.dirichlet(np.ones(9), (9, 4))
    rewards[3, 1:] = -np.inf
    with pytest.warns(UserWarning, match="beta=1"):
        values, _ = backward_induction(DiscreteDP(rewards, transitions, 1.0), 12)
    table = jcc.table_from_arrays(transitions, layout="quantecon", rewards=rewards)
    problem = {"objective": "classic", "goal": "stay-safe", "alpha": 0, "horizon": 12, "start": 0}
    assert solved(jcc.Job(problem=problem, system={"table": table})).value == pytest.approx(
        -values[0, 0], abs=1e-9
    )
