"""Tasks, changing worlds and uncertain starts, against solvers that share no code with ours."""

import csv
import functools
import random
import runpy

import numpy as np
import pytest
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.policy.export import export
from tests.formulas import continuations, holds, random_formula, written
from tests.oracles import linear_program
from tests.support import CASES, changed, coarse, session_of, solved
from tests.systems import Hop, Walk, walk_job

HORIZON = 4
FORMULAS = [
    ("F", ("&", "a", ("U", ("!", "b"), "a"))),
    ("F", ("&", "a", ("X", ("F", "b")))),
    ("&", ("F[]", "a", 1, 2), ("F", "b")),
    ("G", ("->", "a", ("F[]", "b", 0, 1))),
    ("U", ("!", "a"), ("G[]", "b", 0, 1)),
]


@functools.cache
def verdict(formula, trace):
    """True or False if no ending can change it. Three more states tell for the formulas here."""
    found = {holds(formula, [*trace, *ending]) for ending in continuations("ab", 3)}
    return found.pop() if len(found) == 1 else None


def random_table(rng):
    """Outcomes by state and action. The last state is unsafe."""
    return {
        (state, action): [
            (f"s{to}", p, rng.choice([cost, cost, cost + 1]))
            for to, p in zip(rng.sample(range(5), 3), (0.6, 0.3, 0.1), strict=True)
        ]
        for state in (f"s{i}" for i in range(5))
        for action, cost in (("slow", 1), ("fast", rng.choice([0, 2, 3])))
    }


def on_histories(rows, regions, start, formula, terminal):
    """The table with all that an episode has seen, as a reach-avoid problem one step longer."""
    product, won, lost, paid = {}, set(), set(), {}

    def enter(state, trace):
        if trace is not None and state != "s4":
            trace += (frozenset(name for name in regions if state in regions[name]),)
            met = verdict(formula, trace)
            if met or (len(trace) > HORIZON and holds(formula, trace)):
                won.add((state, trace))
            trace = None if met is False else trace
        node = state, None if state == "s4" else trace
        if node[1] is None:
            lost.add(node)
        if node not in paid:
            paid[node] = terminal.get(state, 0)
            if node not in won and len(node[1] or ()) <= HORIZON:
                for action in ("slow", "fast"):
                    outcomes = rows[state, action]
                    product[node, action] = [(enter(to, node[1]), p, c) for to, p, c in outcomes]
        return node

    product["before", "begin"] = [(enter(state, ()), p, 0) for state, p in start.items()]
    return product, {"reach": True, "target": won, "unsafe": lost, "terminal": paid}


def table_job(folder, rows, regions, start, formula, terminal, **problem):
    lines = [f"{s},{a},{to},{p},{c}" for (s, a), outcomes in rows.items() for to, p, c in outcomes]
    (folder / "t.csv").write_text("\n".join(["state,action,next_state,probability,cost", *lines]))
    task = {"goal": "task", "task": written(formula), "horizon": HORIZON}
    return jcc.Job(
        problem=task | {"start": {"states": start}} | problem,
        system={"table": folder / "t.csv", "terminal_cost": terminal},
        world={"regions": regions, "unsafe": ["s4"]},
        simulation={"episodes": 4000},
    )


def random_case(seed):
    rng = random.Random(seed)
    rows, regions = random_table(rng), {"a": ["s1", "s3"], "b": ["s2", "s3"][: 1 + seed % 2]}
    formula = FORMULAS[seed] if seed < len(FORMULAS) else None
    while formula is None or verdict(formula, (frozenset(),)) is not None:
        formula = random_formula(rng, ["a", "b"], 2)
        formula = None if "[" in written(formula) else formula
    start = {"s0": 0.7, "s1": 0.2, "s4": 0.1} if seed % 3 else {"s0": 1.0}
    return rows, regions, start, formula, {"s1": 0.5, "s2": 1.25} if seed % 4 < 2 else {}


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 8])
def test_a_task_on_a_table_matches_the_linear_program(tmp_path, seed):
    case, ending = random_case(seed), "continue" if seed % 4 == 1 else "stop"
    product, sets = on_histories(*case)
    optimum = functools.partial(
        linear_program, product, "before", HORIZON + 1, stop=ending == "stop", **sets
    )
    highest = optimum("safest", None)
    assert highest > 0.05
    for objective in ("safest", "classic", "safe-optimal"):
        keys = {"objective": objective, "alpha": 0.8 * highest, "on_failure": ending}
        found = solved(table_job(tmp_path, *case, **keys))
        assert found.value == pytest.approx(optimum(objective, 0.8 * highest), abs=1e-6)
        assert found.simulated["safety"] == pytest.approx(found.grid["safety"], abs=0.03)
        assert found.simulated["cost_all"] == pytest.approx(found.grid["cost_all"], abs=0.2)


