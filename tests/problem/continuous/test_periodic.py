"""A periodic axis has no ends: where its bounds lie changes nothing."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jcc_dist as jcc
from jcc_dist.job.schema import Shape
from jcc_dist.policy.network import NetworkPolicy
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from tests.support import ROOT, solved

CELL, BOUNDS = 0.5, [[-2, 2], [0, 3]]


class Torus(jcc.System):
    inputs = ((-1.0, 1.0), (-1.0, 1.0))

    def __init__(self, periodic=(0, 1), kernel="sampled", wraps=False):
        self.periodic_states, self.wraps = periodic, wraps
        self.shift_invariant = kernel == "shift"
        self.covariance = [0.09, 0.04] if kernel == "gaussian" else None

    def noise(self, rng, n):
        return rng.normal(0, [0.3, 0.2], (n, 2))

    def step(self, x, u, w):
        to = x + u + w
        if self.wraps:
            to[:, 0] = (to[:, 0] + 2) % 4 - 2
        return to

    def cost(self, x, u, k):
        return abs(u).sum(axis=1)


def job_of(system, shift, seed, collisions="point", goal="reach-avoid", on_failure="stop"):
    """A random world with each kind of shape, moved by `shift`."""
    rng = np.random.default_rng(seed)

    def place():
        return rng.uniform([-2, 0.5], [2, 2.5]) + shift

    def box(width, height):
        return {"box": (place()[:, None] + [[-width, width], [-height, height]]).tolist()}

    unsafe = [
        box(0.3, 0.2),
        {"ball": {"center": place(), "radius": 0.3}},
        {"polygon": place() + np.array([[-0.6, 0], [0.5, -0.2], [0.1, 0.3]])},
    ]
    world = {"bounds": BOUNDS, "unsafe": unsafe, "target": box(0.6, 0.5), "collisions": collisions}
    world |= {"safe": [box(1.7, 9), box(1.2, 1.3)]} if seed % 2 else {"robot_radius": 0.05}
    problem = {"objective": "safest", "goal": goal, "horizon": 2, "on_failure": on_failure}
    grid = {"cell": CELL, "actions": {"count": [2, 2]}}
    grid["samples"] = None if system.covariance else 40
    return jcc.Job(
        problem=problem | {"start": place(), "guarantee": "grid"},
        system={"model": system},
        world=world,
        grid=grid,
        simulation={"episodes": 200},
    )


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    cells=st.tuples(st.integers(-20, 20), st.integers(-20, 20)),
    periodic=st.sampled_from([(0,), (0, 1)]),
    kernel=st.sampled_from(["sampled", "shift", "gaussian"]),
    collisions=st.sampled_from(["point", "segment"]),
    goal=st.sampled_from(["reach-avoid", "stay-safe"]),
    on_failure=st.sampled_from(["stop", "stop", "continue"]),
)
def test_turning_a_world_by_whole_cells_changes_no_probability(
    seed, cells, periodic, kernel, collisions, goal, on_failure
):
    shift = CELL * np.array(cells) * np.isin([0, 1], periodic)
    jobs = [
        job_of(Torus(periodic, kernel), by, seed, collisions, goal, on_failure) for by in (0, shift)
    ]
    plain = solved(jobs[0])
    assume(0.01 < plain.value < 0.999)
    turned = solved(jobs[1])
    assert turned.value == pytest.approx(plain.value, abs=1e-7)
    assert turned.simulated["safety"] == pytest.approx(plain.simulated["safety"], abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_segment_meets_what_it_would_in_the_unrolled_world(seed):
    world = build_problem(job_of(Torus(), 0, 2 * seed, "segment")).world

    def tiled(shapes):
        for shape, (i, j) in ((shape, at) for shape in shapes for at in np.ndindex(9, 9)):
            by = np.array([4.0 * (i - 4), 3.0 * (j - 4)])
            if shape.ball:
                center = (by + shape.ball.center).tolist()
                yield Shape(ball={"center": center, "radius": shape.ball.radius})
            elif shape.box:
                yield Shape(box=(by[:, None] + shape.box).tolist())
            else:
                yield Shape(polygon=(by + shape.polygon).tolist())

    shapes = list(tiled(world.target)), list(tiled(world.unsafe))
    plane = World(
        np.array([[-99.0, 99.0]] * 2), np.zeros(2, bool), *shapes, robot_radius=0.05, segments=True
    )
    rng = np.random.default_rng(seed)
    p = rng.uniform(-4, 4, (600, 2))
    assert np.array_equal(world.event_at(p), plane.event_at(p))
    p = p[plane.event_at(p) == FREE]
    q = p + rng.uniform(-7, 7, p.shape) * rng.random((len(p), 1))  # up to two turns
    (end, events), (plane_end, plane_events) = world.travel(p, q), plane.travel(p, q)
    assert np.array_equal(events, plane_events) and set(events) == {FREE, TARGET, UNSAFE}
    assert np.allclose(end, world.wrap(plane_end))


def test_a_step_may_wrap_its_own_angles():
    plain, wrapping = (
        build_problem(job_of(Torus(wraps=wraps), 0, 2, "segment")) for wraps in (False, True)
    )
    rng = np.random.default_rng(0)
    x = rng.uniform([-2, 0], [2, 3], (2000, 2))
    x = x[plain.event_at(x) == FREE]
    u, w = rng.uniform(-1, 1, x.shape), plain.noise(rng, len(x)).clip(-0.9, 0.9)
    assert np.array_equal(plain.move(x, u, w)[1], wrapping.move(x, u, w)[1])
    assert np.allclose(plain.step(x, u + 2, w), x + u + 2 + w)  # a long move stays long


def test_a_shape_wider_than_the_period_covers_the_axis():
    x = np.random.default_rng(0).uniform(-50, 50, (500, 1))
    for shape in (Shape(box=[[7, 8]]), Shape(ball={"center": [1e3], "radius": 1e6})):
        world = World(np.array([[0.0, 1.0]]), np.ones(1, bool), unsafe=[shape])
        assert (world.event_at(x) == UNSAFE).all()


def test_half_of_a_periodic_axis_is_refused(refusal):
    job = jcc.with_changes(job_of(Torus(), 0, 0), {"world.unsafe": {"box": [[1, np.inf]]}})
    assert "that axis wraps round" in refusal(build_problem, job)
    build_problem(jcc.with_changes(job, {"world.unsafe": {"box": [[-np.inf, np.inf], [0, 1]]}}))
    assert "add the period" in refusal(jcc.with_changes, job, {"world.unsafe": {"box": [[1, -1]]}})


def test_a_learned_controller_takes_any_turn_of_a_state():
    with np.load(ROOT / "tests/format-1/learned/controller.npz") as stored:
        arrays = dict(stored)
    arrays["state_periodic"] = np.ones_like(arrays["state_periodic"])
    shares = np.random.default_rng(0).random((50, len(arrays["state_low"])))
    x = arrays["state_low"] + shares * arrays["state_span"]
    (u, charge), (turned_u, turned_charge) = (
        NetworkPolicy(arrays).decide(0, x + turns * arrays["state_span"], *np.zeros((3, 50), int))
        for turns in (0, -3)
    )
    assert np.allclose(u, turned_u, atol=1e-4) and np.allclose(charge, turned_charge, atol=1e-4)


def test_a_controller_takes_any_turn_of_a_state_and_looks_across_the_seam():
    changes = {"world.unsafe": {"box": [[-2, -0.5]]}, "world.target": {"box": [[0, 1]]}}
    changes |= {"problem.start": [1.7, 1], "problem.goal": "stay-safe", "world.robot_radius": 0}
    found = solved(jcc.with_changes(job_of(Torus(), 0, 0), changes))
    x = np.random.default_rng(0).uniform([-2, 0], [2, 3], (200, 2))

    def inputs(x):
        return found.policy.decide(0, x, *np.zeros((3, len(x)), int))[0]

    assert np.array_equal(inputs(x), inputs(x + np.array([-8, 3])))
    # The cells at x = −1.75 were given up, and their nearest is at x = 1.75.
    assert np.array_equal(found.policy.arrays["nearest"][:6], 7 * 6 + np.arange(6))
