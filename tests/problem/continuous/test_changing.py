"""Shapes that move or come and go, and the regions of a task."""

import numpy as np
import pytest

from jcc_dist.job.schema import Shape
from jcc_dist.problem.continuous.regions import label_regions
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.monitor import Monitor
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE

BOUNDS = np.array([[0.0, 10.0], [0.0, 10.0]])


def random_shape(rng, size=1.0, timed=True):
    centre = rng.uniform(2, 8, 2)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 5))
    corners = centre + size * rng.uniform(1, 2, (5, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    form = [
        {"box": (centre[:, None] + size * rng.uniform(0.5, 1.5, (2, 1)) * [-1, 1]).tolist()},
        {"ball": {"center": centre.tolist(), "radius": size * rng.uniform(0.7, 1.5)}},
        {"polygon": corners.tolist()},
    ][rng.integers(3)]
    steps = sorted(rng.integers(0, 4, 2).tolist()) if timed and rng.random() < 0.4 else None
    return Shape(**form, velocity=rng.uniform(-1, 1, 2).tolist(), steps=steps)


def inside(shape, x, time, periodic):
    """By moving the points back, in a world where nothing moves."""
    still = shape.model_copy(update={"velocity": None, "steps": None})
    bounds = np.where(periodic[:, None], BOUNDS, [-1e3, 1e3])
    back = x - np.multiply.outer(time, shape.velocity)
    return World(bounds, periodic, target=[still]).event_at(back) == TARGET


@pytest.mark.parametrize("seed", range(6))
def test_a_segment_is_tested_against_the_relative_motion(seed):
    rng, periodic, k = np.random.default_rng(seed), np.array([seed % 2 == 1, False]), 2
    target, unsafe = ([random_shape(rng, timed=False) for _ in range(n)] for n in (1, 2))
    safe = [random_shape(rng, 3, timed=False) for _ in range(3 * (seed > 2))]
    world = World(BOUNDS, periodic, target, unsafe, safe, segments=True).at(k)
    x = rng.uniform(0, 10, (400, 2))
    x = x[world.event_at(x) == FREE]
    to, t = x + rng.normal(0, 2, x.shape), np.linspace(0, 1, 500)
    along = (x[:, None] + t[:, None] * (to - x)[:, None]).reshape(-1, 2)

    def within(shapes):
        return np.any([inside(s, along, k + np.tile(t, len(x)), periodic) for s in shapes], axis=0)

    failing = within(unsafe) | (~periodic & ((along < 0) | (along > 10))).any(axis=1)
    failing |= ~within(safe) if safe else False
    seen = np.select([failing, within(target)], [UNSAFE, TARGET], FREE).reshape(len(x), -1)
    first = seen[np.arange(len(x)), (seen != FREE).argmax(axis=1)]
    assert (world.travel(x, to)[1] != first).sum() <= 1  # a graze between two of the times
    assert {FREE, UNSAFE} <= set(first)


@pytest.mark.parametrize(
    ("k", "through", "into"),
    [(1, FREE, FREE), (2, FREE, UNSAFE), (3, UNSAFE, UNSAFE), (4, FREE, FREE)],
)
def test_a_shape_blocks_the_moves_between_its_steps(k, through, into):
    wall = Shape(box=[[4, 5]], steps=[3, 4])
    world = World(BOUNDS, np.zeros(2, bool), unsafe=[wall], segments=True, robot_radius=0.5)
    x, to = np.array([[1.0, 1], [1, 1]]), np.array([[8.0, 1], [3.6, 1]])
    assert world.at(k).travel(x, to)[1].tolist() == [through, into]


def test_safe_ground_can_be_handed_over():
    ground = [Shape(box=[[0, 5]], steps=[0, 3]), Shape(box=[[4, 9]], steps=[4, 5])]
    world = World(BOUNDS, np.zeros(2, bool), safe=ground, segments=True)
    x, to = np.array([[1.0, 1], [1, 1]]), np.array([[8.0, 1], [2, 1]])
    assert world.at(3).travel(x, to)[1].tolist() == [FREE, UNSAFE]
    assert world.at(6).event_at(to).tolist() == [UNSAFE, UNSAFE]


@pytest.mark.parametrize("seed", range(6))
def test_a_monitor_sees_regions_as_the_world_sees_shapes(seed):
    rng, periodic = np.random.default_rng(seed), np.array([seed % 2 == 1, seed % 3 == 1])
    regions = {name: [random_shape(rng) for _ in range(2)] for name in "abcd"}
    letters, arrays = label_regions(World(BOUNDS, periodic, regions=regions), 4, "abcd")
    x = rng.uniform(0, 10, (3000, 2))
    for k in range(5):
        worlds = [World(BOUNDS, periodic, target=shapes).at(k) for shapes in regions.values()]
        expected = sum((world.event_at(x) == TARGET) << i for i, world in enumerate(worlds))
        assert np.array_equal(Monitor(arrays).letters(k, x), expected)
        assert expected.any() and np.isin(expected, letters).all()


def test_regions_that_are_apart_in_space_or_time_never_share_a_letter():
    regions = {
        "a": [Shape(box=[[0, 2]], steps=[0, 3])],
        "b": [Shape(box=[[1, 3]], steps=[4, 9])],
        "c": [Shape(box=[[3, 4]])],
        "beyond": [Shape(box=[[11, 12]])],
    }
    world = World(BOUNDS, np.zeros(2, bool), regions=regions)
    assert label_regions(world, 9, list(regions))[0].tolist() == [0, 1, 2, 4, 6]
