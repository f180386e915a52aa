"""The compiled tests of segments, against plain formulas and dense points."""

import numpy as np
import pytest

from jcc_dist.job.schema import Shape
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.world import World
from jcc_dist.problem.specification import FREE, TARGET, UNSAFE
from tests.oracles import first_touch
from tests.support import example

PLANE = np.array([[0.0, 10.0], [0.0, 10.0]]), np.zeros(2, bool)


def segments(world, count, seed=0):
    rng = np.random.default_rng(seed)
    p = rng.uniform(*world.bounds.T, (count, len(world.bounds)))
    p = p[world.event_at(p) == FREE]
    return p, p + rng.normal(0, 2, p.shape)


@pytest.mark.parametrize("name", ["slit", "zigzag", "balls"])
def test_what_a_segment_touches_first_decides(name):
    world = build_problem(example(name)).world
    walls = [*world.unsafe, Shape(box=world.bounds.tolist())]
    p, q = segments(world, 3000)
    fail, win = (
        np.array(
            [min(first_touch(shape, a, b) for shape in shapes) for a, b in zip(p, q, strict=True)]
        )
        for shapes in (walls, world.target)
    )
    ends, events = world.travel(p, q)
    assert np.array_equal(events, np.select([win < fail, fail <= 1], [TARGET, UNSAFE], FREE))
    assert np.allclose(ends, p + np.minimum(1, np.minimum(fail, win))[:, None] * (q - p))
    assert set(events) == {FREE, TARGET, UNSAFE}


def worlds():
    corridors = [Shape(box=[[1, 6], [1, 3]]), Shape(polygon=[[5, 2], [9, 2], [9, 9], [7, 4]])]
    corridors.append(Shape(ball={"center": [2, 4], "radius": 1.5}))
    yield World(*PLANE, safe=corridors, segments=True)
    yield build_problem(example("warehouse")).world
    solids = [Shape(ball={"center": [5, 5, 5], "radius": 2}), Shape(box=[[1, 2], [1, 8]])]
    yield World(
        np.array([[0.0, 10.0]] * 3), np.array([False, False, True]), unsafe=solids, segments=True
    )


@pytest.mark.parametrize("index", range(3))
def test_a_segment_is_free_if_its_points_are(index):
    world = list(worlds())[index]
    p, q = segments(world, 1500)
    points = p + np.linspace(0, 1, 1000)[:, None, None] * (q - p)
    along = world.event_at(world.wrap(points.reshape(-1, p.shape[1]))).reshape(points.shape[:2])
    free, points_free = world.travel(p, q)[1] == FREE, (along == FREE).all(axis=0)
    assert not (free & ~points_free).any()
    assert (points_free & ~free).mean() < 0.005  # corners cut between two of the points
    assert 0.05 < free.mean() < 0.95


def test_a_robots_radius_widens_shapes_with_round_corners():
    square = [[4, 4], [6, 4], [6, 6], [4, 6]]
    x = np.random.default_rng(0).uniform(2, 8, (5000, 2))
    distance = np.hypot(*np.maximum(np.abs(x - 5) - 1, 0).T)
    for shape in (Shape(box=[[4, 6], [4, 6]]), Shape(polygon=square)):
        world = World(*PLANE, unsafe=[shape], robot_radius=0.7)
        assert np.array_equal(world.event_at(x) == UNSAFE, distance <= 0.7)
