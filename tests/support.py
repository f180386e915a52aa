"""Small jobs, and ways to solve them without the cost of figures and tracking."""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace

import jcc_dist as jcc
from jcc_dist.engine.base import silent
from jcc_dist.engine.opening import open_engine
from jcc_dist.engine.plan import Counts, FixedPlanner, Plan
from jcc_dist.pipeline.margin import with_margin
from jcc_dist.pipeline.planning import plan_job
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.session import Session
from jcc_dist.policy.confidence import statistics
from jcc_dist.policy.controller import Controller
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.runs.folder import Folder
from jcc_dist.search.members import members_of, policy_of
from tests.oracles import outcomes_of

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
COARSE = {
    "grid.cell": 0.5,
    "grid.cost_step": 0.25,
    "grid.samples": 100,
    "grid.actions": {"count": [4, 12]},
}


def example(name, **changes):
    """Keys are written section__key."""
    return changed(jcc.load_job(ROOT / "jobs" / f"{name}.toml"), **changes)


def coarse(name="slit", **changes):
    return changed(jcc.with_changes(example(name), COARSE), **changes)


def changed(job, **changes):
    return jcc.with_changes(job, {key.replace("__", "."): value for key, value in changes.items()})


def table_job(folder, rows, world, terminal=None, episodes=100, **problem):
    """With `rows` as the linear program takes them."""
    lines = [
        f"{s},{a},{to},{p!r},{cost!r}"
        for (s, a), row in rows.items()
        for to, p, cost in outcomes_of(row)
    ]
    (folder / "t.csv").write_text("\n".join(["state,action,next_state,probability,cost", *lines]))
    system = {"table": str(folder / "t.csv"), "terminal_cost": terminal or {}}
    return jcc.Job(problem=problem, system=system, world=world, simulation={"episodes": episodes})


@contextmanager
def session_of(job, slabs=1, branches=2, tiles=1, matrix_free=None):
    prepared, plan = prepared_for(job, matrix_free), Plan(slabs, branches, 1, tiles)
    with tempfile.TemporaryDirectory() as scratch, open_engine(None, silent) as engine:
        plan_job(prepared, engine.resources(), Counts())  # for its refusals
        yield Session(
            prepared, engine, FixedPlanner(plan), Folder(scratch), silent, breadth=branches
        )


def prepared_for(job, matrix_free=None):
    """With the way to apply the transitions chosen by hand, if it is given."""
    prepared = prepare(job)
    if matrix_free is None:
        return prepared
    layout = replace(
        prepared.source, settings=replace(prepared.source.settings, matrix_free=matrix_free)
    )
    return replace(prepared, abstraction=replace(prepared.abstraction, layout=layout))


def model_of(job):
    with session_of(job, branches=1) as session:
        return whole_model(session)


def whole_model(session):
    """The stored kernel of a session with one tile, as plain arrays for the oracles."""
    presolved = session.workers.engine.workers[0].presolved
    tile, model = presolved.tile, presolved.model
    return SimpleNamespace(
        **vars(model),
        states=model.states,
        horizon=model.horizon,
        goal=tile.goal,
        terminal=tile.terminal,
        kernel=tile.transitions[0].kernel,
        choices=[tile.transitions[i].choices for i in tile.schedule],
        entries=presolved.operators[0].work(model.states),
    )


@lru_cache(4)
def _whole(table):
    return table.lazy_actions.whole()


def lookup_of(session, members):
    mixture, tables = policy_of(members)
    held = {f"policy{i}": _whole(table) for i, table in enumerate(tables)}
    return LookupPolicy(session.state_index | mixture | held)


def solved(job, **plan):
    with session_of(job, **plan) as session:
        session, policies = with_margin(session)
        session.check_reachable(policies)
        answer, episodes, risk = session.search(policies)
        policy = lookup_of(session, members_of(answer.mixture))
        proved = session.guarantee.proved(answer.mixture, episodes)
    grid = answer.mixture.statistics()
    return SimpleNamespace(
        value=answer.value,
        lam=answer.lam,
        gap=answer.gap,
        grid=grid,
        simulated=statistics(episodes, risk),
        proved=proved and proved.statistics(),
        highest=policies.highest,
        branches=len(session.solver.branches),
        policy=policy,
        controller=Controller(policy, seed=0),
    )


def run_jcc(*arguments, cwd=None):
    command = [sys.executable, "-m", "jcc_dist", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=600)


def jcc_json(*arguments, cwd=None):
    done = run_jcc(*arguments, "--json", cwd=cwd)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
