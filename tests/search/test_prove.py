"""What is proved holds for the controller that is stored, by an exact walk through its choices."""

from collections import defaultdict

import numpy as np
import pytest
import xarray as xr
from scipy.special import dawsn, ndtr

import jcc_dist as jcc
from jcc_dist.cli import display
from jcc_dist.pipeline.check import check_job
from jcc_dist.problem.monitor import BEGIN, LOST, WON
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from jcc_dist.search.members import members_of
from tests.proof.passes import Drift
from tests.support import CASES, changed, example, lookup_of, session_of

PIECES = 800  # of the line from −2 to 2; the shapes' edges lie between them


class Boat(jcc.System):
    inputs, covariance = ((-1.0, 1.0),), 0.09

    def step(self, x, u, w):
        return 0.9 * x + 0.6 * u + 0.1 * np.sin(3 * x) + w

    def cost(self, x, u, k):
        return np.abs(u[:, 0])


class Tolled(Boat):
    """Its costs depend on the state and the step, and one action is forbidden in places."""

    def cost(self, x, u, k):
        return np.abs(u[:, 0]) * (1 + (x[:, 0] > 0)) + 0.5 * (k % 2)

    def terminal_cost(self, x):
        return 6 * np.abs(x[:, 0] - 1.2)

    def allowed(self, x, u):
        return (u[:, 0] < 1) | (x[:, 0] < 0.5)


class Paid(Tolled):
    """It earns while it is under way, and at the end."""

    def cost(self, x, u, k):
        return super().cost(x, u, k) - 0.75

    def terminal_cost(self, x):
        return super().terminal_cost(x) - 2


class Tidal(Boat):
    def step(self, x, u, w, k):
        return x + 0.6 * u + 0.4 * np.cos(2 * k) + w


def boat(system=Boat, world=(), **problem):
    return jcc.Job(
        problem={"goal": "reach-avoid", "alpha": 0.7, "horizon": 5, "start": [-1.0]}
        | {"guarantee": "proved"}
        | problem,
        system={"model": system},
        world={"bounds": [[-2, 2]], "target": [{"box": [[0.81, 1.6]]}]}
        | {"unsafe": [{"box": [[-0.03, 0.03]]}]}
        | dict(world),
        grid={"cell": 0.02, "cost_step": 0.25, "actions": {"count": [5]}},
        simulation={"episodes": 2000},
    )


def proved(job, **plan):
    with session_of(job, **plan) as session:
        answer, episodes, _ = session.search(session.policy_set())
        policy = lookup_of(session, members_of(answer.mixture))
        return session.guarantee.proved(answer.mixture, episodes), policy, session.prepared.problem


def walk(problem, policy):
    """The controller's safety and acceptance, by carrying the state's density forward."""
    edges, horizon = np.linspace(-2, 2, PIECES + 1), problem.spec.horizon
    pieces = (edges[1:, None] + edges[:-1, None]) / 2
    x, mass = problem.start[None], np.ones(1)
    if problem.start_box is not None:
        x, mass = pieces, np.diff(edges.clip(*problem.start_box[0])) / np.ptp(problem.start_box)
    now = {(m, 0.0, BEGIN): weight * mass for m, weight in enumerate(policy.weights)}
    safe = accepted = 0.0
    end_charges = policy.arrays.get("end_charges", np.zeros(horizon + 1))
    for k in range(horizon + 1):
        following, kernels = defaultdict(float), {}
        for (member, spent, before), mass in now.items():
            events, progress = problem.at(k).event_at(x), np.full(len(x), before)
            ends_well = problem.safe_at_end(x)
            if problem.task:
                progress = problem.task.monitor.read(k, x, progress)
                settled = np.select([progress == WON, progress == LOST], [TARGET, UNSAFE], FREE)
                events, progress = np.where(events == FREE, settled, events), progress.clip(0)
                ends_well = problem.task.automaton.accepting[progress]
            won = (events == TARGET) | (events == FREE) & ends_well & (k == horizon)
            safe += mass @ won
            charged = spent + problem.terminal_cost(x) + end_charges[k]
            accepted += mass @ (won & (charged <= policy.limits[member]))
            if k == horizon or not len(rows := np.flatnonzero((events == FREE) & (mass > 1e-18))):
                continue
            known = (np.full(len(rows), value) for value in (member, spent, False))
            u, charge = policy.decide(k, x[rows], *known, progress[rows] if problem.task else None)
            weights = mass[rows] * problem.allowed(x[rows], u)
            for value, paid, state in np.unique(np.c_[u, charge, progress[rows]], axis=0):
                if value not in kernels:
                    means = problem.at(k).step(x, np.full_like(x, value), 0 * x)
                    kernels[value] = np.diff(ndtr((edges - means) / 0.3))
                own = (u[:, 0] == value) & (charge == paid) & (progress[rows] == state)
                following[member, spent + paid, int(state)] += (
                    weights[own] @ kernels[value][rows[own]]
                )
        now, x = following, pieces
    return safe, accepted


