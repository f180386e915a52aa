"""Systems and worlds as users bring them, against closed forms."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy.stats import norm

import jcc_dist as jcc
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.matrices import semidefinite
from jcc_dist.problem.specification import UNSAFE
from tests.support import CASES, changed, solved


def case(name, **changes):
    job = jcc.load_job(CASES / "inputs" / f"{name}.toml")
    return changed(job, **{"simulation__episodes": 20_000} | changes)


@pytest.mark.parametrize(
    ("name", "right", "error"),
    [
        ("seam", norm.cdf((2 * np.pi - 3.7 - 2.6) / 0.05), 0.02),  # the edge cuts a cell
        ("half-plane", norm.cdf(1) - norm.cdf(-6), 1e-6),
        ("no-input", (2 * norm.cdf(2) - 1) ** 2, 1e-6),
        ("rounded-covariance", 2 * norm.cdf(0.1111**-0.5) - 1, 5e-4),
        ("forbidden", 1, 1e-6),
    ],
)
def test_known_probabilities(name, right, error):
    found = solved(case(name))
    assert found.value == pytest.approx(right, abs=error)
    assert found.simulated["safety"] == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize(
    ("mode", "yaw", "start", "target", "right"),
    [
        ("L", 0, [0.5, 1], [[5, 6], [0, 2]], 0),
        ("RGBA", 0, [0.5, 1], [[5, 6], [0, 2]], 0),
        ("LA", 1.5707963, [-1, 0.5], [[-2, 0], [2, 2.7]], 1),
        ("L", np.pi / 4, [-0.4, 1.1], [[0, 1.5], [1.8, 2.2]], 1),
        ("L", np.pi / 4, [-0.4, 1.1], [[2.5, 4], [4, 5]], 0),
    ],
)
def test_a_corridor_that_unknown_space_cuts(write, tmp_path, mode, yaw, start, target, right):
    pixels = np.full((20, 60), 254, np.uint8)
    pixels[:, 28:32] = 205
    Image.fromarray(pixels).convert(mode).save(tmp_path / "m.png")
    keys = "resolution: 0.1\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    path = write("m.yaml", f"image: m.png\norigin: [0, 0, {yaw}]\n{keys}")
    job = jcc.Job(
        problem={"objective": "safest", "goal": "reach-avoid", "horizon": 6, "start": start},
        system={"model": "unicycle"},
        world={"map": path, "target": {"box": target}},
        grid={"cell": 0.25, "actions": {"count": [4, 8]}, "samples": 100},
        simulation={"episodes": 1000},
    )
    found = solved(job)
    assert [found.value, found.simulated["safety"]] == pytest.approx([right] * 2, abs=0.01 * right)


def test_infinite_edges_are_as_far_ones():
    def world(far):
        unsafe = [{"box": [[6, far], [-far, 3]]}, {"box": [[-far, 1]]}]
        return build_problem(
            jcc.Job(
                problem={"goal": "reach-avoid", "alpha": 0.5, "horizon": 1, "start": [2, 2]},
                system={"model": "unicycle"},
                world={
                    "bounds": [[0, 10]] * 2,
                    "unsafe": unsafe,
                    "target": {"box": [[-far, far], [8, far]]},
                    "robot_radius": 0.5,
                },
            )
        ).world

    p, q = np.random.default_rng(0).uniform(0, 10, (2, 2000, 2))
    endless, wide = world(np.inf), world(100)
    assert np.array_equal(endless.event_at(p), wide.event_at(p))
    p, q = (x[wide.event_at(p) == 0] for x in (p, q))
    assert np.allclose(np.c_[endless.travel(p, q)], np.c_[wide.travel(p, q)])


@pytest.mark.parametrize("box", [[[np.nan, 1]], [[np.inf, np.inf]], [[np.inf, 0]]])
def test_edges_that_make_no_box(refusal, box):
    assert "world.unsafe[0].box[0] is" in refusal(case, "half-plane", world__unsafe={"box": box})


def test_a_system_with_no_input_is_verified_stored_and_exported(untracked, tmp_path, refusal):
    parameters = {"A": [[0.5, 0], [0, 0.5]], "covariance": 0.25}
    job = case(
        "no-input",
        system={"model": "linear", "parameters": parameters},
        world__unsafe={"box": [[0.5, np.inf]]},
    )
    jcc.solve(job, out=tmp_path / "run")
    run = jcc.load_run(tmp_path / "run")
    right = (norm.cdf(1) - norm.cdf(-2)) * (2 * norm.cdf(2) - 1)
    assert run.summary["value"] == pytest.approx(right, abs=1e-6)
    assert run.controller().act([0, 0]).shape == (0,)
    run.export(tmp_path / "c.py")
    for path in (tmp_path / "run").rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    assert "no inputs. Remove it" in refusal(solved, changed(job, grid__actions={"count": 3}))
    assert "nothing to learn" in refusal(jcc.train, job)


@pytest.mark.parametrize("digits", [3, 4, 6])
def test_a_rounded_covariance_keeps_its_variances(digits):
    rng = np.random.default_rng(digits)
    for _ in range(50):
        root = rng.normal(size=(4, 2)) * 10 ** rng.uniform(-3, 3, (4, 1))
        exact = root @ root.T
        typed = np.vectorize(lambda value: float(f"{value:.{digits}g}"))(exact)
        mended, scale = semidefinite("c", typed, 4), np.sqrt(np.outer(*[np.diag(exact)] * 2))
        assert np.allclose(np.diag(mended), np.diag(typed), rtol=1e-12, atol=0)
        assert np.linalg.eigvalsh(mended / scale)[0] > -1e-9
        assert abs((mended - exact) / scale).max() < 20 * 10.0**-digits


@pytest.mark.parametrize("matrix", [[[1, 1.1], [1.1, 1]], [[0, 0.1], [0.1, 1]], [[1, 0.5], [0, 1]]])
def test_what_rounding_does_not_explain_is_refused(refusal, matrix):
    assert "positive semidefinite" in refusal(semidefinite, "c", matrix, 2)


class Lift(jcc.System):
    """It may rise fast only near the ground, and checks that it is never asked to elsewhere."""

    inputs = ((0.0, 2.0),)

    def __init__(self, kernel, below=1.0):
        self.shift_invariant, self.below = kernel == "shift", below
        self.covariance = 0.04 if kernel == "gaussian" else None

    def noise(self, rng, n):
        return rng.normal(0, 0.2, (n, 1))

    def allowed(self, x, u):
        return (u[:, 0] == 0) | (x[:, 0] < self.below)

    def step(self, x, u, w):
        assert len(x) and self.allowed(x, u).all()
        return x + u + w

    def cost(self, x, u, k):
        assert len(x) and self.allowed(x, u).all()
        return u[:, 0]


def lift(system, **changes):
    job = jcc.Job(
        problem={"objective": "safest", "goal": "stay-safe", "horizon": 1, "start": [0.55]},
        system={"model": system},
        world={"bounds": [[0, 6]], "target": {"box": [[2.4, 6]]}},
        grid={"cell": 0.1, "actions": [0, 2]},
        simulation={"episodes": 20_000},
    )
    return changed(job, **changes)


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.parametrize("kernel", ["sampled", "shift", "gaussian"])
def test_forbidden_pairs_are_never_stepped_or_priced(kernel, on_failure):
    found = solved(lift(Lift(kernel), problem__on_failure=on_failure, problem__guarantee="grid"))
    assert [found.value, found.simulated["safety"]] == pytest.approx([norm.cdf(0.75)] * 2, abs=0.01)


def test_a_forbidden_choice_in_simulation_is_a_failure(caplog):
    problem = build_problem(lift(Lift("sampled")))
    x, u = np.array([[0.5], [3.0]]), np.full((2, 1), 2.0)
    to, events, paid = problem.transition(x, u, 0, np.random.default_rng(0))
    assert (events == UNSAFE).tolist() == [False, True] and paid.tolist() == [2, 0]
    assert to[1] == 3 and "state [3.0], action [2.0]" in caplog.text
