"""Costs that depend on the outcome, against the linear program and in every controller."""

import csv
import importlib.util

import gymnasium
import pytest

import jcc_dist as jcc
from tests.oracles import linear_program
from tests.support import CASES, changed, solved, table_job


@pytest.mark.parametrize(
    ("objective", "right"), [("safe-optimal", 1.1), ("classic", 4.1), ("safest", 0.9)]
)
def test_one_next_state_with_two_costs(objective, right):
    job = jcc.load_job(CASES / "inputs" / "outcome-costs.toml")
    found = solved(changed(job, problem__objective=objective))
    assert found.value == pytest.approx(right, abs=1e-9)
    assert found.grid["cost_all"] == pytest.approx(4.1)
    for key, exact in found.grid.items():
        assert found.simulated[key] == pytest.approx(exact, rel=0.03), key


@pytest.mark.parametrize("objective", ["safe-optimal", "classic", "safest"])
@pytest.mark.parametrize("name", ["CliffWalking-v1", "FrozenLake-v1"])
def test_gymnasium(tmp_path, name, objective):
    """A fall from the cliff costs 100 and leads to the start, as a plain step may for 1."""
    moves = gymnasium.make(name, is_slippery=True).unwrapped.P
    cliff = name.startswith("Cliff")
    rows = {
        (s, a): [(int(to), float(p), float(1 - cliff - r)) for p, to, r, _ in moves[s][a]]
        for s in moves
        for a in moves[s]
    }
    world = {"unsafe": [] if cliff else [5, 7, 11, 12], "target": [len(moves) - 1]}
    start, horizon = (33, 8) if cliff else (0, 14)
    setting = {"reach": True, "terminal": {}, **world}
    alpha = 0.95 * linear_program(rows, start, horizon, "safest", 0, **setting)
    problem = {"objective": objective, "alpha": alpha, "horizon": horizon, "start": start}
    found = solved(table_job(tmp_path, rows, world, goal="reach-avoid", **problem))
    right = linear_program(rows, start, horizon, objective, alpha, **setting)
    assert found.value == pytest.approx(right, abs=1e-6)


# With λ = 8, a toll of 1 leaves enough for the sure way, and one of 5 for the risky one alone.
TOLL = {
    ("gate", "go"): [("road", 0.4, 1), ("road", 0.4, 5), ("lane", 0.2, 5)],
    **{(s, "sure"): [("home", 1.0, 4)] for s in ("road", "lane")},
    **{(s, "risky"): [("home", 0.25, 0), ("crash", 0.75, 0)] for s in ("road", "lane")},
}


def test_every_controller_counts_what_was_paid(untracked, tmp_path):
    problem = {"goal": "reach-avoid", "horizon": 2, "start": "gate", "lambda": 8.0}
    job = table_job(tmp_path, TOLL, {"unsafe": ["crash"], "target": ["home"]}, **problem)
    run = jcc.solve(job, out=tmp_path / "run")
    run.export(tmp_path / "exported.py")
    spec = importlib.util.spec_from_file_location("exported", tmp_path / "exported.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))

    def second(controller, state, **paid):
        controller.reset()
        assert controller.act("gate") == "go"
        return controller.act(state, **paid)

    for controller in (jcc.load_run(tmp_path / "run").controller(), module.load()):
        assert [second(controller, "road", paid=toll) for toll in (1, 5)] == ["sure", "risky"]
        assert second(controller, "lane") == "risky"
        with pytest.raises(ValueError, match=r"costs 1 or 5, not -5"):
            second(controller, "road", paid=-5)
        with pytest.raises(ValueError, match=r"can cost 1 or 5: call act\(x, paid=c\)"):
            second(controller, "road")
        assert controller.act("road", paid=5) == "risky"  # the refusal changed nothing

    run.export(tmp_path / "rules.csv")
    rules = list(csv.DictReader((tmp_path / "rules.csv").read_text().splitlines()))
    assert {(r["action"], r["charge"], r["cost_step"]) for r in rules} == {
        ("go", "", "1"),
        ("sure", "4", "1"),
        ("risky", "0", "1"),
    }
    assert second(solved(changed(job, problem__objective="classic")).controller, "road")