STAY = {"goal": "stay-safe", "world": {"unsafe": [], "target": [{"box": [[0.11, 1.6]]}]}}
MOVING = {"box": [[0.5, 0.61]], "velocity": [-0.25], "steps": [1, 3]}
REGIONS = {"far": [{"box": [[0.31, 1]], "velocity": [-0.1]}], "near": [{"box": [[-1, -0.31]]}]}
TASK = {"goal": "task", "world": {"target": [], "unsafe": [], "regions": REGIONS}}
JOBS = {
    "safe-optimal": boat(),
    "classic": boat(objective="classic"),
    "safest": boat(objective="safest"),
    "stay-safe": boat(**STAY, alpha=0.9),
    "stay-safe, classic": boat(**STAY, objective="classic", alpha=0.9),
    "tolls": boat(Tolled, alpha=0.3),
    "tolls, running on": boat(Tolled, alpha=0.3, on_failure="continue", ties="cheapest"),
    "tolls, safest": boat(Tolled, objective="safest", on_failure="continue"),
    "earnings": boat(Paid, alpha=0.3),
    "tides": boat(Tidal, alpha=0.6),
    "a moving rock": boat(world={"unsafe": [MOVING]}, alpha=0.6, objective="classic"),
    "an uncertain start": boat(start={"box": [[-2.1, 0.1]]}, objective="safest"),
    "a task": boat(**TASK, task="F (far & F[0,3] near)", alpha=0.4, on_failure="continue"),
    "a task to the end": boat(**TASK, task="G (far -> X !far) & F far", objective="safest"),
    "a fixed λ": boat(Tolled, alpha=None, **{"lambda": 5.6}),
    "a tail, with earnings": boat(Paid, objective="cvar", tail=0.3, alpha=0.3),
    "the least budget": boat(objective="cvar", tail=0, alpha=0.6),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_bounds_hold_for_the_stored_controller_and_stop_at_alpha(name):
    job = JOBS[name]
    found, policy, problem = proved(job, matrix_free="tolls" in name)
    safe, accepted = walk(problem, policy)
    assert found.safety_low <= safe <= found.safety_high
    assert accepted - 0.06 < found.accepted_low <= accepted
    assert found.safety_high - found.safety_low < 0.15
    if name == "a fixed λ":  # so that the budget is seen to matter
        assert accepted < safe - 0.07
    if job.problem.objective != "safest" and job.problem.alpha:
        assert job.problem.alpha <= found.accepted_low
        assert job.problem.tail == 0 or found.accepted_low < job.problem.alpha + 1e-9


def test_the_proof_does_not_depend_on_the_tiles_or_the_slabs():
    job = example("vessel", problem__alpha=0.9, problem__horizon=4, simulation__episodes=100)
    job = changed(job, grid__cell=0.25, grid__cost_step=1, grid__actions={"count": [3, 3]})
    (one, first, _), (three, second, _) = proved(job), proved(job, tiles=3, slabs=5)
    assert one.statistics() == three.statistics()
    assert np.array_equal(one.cells, three.cells)
    assert np.array_equal(first.weights, second.weights)


@pytest.mark.parametrize(("start", "safety"), [(0.81, 1), (0.03, 0), (2.5, 0)])
def test_a_start_that_ends_the_episode_is_exact(start, safety):
    found, _, _ = proved(boat(objective="safest", start=[start]))
    assert found.safety_low == found.safety_high == safety


def test_a_coarse_grid_is_refused_with_advice_that_works():
    job = changed(boat(alpha=0.8, objective="classic"), grid__cell=0.2)
    with pytest.raises(jcc.UnreachableError, match=r"highest that can is 0\.\d{4}\. ") as refusal:
        proved(job)
    highest, cell = refusal.value.highest, str(refusal.value).split("grid.cell = ")[1].split(",")[0]
    assert proved(changed(job, problem__alpha=highest))[0].accepted_low >= highest > 0.2
    assert proved(changed(job, grid__cell=float(cell)))[0].accepted_low >= 0.8


def test_a_run_holds_the_bounds_and_says_what_it_assumed(untracked, tmp_path, capsys):
    system = Drift(lambda x, u: 0.2 * dawsn(x) + u, 0.04, lipschitz=0.23)
    job = boat(system, {"unsafe": [], "target": []}, goal="stay-safe", alpha=0.999999)
    assert check_job(job)["proof"] == "assumes lipschitz = 0.23"
    run = jcc.solve(job, out=tmp_path / "run")
    found = run.summary["proved"]
    assert (run.summary["guarantee"], found["lipschitz"]) == ("proved", 0.23)
    assert 0.999999 <= found["accepted_low"] <= found["safety_low"] <= found["safety_high"]
    bounds = xr.open_zarr(tmp_path / "run" / "solution.zarr").safety_low
    assert bounds.sel(x0=-0.99, method="nearest").item() == pytest.approx(
        found["safety_low"], abs=1e-14
    )
    assert (tmp_path / "run" / "figures" / "proof.png").stat().st_size
    display.print_summary(run.summary)
    said = capsys.readouterr().out
    assert "α = 0.999999 is proved" in said
    assert "assumes that the system's lipschitz = 0.23" in said


def test_episodes_that_contradict_the_proof_void_it(untracked, tmp_path):
    def f(x, u):  # it jumps at the start alone, so no probe finds the constant false
        return 5.0 * (np.asarray(x.tolist(), float) == -1.013)

    job = boat(Drift(f, 0.04, lipschitz=0), {"unsafe": []}, objective="safest", start=[-1.013])
    job = changed(job, problem__goal="stay-safe", world__target=[])
    with pytest.raises(jcc.JccError, match=r"contradicts the proof.*covariance and lipschitz"):
        jcc.solve(job, out=tmp_path / "run")


def plane(covariance):
    return example("vessel", **{"system__parameters__covariance": covariance})


def opaque(x, *_):
    return dawsn(x[:, 0]) > -2


@pytest.mark.parametrize(
    ("job", "reason"),
    [
        (lambda: example("slit", problem__guarantee="proved"), "unicycle's noise"),
        (lambda: example("reservoir", problem__guarantee="proved"), "has no covariance"),
        (lambda: boat(world={"collisions": "segment"}), "not the segments"),
        (lambda: plane([[0.04, 0.01], [0.01, 0.04]]), "axes 0 and 1 is correlated"),
        (lambda: plane([0.04, 0]), "axis 1 has no noise"),
        (lambda: boat(Drift(lambda x, u: dawsn(x), 0.1)), "step has no .* np.dawsn.* lipschitz"),
        (lambda: boat(Drift(lambda x, u: dawsn(x), 0.1, lipschitz=0.9)), "0.9 is too small"),
        (lambda: boat(Drift(lambda x, u: x + (type(x) is np.ndarray), 0.1)), "another answer"),
        (lambda: boat(Drift(np.add, 0.1, allowed=opaque)), "allowed has no interval form"),
        (lambda: boat(Drift(np.add, 0.1, terminal_cost=opaque)), "terminal_cost has no interval"),
        (lambda: boat(world={"safe": opaque}), "world.safe has no interval form"),
    ],
)
def test_what_cannot_be_proved_is_refused_before_solving(job, reason):
    with pytest.raises(jcc.InputError, match=f'does not apply.*{reason}.*guarantee = "simulated"'):
        check_job(job())


def test_certainty_and_tables_are_refused():
    with pytest.raises(jcc.UnreachableError, match="α = 1 cannot be proved"):
        check_job(boat(alpha=1))
    with pytest.raises(jcc.InputError, match="does not apply to a table"):
        changed(jcc.load_job(CASES / "courier.toml"), problem__guarantee="proved")
