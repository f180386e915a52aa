"""A learned run is a run like any other."""

from pathlib import Path

import pyarrow.parquet as pq
import pytest

import jcc_dist as jcc
from tests.support import ROOT, changed

JOB = ROOT / "tests/format-1/learned/job.toml"


def test_seeds_learn_as_ray_tasks_and_the_best_is_certified():
    run = jcc.load_run(jcc.train(changed(jcc.load_job(JOB), rl__seeds=2)).summary["run"])
    summary, folder = run.summary, Path(run.summary["run"])
    assert summary["simulated"]["safety_low"] >= summary["alpha"]
    assert (summary["guarantee"], summary["grid"], summary["value"]) == ("simulated", None, None)
    assert summary["warnings"] == []
    assert run.simulate()["safety"] == pytest.approx(summary["simulated"]["safety"], abs=0.02)
    assert set(pq.read_table(folder / "history.parquet")["seed"].to_pylist()) == {0, 1}
    assert len(list((folder / "figures").iterdir())) == 4


def test_a_policy_that_misses_alpha_is_kept_and_says_so(untracked, tmp_path):
    job = changed(jcc.load_job(JOB), problem__alpha=0.999, problem__horizon=1, rl__updates=250)
    with pytest.raises(jcc.UnreachableError, match=r"misses α = 0\.999"):
        jcc.train(job, out=tmp_path)
    assert jcc.load_run(tmp_path).summary["guarantee"] is None
