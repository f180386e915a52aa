"""The keys of tasks, changing worlds, uncertain starts and names."""

import re

import numpy as np
import pytest

from jcc_dist import InputError, with_changes
from jcc_dist.job.serialize import serialized
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.action_lists import read_actions
from tests.support import example
from tests.systems import Walk, walk_job

BOX = {"box": [[1, 2], [1, 2]]}
TASK = {"problem.goal": "task", "problem.task": "F a", "world.target": None, "world.regions.a": BOX}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"problem.task": None}, "problem.task is missing"),
        ({"problem.goal": "stay-safe"}, 'problem.task needs goal = "task"'),
        ({"problem.task": "F A"}, 'no region "A". Did you mean "a"?'),
        ({"problem.task": "F a & G !a"}, "can never be met"),
        ({"world.regions.a": {"box": [[11, 12]]}}, "can never be met"),
        ({"world.target": BOX}, "world.target plays no part"),
        ({"world.regions.F": BOX}, 'cannot name the region "F"'),
        ({"world.regions.b": []}, "world.regions.b is empty"),
        ({"world.regions.b": "door"}, "world.regions.b[0] must be a shape"),
        ({"world.regions.b": True}, "world.regions.b[0] must be"),
        ({"world.regions.b": {"bx": [[0, 1]]}}, "world.regions.b[0].bx. Did you mean box?"),
        ({"world.regions.b": {"box": [[0, "x"]]}}, "world.regions.b[0].box[0][1] must be a number"),
        ({"world.unsafe": BOX | {"steps": [3, 1]}}, "steps is [3, 1], which is reversed"),
        ({"world.unsafe": BOX | {"steps": 3}}, "Write [first, last]"),
        ({"world.unsafe": BOX | {"velocity": 1}}, "velocity has 1 number, but the shape has 2"),
        ({"problem.start": {"box": [[0, 1]]}}, "problem.start.box has 1 range"),
        ({"problem.start": {"box": [[1, 0], [0, 1]]}}, "problem.start.box[0] is [1, 0]"),
        ({"problem.start": {"ball": {}}}, "unknown key problem.start.ball"),
        ({"problem.start": {"states": {"a": 1}}}, "or { box = [[low, high], ...] }"),
    ],
)
def test_a_fault_is_named(changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        build_problem(with_changes(example("slit"), TASK | changes))


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"states": {"depot": 0.5, "door": 0.4}}, "sum to 0.9"),
        ({"states": {"depot": 1.5, "door": -0.5}}, "problem.start.states.door must be at least 0"),
        ({"states": {"Depot": 1}}, 'Did you mean "depot"?'),
        (BOX, "must name states"),
    ],
)
def test_a_fault_in_a_tables_start_is_named(start, words):
    with pytest.raises(InputError, match=re.escape(words)):
        build_problem(example("courier", problem__start=start))


def test_the_names_of_regions_are_kept_and_the_keys_below_them_are_not():
    changes = {
        "problem.task": "F Bay-2 & F parameters",
        "world.regions.parameters": {"BOX": [[0, 1]]},
    }
    job = with_changes(example("slit"), TASK | changes | {"world.regions.Bay-2": BOX})
    assert list(serialized(job)["world"]["regions"]) == ["a", "parameters", "Bay-2"]
    assert build_problem(job).task.automaton.regions == ["Bay-2", "parameters"]


@pytest.mark.parametrize(
    ("step", "moved"),
    [
        (lambda self, x, u, w, k: x + k, 3),
        (lambda self, x, u, w, time: x + time, 3),
        (lambda self, x, u, w, k=0: x + k, 3),
        (lambda self, x, u, w, dt=0.5: x + dt, 0.5),
        (lambda self, x, u, w, k=2.0: x + k, 2),
    ],
)
def test_a_fourth_argument_is_the_step_unless_it_is_a_setting(step, moved):
    system = type("Timed", (Walk,), {"step": step})()
    problem = build_problem(walk_job(system, {"bounds": [[-9, 9]]}, goal="stay-safe"))
    zero = np.zeros((1, 1))
    assert problem.transition(zero, zero, 3, np.random.default_rng(0))[0] == moved


def test_a_claim_that_fails_at_one_step_is_found_and_told_by_name():
    class Gust(Walk):
        state_names, input_names, shift_invariant = ["height"], ["thrust"], True

        def step(self, x, u, w, k):
            return x * (1 + (k == 4)) + u + w

    with pytest.raises(InputError, match=r"\[thrust = .*\[height = 0\] at step 4"):
        build_problem(walk_job(Gust(), {"bounds": [[-9, 9]]}, goal="stay-safe"))


@pytest.mark.parametrize("names", ["xy", ["x"], ["x", "x"], ["x", 1], ["x", "a\nb"]])
def test_names_must_fit_the_axes(names):
    job = walk_job(Walk(2, state_names=names), {"bounds": [[-1, 1]] * 2}, goal="stay-safe")
    with pytest.raises(InputError, match=r"Walk\.state_names must list 2 different names"):
        build_problem(job)


@pytest.mark.parametrize(
    ("header", "refused"),
    [
        ("v,v_dot", False),
        ("v (m/s),V dot", False),
        ("a,b", False),
        ("level,drive", False),
        ("V dot [m/s2],V [m/s]", True),
        ("torque,v", True),
    ],
)
def test_an_action_lists_header_is_checked_against_the_inputs_names(tmp_path, header, refused):
    (path := tmp_path / "actions.csv").write_text(f"{header}\n1,2\n")
    if refused:
        with pytest.raises(InputError, match="Order them v, v_dot"):
            read_actions(path, 2, ["v", "v_dot"])
    else:
        assert read_actions(path, 2, ["v", "v_dot"]).tolist() == [[1, 2]]


def test_the_inputs_names_choose_an_action_lists_columns(tmp_path):
    (path := tmp_path / "actions.csv").write_text("v_dot,v\n1,2\n")
    assert read_actions(path, 2, ["v", "v_dot"]).tolist() == [[2, 1]]
