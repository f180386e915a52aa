"""What a refusal of an input advises is followed here to the letter, and must work."""

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.pipeline.check import check_job
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.problem.tables.files import read_table

HEADER = "state,action,next_state,probability,cost\n"


@pytest.mark.parametrize(("axes", "inputs"), [(1, 1), (2, 10), (7, 1)])
def test_the_default_or_suggested_grid_is_within_the_limits(refusal, axes, inputs):
    parameters = {"A": np.eye(axes) / 2, "B": np.ones((axes, inputs)), "covariance": 0.01}
    job = jcc.Job(
        problem={"objective": "safest", "goal": "stay-safe", "horizon": 1, "start": [0] * axes},
        system={"model": "linear", "parameters": parameters | {"inputs": [[0, 1]] * inputs}},
        world={"bounds": [[-1, 1 + axis] for axis in range(axes)]},
    )
    if axes > 3:
        assert "set grid.cell" in refusal(prepare, job)
        job = jcc.with_changes(job, {"grid.cell": 1.5})
    assert 50 <= check_job(job)["states"] < 10**6


def test_a_dead_end_is_not_sent_to_a_list_that_would_be_refused_too(write, refusal):
    job = jcc.Job(
        problem={"goal": "stay-safe", "alpha": 0.5, "horizon": 2, "start": "a"},
        system={"table": write("t.csv", HEADER + "a,go,pit,1,1\n")},
    )
    assert "list it in world.unsafe" in refusal(prepare, job)
    prepare(jcc.with_changes(job, {"world.unsafe": ["pit"]}))
    running_on = jcc.with_changes(job, {"problem.on_failure": "continue"})
    assert refusal(prepare, running_on).endswith("Give it rows.")


@pytest.mark.parametrize(
    ("text", "advice", "old", "new"),
    [
        (HEADER.replace("cost", "reward") + "a,go,b,1,1.25", "the column cost", "reward", "cost"),
        (HEADER.replace(",", ";") + "a;go;b;1;1.250", "like 1.2500", "1.250", "1.2500"),
        (HEADER + "1,go,1.0,0.5,1.25\n1,go,b,0.5,1.25", "Spell them alike", "1.0", "1"),
    ],
)
def test_a_mended_table_is_read(write, refusal, text, advice, old, new):
    assert advice in refusal(read_table, write("t.csv", text))
    assert read_table(write("t.csv", text.replace(old, new))).cost.tolist() == [1.25]


@pytest.mark.parametrize("written", ["Inf", ".inf", "Infinity", "∞"])
def test_infinity_is_not_put_in_quotes(world_file, refusal, written):
    text = world_file.read_text()
    world_file.write_text(text.replace("[7, 10]", f"[7, {written}]"), "utf-8")
    assert "Write infinity as inf" in refusal(jcc.load_job, world_file)
    world_file.write_text(text.replace("[7, 10]", "[7, inf]"))
    assert jcc.load_job(world_file).world.target[0].box[1] == (7, np.inf)
