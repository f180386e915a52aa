import pytest

import jcc_dist as jcc
from jcc_dist.job.load import load_overridden
from jcc_dist.job.title import title_of
from tests.support import ROOT

SLIT = ROOT / "jobs/slit.toml"


@pytest.mark.parametrize(
    ("overrides", "title"),
    [
        (["problem.alpha=0.9"], "slit, safe-optimal, α=0.9"),
        (["problem.lambda=30", "name=mine"], "mine, safe-optimal, λ=30"),
        (["problem.objective=safest", "Grid.Cost-Step=0.5"], "slit, safest, grid.cost_step=0.5"),
        (["grid.cell=1", "grid.cell=[0.5, 2]"], "slit, safe-optimal, α=0.6, grid.cell=[0.5,2]"),
    ],
)
def test_a_title_says_what_was_set(overrides, title):
    assert title_of(load_overridden(SLIT, overrides)) == title


def test_changes_in_python_add_up_and_leave_equal_jobs_equal():
    job = jcc.load_job(SLIT)
    twice = jcc.with_changes(jcc.with_changes(job, {"rl.seed": 2}), {"grid.samples": None})
    assert title_of(twice, learned=True).endswith(
        "learned safe-optimal, α=0.6, rl.seed=2, grid.samples=default"
    )
    assert jcc.with_changes(job, {"problem.alpha": 0.6}) == job