def test_a_tables_exports_follow_the_task(tmp_path):
    rows, regions, start, formula, _ = random_case(2)
    rows = {
        pair: [(to, p, outcomes[0][2]) for to, p, _ in outcomes] for pair, outcomes in rows.items()
    }
    found = solved(table_job(tmp_path, rows, regions, start, formula, {}, **{"lambda": 7.5}))
    for name in ("c.py", "c.csv"):
        export(found.policy, tmp_path / name)
    controller = runpy.run_path(tmp_path / "c.py")["load"]()
    rules = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    rng, met = random.Random(0), 0
    for _ in range(1500):
        controller.reset()
        (state,), trace, progress, spent = rng.choices([*start], start.values()), (), "0", 0.0
        for k in range(HORIZON + 1):
            trace += (frozenset(name for name in regions if state in regions[name]),)
            if state == "s4" or k == HORIZON or verdict(formula, trace) is not None:
                break
            here = [
                r
                for r in rules
                if (r["step"], r["state"], r["progress"]) == (str(k), state, progress)
            ]
            rule = [r for r in here if float(r["spent_from"]) <= spent][-1]
            assert controller.act(state) == rule["action"]
            progress, spent = rule["next_progress"], spent + float(rule["charge"])
            state = rng.choices(rows[state, rule["action"]], (0.6, 0.3, 0.1))[0][0]
        met += state != "s4" and holds(formula, trace)
    assert met / 1500 == pytest.approx(found.grid["safety"], abs=0.04)


WAYS = {
    "gaussian": ({"covariance": 0.09}, {}),
    "shift-invariant": ({"shift_invariant": True}, {"samples": 50}),
    "sampled": ({}, {"samples": 50}),
    "from the cell": ({"shift_invariant": True}, {"samples": 50, "origin": "cell"}),
}


@pytest.mark.parametrize("way", WAYS)
def test_f_target_is_reach_avoid(way):
    claims, grid = WAYS[way]
    world = {
        "bounds": [[-1, 3], [-1, 2]],
        "target": {"ball": {"center": [2.1, 1.05], "radius": 0.62}},
        "unsafe": {"box": [[0.6, 1.3], [-0.4, 0.9]]},
    }
    job = walk_job(Walk(2, **claims), world, grid, guarantee="grid", alpha=0.5, horizon=4)
    job = changed(job, simulation__episodes=10)
    task = changed(job, problem__goal="task", problem__task="F target")
    assert solved(task).value == pytest.approx(solved(job).value, abs=1e-6)


def test_a_parcel_is_delivered_by_the_exported_controller(tmp_path):
    """0.729183 is from exact cell probabilities, with the automaton written out by hand."""
    job = jcc.load_job(CASES / "parcel.toml")
    assert solved(changed(job, simulation__episodes=100)).value == pytest.approx(
        0.729183, abs=0.003
    )
    keys = {"problem__objective": "safe-optimal", "problem__alpha": 0.6, "grid__cost_step": 0.25}
    keys["grid__cell"] = 0.5
    export(solved(changed(job, simulation__episodes=5000, **keys)).policy, tmp_path / "c.py")
    controller, rng, delivered = (
        runpy.run_path(tmp_path / "c.py")["load"](0),
        np.random.default_rng(0),
        0,
    )
    for _ in range(500):
        controller.reset()
        x, loaded = np.array([-4.875, -4.875]), False
        for _ in range(16):
            x = x * [0.9, 0.8] + 1.4 * controller.act(x) + rng.normal(0, 0.2**0.5, 2)
            loaded |= x[0] >= 5 and abs(x[1]) <= 1
            loaded &= not (0 <= x[0] <= 1 and -5 <= x[1] <= 1)
            if abs(x).max() > 6 or (loaded and -4 <= x[0] <= -2 and -4 <= x[1] <= -3):
                delivered += abs(x).max() <= 6
                break
    assert delivered / 500 > 0.6 - 0.05


