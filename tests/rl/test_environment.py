import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from jcc_dist.errors import InputError, JccError
from jcc_dist.job.load import load_job
from jcc_dist.rl import Environment

JOBS = Path(__file__).parents[2] / "jobs"


def play(environment, action):
    """The last observation, the return and the last info."""
    environment.reset(seed=0)
    total, over = 0.0, False
    while not over:
        observation, reward, over, truncated, info = environment.step([action])
        assert not truncated
        total += reward
    return observation.tolist(), total, info


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["slit", "quadrotor"])
def test_passes_the_checker(name):
    check_env(Environment(load_job(JOBS / f"{name}.toml")), skip_render_check=True)


@pytest.mark.parametrize(
    ("objective", "safe", "unsafe"),
    [("safe-optimal", 6.75, 0), ("classic", 6.75, -1), ("safest", 1, 0)],
)
def test_the_return_is_the_lagrangian_gain(cart_job, objective, safe, unsafe):
    methods = {"terminal_cost": lambda _, x: np.ones(len(x))}
    environment = Environment(cart_job(objective=objective, deviation=0, methods=methods), lam=10)
    assert play(environment, 0.0) == ([3, 4, 2.25, 0], safe, {"safe": True, "cost": 3.25})
    assert play(environment, -1.0) == ([0, 4, 0, 0], unsafe, {"safe": False, "cost": 1})


@pytest.mark.parametrize(("on_failure", "steps"), [("stop", 1), ("continue", 4)])
def test_a_failure_is_observed(cart_job, on_failure, steps):
    job = cart_job(deviation=0, on_failure=on_failure, world={"unsafe": [{"box": [[0.7, 0.8]]}]})
    observation, total, _ = play(Environment(job), 0.0)
    assert (observation, total) == ([0.75 * steps, steps, 0.5625 * steps, 1], 0)


def test_a_forbidden_input_is_a_failure(cart_job):
    environment = Environment(cart_job(methods={"allowed": lambda _, x, u: u[:, 0] < 1}))
    assert play(environment, 1.0) == ([0, 0, 0, 1], 0, {"safe": False, "cost": 0})


def test_misuse_is_explained(cart_job):
    environment = Environment(cart_job())
    with pytest.raises(JccError, match="reset"):
        environment.step([0.0])
    assert environment.reset(options={"start": [1.0]})[0].tolist() == [1, 0, 0, 0]
    with pytest.raises(InputError, match="finite"):
        environment.step([np.nan])
    with pytest.raises(InputError, match="table"):
        Environment(load_job(JOBS / "courier.toml"))
    with pytest.raises(InputError, match="must be a Job"):
        Environment("slit.toml")


def test_needs_no_jax():
    code = "import sys; from jcc_dist.rl import Environment; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=JOBS.parent)
