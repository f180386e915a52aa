"""A result carries its warnings, wherever it is shown."""

import ast
import logging
import re
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.cli.display import print_summary
from jcc_dist.messages import comment_lines
from jcc_dist.pipeline.resume import resume_run
from jcc_dist.pipeline.solve import solve_job
from jcc_dist.policy.simulation import simulate
from jcc_dist.problem.build import build_problem
from tests.support import CASES, ROOT, solved
from tests.systems import Walk, walk_job

pytestmark = pytest.mark.usefixtures("untracked")


@pytest.fixture
def doubtful(tmp_path):
    """A job whose file, whose table and whose result each earn a warning."""
    rows = ["s,go,t,1,1.4", "t,go,home,1,1.4", "T2,go,t2,1,1.4", "t2,go,home,1,1.4"]
    (tmp_path / "t.csv").write_text("\n".join(["state,action,next_state,probability,cost", *rows]))
    text = """# café
        problem = { goal = "reach-avoid", horizon = 2, start = "s", alpha = 0.5 }
        system.table = "t.csv"
        world.target = ["home"]
        grid.cost_step = 1
        simulation.episodes = 100
    """
    (tmp_path / "job.toml").write_text(text, "cp1252")
    return tmp_path / "job.toml"


def test_they_are_kept_shown_and_exported_and_a_resumed_run_has_the_same(
    doubtful, tmp_path, caplog, capsys
):
    run = jcc.solve(doubtful)
    warnings = run.summary["warnings"]
    assert len(warnings) == 3
    assert warnings == [text for text in caplog.messages if "MLflow" not in text]

    print_summary(run.summary)
    printed = capsys.readouterr().out
    assert all(f"Warning: {each}" in printed for each in warnings)
    assert "The gap bounds how far the value is" in printed
    assert re.search(r"safe episodes .* 2.8000 to 2.8000", printed)
    for name, shown_in in (("c.py", "c.py"), ("c.c", "c.h")):
        run.export(tmp_path / name)
        assert (tmp_path / shown_in).read_text("utf-8").count("Warning: ") == 3
    ast.parse((tmp_path / "c.py").read_text("utf-8"))

    def interrupt(activity, done, total):
        if activity == "Storing":  # by now all three are logged
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_job(jcc.load_job(doubtful), out=tmp_path / "stopped", progress=interrupt)
    assert resume_run(tmp_path / "stopped").summary["warnings"] == warnings


def test_solves_in_threads_keep_theirs_apart_with_logging_off(doubtful):
    together = Barrier(2, timeout=120)

    def warnings_of(path):
        def meet(activity, done, total):
            if activity in ("Preparing", "Storing"):
                together.wait()

        return solve_job(jcc.load_job(path), progress=meet).summary["warnings"]

    logging.disable()
    try:
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(warnings_of, [doubtful, CASES / "courier.toml"]))
    finally:
        logging.disable(logging.NOTSET)
    assert [len(each) for each in found] == [3, 0]


def test_episodes_tell_of_a_forbidden_input_each_time_that_it_is_chosen():
    class Fussy(Walk):
        def allowed(self, x, u):
            return (np.abs(x[:, 0] - 1.03) > 0.02) | (u[:, 0] == 0)  # between the cells' centres

    world = {"bounds": [[-1, 4]], "target": [{"box": [[3, 4]]}]}
    job = walk_job(Fussy(), world, {"samples": 50}, guarantee="grid")
    policy = solved(job).policy
    problem = build_problem(job)
    for seed in range(2):
        (warning,) = simulate(problem, policy, 2000, np.random.default_rng(seed)).warnings
        assert "Fussy.allowed forbids" in warning
    assert not simulate(
        build_problem(walk_job(Walk(), world)), policy, 2000, np.random.default_rng(0)
    ).warnings


def test_no_name_can_end_a_comment():
    lines = comment_lines("a */*/ b\n\0 ???/ é", width=90)
    assert lines == [r"a * / * / b   ? ? ?/ \xe9"]


def test_a_summary_without_warnings_or_intervals_is_printed(capsys):
    print_summary(jcc.load_run(ROOT / "tests" / "format-1" / "table").summary)
    assert "interval" not in capsys.readouterr().out