class Drifting(Walk):
    """The wind turns twice."""

    def step(self, x, u, w, k):
        return 0.95 * x + 1.25 * u + (0.4 if 2 <= k < 4 else -0.1) + w


def recursion(task):
    """The highest probability for the job of the test below, on its own grid."""
    edges = np.linspace(-2, 4, 61)
    x = (edges[1:] + edges[:-1]) / 2

    def entered(k, value):
        """Rows: before and after the buoy."""
        value = np.array([np.where(abs(x + 0.1 * k + 0.4) < 0.3, value[1], value[0]), value[1]])
        value[1, x > 3] = 1
        hit = (abs(x - 2.5 + 0.3 * k) < 0.3) | ((3 <= k <= 4) & (x > 1.5))
        return value * ~hit

    value = np.zeros((2, 60))
    for k in reversed(range(8)):
        means = 0.95 * x[:, None] + 1.25 * np.array([-1, 0, 1]) + (0.4 if 2 <= k < 4 else -0.1)
        moves = np.diff(norm.cdf(edges, means[..., None], 0.4))
        value = (moves @ entered(k + 1, value).T).max(axis=1).T
    overlap = (np.minimum(edges[1:], 3.25) - np.maximum(edges[:-1], -0.52)).clip(0)
    return entered(0, value)[0 if task else 1] @ overlap / overlap.sum()


def drifting_job(system, task, **grid):
    world = {
        "bounds": [[-2, 4]],
        "target": {"box": [[3, 4]]},
        "unsafe": [{"box": [[2.2, 2.8]], "velocity": [-0.3]}, {"box": [[1.5, 4]], "steps": [3, 4]}],
    }
    keys = {"objective": "safest", "horizon": 8, "start": {"box": [[-0.52, 3.25]]}}
    if task:
        world["regions"] = {"buoy": {"box": [[-0.7, -0.1]], "velocity": [-0.1]}}
        keys |= {"goal": "task", "task": "F (buoy & F target)"}
    return walk_job(system, world, {"cell": 0.1, **grid}, **keys)


@pytest.mark.parametrize(
    ("way", "task"), [("stored", False), ("stored", True), ("matrix-free", True), ("sampled", True)]
)
def test_a_changing_job_matches_a_plain_recursion(way, task):
    grid = {"samples": 500, "origin": "point"} if way == "sampled" else {}
    job = drifting_job(Drifting(sigma=0.4, covariance=0.16), task, **grid)
    found = solved(job, matrix_free=way == "matrix-free")
    assert 0.3 < found.value < 0.9
    assert found.value == pytest.approx(recursion(task), abs=1e-6 if way == "stored" else 0.003)
    assert found.simulated["safety"] == pytest.approx(found.value, abs=0.012)


def transitions_of(job, **plan):
    with session_of(job, **plan) as session:
        return session.workers.engine.workers[0].presolved.tile.schedule.tolist()


def test_steps_that_are_alike_share_their_transitions():
    world = {"bounds": [[-2, 4]], "unsafe": {"box": [[3, 4]], "steps": [6, 7]}}
    job = walk_job(Drifting(), world, {"samples": 50}, goal="stay-safe", horizon=9)
    assert transitions_of(job) == [0, 0, 1, 1, 0, 2, 2, 0, 0]
    leaving = changed(job, system__model=Walk(), world__unsafe={"box": [[1, 2]], "velocity": [2]})
    assert transitions_of(leaving) == [0, 1, 2, 2, 2, 2, 2, 2, 2]


