"""Differential equations, against SciPy's integrators and closed forms."""

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

import jcc_dist as jcc
from jcc_dist.pipeline.prepare import prepare
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.builtin import Linear
from tests.support import changed, solved

A = np.array([[0.0, 1.0], [-4.0, -0.6]])
B = np.array([[0.0], [2.0]])
LINEAR = {"G": [[0.0], [0.5]], "covariance": 0.3, "inputs": [[-1, 1]], "period": 0.4}


class Oscillator(jcc.System):
    """Van der Pol's, driven by a force that changes with the time."""

    inputs = ((-1.0, 1.0),)
    covariance = (0.04,)
    period = 0.5

    def derivative(self, x, u, w, t):
        position, speed = x.T
        force = u[:, 0] + w[:, 0] + np.sin(3 * t) + (t >= 1.2)
        return np.c_[speed, 2 * (1 - position**2) * speed - position + force]

    def cost(self, x, u, k):
        return u[:, 0] ** 2


class Well(jcc.System):
    inputs = ((-1.0, 1.0),)
    covariance = 0.04

    def cost(self, x, u, k):
        return x[:, 0] ** 2 + u[:, 0] ** 2


def job_of(model, axes=2, **system):
    return jcc.Job(
        problem={"goal": "stay-safe", "objective": "classic", "alpha": 0.9, "horizon": 4}
        | {"start": [0.8] * axes},
        system={"model": model, **system},
        world={"bounds": [[-2, 2]] * axes},
        grid={"cell": 0.1, "actions": {"count": [9]}},
        simulation={"episodes": 2000},
    )


def well(**members):
    return job_of(type("Well", (Well,), members), axes=1)


@pytest.mark.parametrize(("k", "close"), [(0, 2e-5), (2, 2e-4), (3, 2e-5)])
def test_the_integrator_agrees_with_solve_ivp_also_across_a_jump(k, close):
    system = Oscillator()
    problem = build_problem(job_of(system))
    x, u, w = np.hsplit(np.random.default_rng(k).uniform(-2, 2, (12, 4)), [2, 3])

    def reference(row):
        def slope(t, y):
            return system.derivative(y[None], u[[row]], w[[row]], t)[0]

        return solve_ivp(slope, (k / 2, k / 2 + 0.5), x[row], rtol=1e-11, atol=1e-11).y[:, -1]

    ends = problem.at(k).step(x, u, w)
    expected = [reference(row) for row in range(12)]
    np.testing.assert_allclose(ends, expected, rtol=0, atol=close)
    np.testing.assert_array_equal(problem.at(k).step(x[5:6], u[5:6], w[5:6]), ends[5:6])
    np.testing.assert_allclose(
        system.step(x, u, w, k), expected, rtol=0, atol=2e-4 if k == 2 else 1e-7
    )
    assert problem.timed


def test_a_derivative_that_ignores_the_time_has_one_kernel_and_solves_as_its_exact_step():
    decay = np.exp(-0.5)
    by_derivative = well(period=0.5, derivative=lambda _, x, u, w, t: -x + u + w)
    exact = well(
        covariance=None,
        noise=lambda _, rng, n: 0.2 * rng.standard_normal((n, 1)),
        step=lambda _, x, u, w: decay * x + (1 - decay) * (u + w),
    )
    assert not build_problem(by_derivative).timed
    assert solved(by_derivative).value == pytest.approx(solved(exact).value, rel=1e-3)


def test_a_step_wins_over_a_derivative_wherever_it_is_inherited_from():
    class Flowing(jcc.System):
        def derivative(self, x):
            raise AssertionError

    class Stepping(jcc.System):
        def step(self, x, u, w):
            return x + 1

    assert type("Both", (Flowing, Stepping), {})().step(1, 0, 0) == 2


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"derivative": lambda _, x, u, w, t: -1e6 * x}, "too stiff to integrate"),
        ({"derivative": lambda _, x, u, w, t: -1500 * (x - u)}, "too stiff: a period takes"),
        ({"derivative": lambda _, x, u, w, t: np.sqrt(x)}, "or is not finite, for state [-"),
        ({"derivative": lambda _, x, u, w, t: x[:, 0]}, "derivative returned shape"),
        ({"derivative": lambda _, x, u, w, t: x, "period": None}, "but no period"),
        ({"derivative": lambda _, x, u, w, t: x, "period": 0}, "period must be one number above"),
    ],
)
def test_a_faulty_derivative_is_refused(refusal, members, message):
    assert message in refusal(build_problem, well(**{"period": 0.5} | members))


def test_the_error_bound_names_a_derivative_as_what_it_cannot_cover(refusal):
    job = changed(job_of(Oscillator()), problem__guarantee="bound")
    assert "and not to a derivative: define step" in refusal(prepare, job)


def test_an_adaptive_solver_inside_step_is_let_pass_with_a_warning(caplog):
    def step(_, x, u, w):
        return solve_ivp(lambda t, y: y - y**3 + u[:, 0], (0, 0.5), x[:, 0]).y[:, -1:] + w

    job = changed(well(step=step), problem__horizon=6, problem__guarantee="grid")
    job = changed(job, grid__cell=0.05, grid__actions={"count": [21]})
    assert solved(job).value == pytest.approx(3.327, abs=5e-4)
    assert "as an adaptive ODE solver does" in caplog.text


@pytest.mark.parametrize("fast", [1, 3000])
def test_a_linear_model_is_sampled_exactly_also_with_a_fast_mode(fast):
    a = A * [1, fast]
    system = Linear(a, B, offset=[0.1, 0.0], **LINEAR)
    intensity = np.diag([0, 0.25 * 0.3])
    accuracy = {"epsabs": 1e-13, "points": [0.01]}
    hold = quad_vec(lambda t: expm(a * t), 0, 0.4, **accuracy)[0]
    covariance = quad_vec(lambda t: expm(a * t) @ intensity @ expm(a * t).T, 0, 0.4, **accuracy)[0]
    x = np.array([[1.0, -0.5]])
    mean = expm(a * 0.4) @ x[0] + hold @ (0.7 * B[:, 0] + [0.1, 0])
    np.testing.assert_allclose(system.step(x, np.array([[0.7]]), 0 * x)[0], mean, atol=1e-10)
    np.testing.assert_allclose(system.covariance, covariance, rtol=1e-6, atol=1e-14)
    np.testing.assert_allclose(system.noise_gain, hold @ LINEAR["G"], atol=1e-10)


def test_a_state_space_object_is_the_linear_model(write, refusal):
    plant = signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)))
    linear = job_of("linear", parameters=LINEAR | {"A": A, "B": B})
    assert job_of(plant, parameters=LINEAR) == linear

    source = "from scipy import signal\nplant = signal.StateSpace({}, {}, [[1, 0]], [[0]])"
    file = write("plant.py", source.format(A.tolist(), B.tolist()))
    moved = build_problem(linear).system.A
    assert (moved == build_problem(job_of(f"{file}:plant", parameters=LINEAR)).system.A).all()
    discrete = build_problem(job_of(plant.to_discrete(0.4), parameters=LINEAR))
    np.testing.assert_allclose(discrete.system.A, moved)
    assert "with dt = 0.1" in refusal(job_of, plant.to_discrete(0.1), parameters=LINEAR)
    assert "period is missing" in refusal(job_of, plant, parameters={"covariance": 1})
