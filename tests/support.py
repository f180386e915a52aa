"""Small jobs, and ways to solve them without the cost of figures and tracking."""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import jcc_dist as jcc
from jcc_dist.engine.base import silent
from jcc_dist.engine.opening import open_engine
from jcc_dist.engine.plan import Plan
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.pipeline.session import Session
from jcc_dist.policy.confidence import statistics
from jcc_dist.policy.controller import Controller
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.runs.folder import Folder
from jcc_dist.search.calibrate import members_of
from jcc_dist.search.policies import branches_of, policy_of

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


@contextmanager
def session_of(job, slabs=1, branches=2):
    with tempfile.TemporaryDirectory() as scratch, open_engine(None, silent) as (engine, threads):
        yield Session(
            prepare(job), engine, threads, Plan(slabs, branches, 1), Folder(scratch), silent
        )


def model_of(job):
    with open_engine(None, silent) as (engine, _):
        return prepare(job).build(engine, silent)


def solved(job, **plan):
    with session_of(job, **plan) as session:
        policies = session.policy_set(job.problem.objective)
        answer, episodes, risk = session.search(policies)
        members = members_of(answer.mixture)
        tables = {f"policy{i}": b.arrays.all_actions() for i, b in enumerate(branches_of(members))}
        policy = LookupPolicy(policy_of(members, session.state_index).arrays | tables)
    grid = answer.mixture.statistics()
    return SimpleNamespace(
        value=grid["safety"] if job.problem.objective == "safest" else answer.mixture.value,
        lam=answer.lam,
        gap=answer.gap,
        grid=grid,
        simulated=statistics(episodes, risk),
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