def hop_as_table(folder, task):
    """A walk on the whole numbers from −3 to 4, as a continuous job and as a table."""
    regions = {"a": [-2, -1], "b": [2, 3]}
    lines = [
        f"{x},{u},{x + u + w if -3 <= x + u + w <= 4 else 'out'},{p},{abs(u)}"
        for x in range(-3, 5)
        for u in (-1, 0, 1)
        for w, p in ((-1, 0.25), (0, 0.5), (1, 0.25))
    ]
    (folder / "t.csv").write_text("\n".join(["state,action,next_state,probability,cost", *lines]))
    problem = {"goal": "task", "task": task, "horizon": 7, "guarantee": "grid"}
    table = jcc.Job(
        problem=problem | {"alpha": 0.3, "start": {"states": {"-1": 0.2, "0": 0.4, "1": 0.4}}},
        system={"table": folder / "t.csv", "terminal_cost": {str(x): x * x for x in range(-3, 5)}},
        world={"regions": regions, "unsafe": "out"},
    )
    boxes = {name: {"box": [[low - 0.5, high + 0.5]]} for name, (low, high) in regions.items()}
    world = {"bounds": [[-3.5, 4.5]], "regions": boxes}
    return table, world, problem | {"alpha": 0.3, "start": {"box": [[-1, 1.5]]}}


@pytest.mark.parametrize(
    ("task", "objective"), [("F (a & F[0,4] b)", "safe-optimal"), ("F a | G[0,3] !b", "classic")]
)
def test_a_grid_that_is_exact_gives_the_tables_answer(tmp_path, task, objective):
    table, world, problem = hop_as_table(tmp_path, task)
    system = Hop(shift_invariant=True, terminal_cost=lambda x: x[:, 0] ** 2)
    job = walk_job(system, world, {"cell": 1, "samples": 64, "cost_step": 1}, **problem)
    keys = {"problem__objective": objective, "simulation__episodes": 100}
    expected = solved(changed(table, **keys))
    assert solved(changed(job, **keys), tiles=2).value == pytest.approx(expected.value, abs=1e-5)


def test_tiles_and_slabs_change_nothing():
    job = coarse(
        "crossing",
        problem__goal="task",
        problem__task="F[0,4] kerb & F target",
        problem__horizon=9,
        grid__actions={"count": [3, 4]},
        problem__on_failure="continue",
        problem__guarantee="grid",
        problem__alpha=0.3,
        world__regions={"kerb": {"box": [[5.2, 7], [0, 2]]}},
        grid__cell=1.0,
        grid__samples=20,
        simulation__episodes=500,
    )
    whole, cut = solved(job), solved(job, tiles=3, slabs=2)
    assert whole.grid == cut.grid and whole.simulated == cut.simulated
    assert np.array_equal(whole.policy.arrays["policy0"], cut.policy.arrays["policy0"])


def test_a_start_that_is_over_at_once_counts_in_full():
    """A quarter of the box is in the target and a quarter out of bounds; the rest cannot fail."""
    world = {"bounds": [[-1, 2]], "target": {"box": [[1, 2]]}}
    keys = {"start": {"box": [[-2, 2]]}, "guarantee": "grid", "alpha": 0.5}
    job = walk_job(Walk(sigma=0), world, {"cell": 0.5, "samples": 8}, **keys)
    found = solved(job)
    assert found.highest == pytest.approx(0.75)
    assert found.value == pytest.approx(0.25) and found.gap < 1e-6  # one step, from 0 to 1
    assert found.simulated["accepted"] == pytest.approx(0.5, abs=0.02)


def test_a_region_that_the_grid_misses_is_warned_of(caplog):
    world = {"bounds": [[-2, 2]], "regions": {"pin": {"box": [[0.3, 0.3001]]}}}
    job = walk_job(Walk(covariance=0.09), world, goal="task", task="G !pin")
    prepare(job).abstraction.check()
    assert "does not see the region pin" in caplog.text
