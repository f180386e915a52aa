import numpy as np

import jcc_dist as jcc
from jcc_dist.problem.build import build_problem
from jcc_dist.report import tube


def test_the_states_run_to_the_horizon_where_the_target_is_marked():
    parameters = {"A": np.eye(2).tolist(), "B": [[1], [0]], "covariance": 1, "inputs": [[-1, 1]]}
    job = jcc.Job(
        problem={"goal": "stay-safe", "alpha": 0.5, "horizon": 2, "start": [0, 0]},
        system={"model": "linear", "parameters": parameters},
        world={"bounds": [[-5, 5], [-5, 5]], "target": [{"box": [[1.5, 2.5]]}]},
    )
    visits = [
        tube.Visit(k, 0, np.full((3, 2), k), np.ones((3, 1)), np.full((3, 2), k + 1))
        for k in range(2)
    ]
    first, second, inputs = tube.draw(build_problem(job), visits).axes
    median, target = (line.get_xydata().tolist() for line in first.lines)
    assert median == [[0, 0], [1, 1], [2, 2]]
    assert target == [[2, 1.5], [2, 2.5]]
    assert len(second.lines) == 1  # the target leaves this axis free
    assert inputs.lines[0].get_xdata().tolist() == [0, 1]
