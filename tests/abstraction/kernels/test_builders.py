"""The three ways to a kernel, against each other and against closed forms."""

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal, norm

import jcc_dist as jcc
from jcc_dist.abstraction.kernels import cache
from jcc_dist.abstraction.kernels.builder import build_part, make_builder
from jcc_dist.abstraction.kernels.gaussian import GaussianBuilder
from jcc_dist.abstraction.kernels.noise import sample_count, sample_noise
from jcc_dist.abstraction.kernels.sampled import SampledBuilder
from jcc_dist.abstraction.kernels.shift_invariant import ShiftInvariantBuilder
from jcc_dist.abstraction.layout import make_layout
from jcc_dist.pipeline.defaults import grid_settings, resolved_settings
from jcc_dist.problem.build import build_problem
from tests.support import changed, coarse, example, model_of
from tests.systems import Walk, walk_job

LINE = {"bounds": [[0, 5]], "target": [{"box": [[4, 5]]}]}
CUBE = {
    "bounds": [[-2, 2]] * 3,
    "target": [{"box": [[1, 2], [1, 2]]}],
    "unsafe": [{"ball": {"center": [0.9, 0, 0], "radius": 0.6}}],
}
FENCE = [
    {"box": [[0, 7], [0, 3]]},
    {"ball": {"center": [5, 5], "radius": 3}},
    {"box": [[0, 4], [6, 10]]},
]
PASSING = [
    {"ball": {"center": [2, 5], "radius": 0.9}, "velocity": [2.2, 0.4]},
    {"polygon": [[6, 1], [8, 1.5], [7, 3]], "steps": [1, 4]},
    {"box": [[5, 7], [7, 7.1]], "velocity": [0, -1.3]},
    {"box": [[1, 3], [8, 9]], "steps": [0, 0]},
]
SHIFTING = {
    "boxes": lambda: coarse(),
    "balls": lambda: coarse("balls", grid__cell=[0.45, 0.7]),
    "polygons": lambda: coarse("zigzag", world__robot_radius=0.15),
    "map": lambda: coarse("warehouse"),
    "safe shapes": lambda: coarse(world__safe=FENCE, world__unsafe=None),
    "points": lambda: coarse("balls", world__collisions="point"),
    "thin wall": lambda: coarse(world__unsafe=[{"box": [[3.1, 3.11], [0, 8]]}]),
    "stay safe": lambda: coarse("zigzag", problem__goal="stay-safe"),
    "passing": lambda: coarse(world__unsafe=PASSING, world__robot_radius=0.1),
    "passing points": lambda: coarse(world__unsafe=PASSING, world__collisions="point"),
    "moving target": lambda: coarse(world__target=PASSING[:2]),
    "moving fence": lambda: coarse(world__safe=[*FENCE[:2], PASSING[0]], world__unsafe=None),
    "regions": lambda: coarse(
        problem__goal="task",
        problem__task="F (a & F b) & F target",
        world__regions={"a": PASSING[:2], "b": FENCE[1]},
    ),
    "cube": lambda: walk_job(
        Walk(3, shift_invariant=True),
        CUBE | {"collisions": "segment"},
        {"cell": 0.5, "samples": 60},
    ),
    "ring": lambda: walk_job(
        Walk(3, 0.1, shift_invariant=True, periodic_states=[2]), CUBE, {"cell": 0.45, "samples": 60}
    ),
}


def key_of(builder):
    return cache.key_of(builder, builder.layout.sources)


def layout_of(job):
    problem = build_problem(job)
    return make_layout(problem, resolved_settings(job, problem, None))


def sparse_rows_of(builder, sources):
    """(pairs, ends + 1): each stencil as probabilities, with the win last."""
    layout = builder.layout
    first, offset, weight, win = builder.build(sources)
    source = sources.repeat(len(layout.actions)).repeat(np.diff(first))
    entries = slice(first[-1])
    shape = len(win), layout.ends
    moves = sparse.csr_array((weight[entries], source + offset[entries], first), shape)
    moves.check_format(full_check=True)
    return sparse.hstack([moves, sparse.csr_array(win[:, None])], "csr", float)


def rows_of(builder, sources):
    return sparse_rows_of(builder, sources).toarray()


@pytest.mark.parametrize("origin", ["point", "cell"])
@pytest.mark.parametrize("name", SHIFTING)
def test_the_fast_kernel_is_that_of_tracing_every_sample(name, origin):
    layout = layout_of(changed(SHIFTING[name](), grid__origin=origin))
    fast = make_builder(layout)
    slow = SampledBuilder(layout, *sample_noise(layout.problem, layout.settings))
    assert isinstance(fast, ShiftInvariantBuilder)
    sources = layout.sources[:: 3 if origin == "cell" else 1]
    rows = sparse_rows_of(fast, sources)
    assert abs(rows - sparse_rows_of(slow, sources)).max() < 2e-7
    assert rows.sum(axis=1).max() == 1


def linear_job(covariance, **grid):
    parameters = {
        "A": [[0.9, 0.2], [0, 0.8]],
        "B": [[1], [0.5]],
        "covariance": covariance,
        "inputs": [[-1, 1]],
    }
    return jcc.Job(
        problem={"goal": "reach-avoid", "alpha": 0.5, "horizon": 3, "start": [0.25, 0.25]},
        system={"model": "linear", "parameters": parameters},
        world={
            "bounds": [[-2, 2], [-2, 1.8]],
            "target": [{"box": [[1, 2], [-2, 2]]}],
            "unsafe": [{"box": [[-2, -1.5]]}],
        },
        grid={"cell": 0.5, "actions": [[0.4]], **grid},
    )


@pytest.mark.parametrize("correlation", [0.0, 0.6, -0.97])
def test_the_exact_kernel_is_the_gaussians_own(correlation):
    covariance = [[0.25, 0.2 * correlation], [0.2 * correlation, 0.16]]
    layout = layout_of(linear_job(covariance))
    builder = make_builder(layout)
    assert isinstance(builder, GaussianBuilder)
    sources, (low, high) = layout.sources[::9], layout.grid.boxes(np.arange(layout.states))
    for x, row in zip(layout.points(sources), rows_of(builder, sources), strict=True):
        mean = [0.9 * x[0] + 0.2 * x[1] + 0.4, 0.8 * x[1] + 0.2]
        mass = multivariate_normal.cdf(high, mean, covariance, abseps=1e-9, lower_limit=low)
        expected = np.r_[mass * ((low[:, 0] >= -1.5) & (low[:, 0] < 1)), mass[low[:, 0] >= 1].sum()]
        assert np.abs(row - expected).max() < 5e-7


def test_the_sampled_kernel_converges_to_the_exact_one():
    def rows(**grid):
        layout = layout_of(linear_job([[0.25, 0.1], [0.1, 0.16]], **grid))
        return rows_of(make_builder(layout), layout.sources)

    errors = [np.abs(rows(samples=n) - rows()).sum(axis=1).mean() for n in (100, 1000, 10_000)]
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert errors[2] < 0.03


def test_an_axis_without_noise_moves_exactly():
    layout = layout_of(linear_job([[0.25, 0], [0, 0]], origin="point"))
    row = rows_of(make_builder(layout), layout.grid.locate(layout.problem.start[None]))[0]
    assert row[-1] == pytest.approx(norm.cdf(2, 0.675, 0.5) - norm.cdf(1, 0.675, 0.5), abs=1e-7)
    assert set(np.flatnonzero(row[:-1]) % 8) == {4}  # y = 0.4


def test_weighted_samples_see_a_risk_far_below_one_in_their_number():
    job = example("slit", problem__alpha=0.999, grid__samples=2000)
    noise, weights = sample_noise(build_problem(job), grid_settings(job))
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights @ (np.abs(noise[:, 2]) > 0.39) == pytest.approx(2 * norm.sf(3.9), rel=0.5)
    assert weights @ noise**2 == pytest.approx([0.025, 0.025, 0.01], rel=0.03)
    counts = [
        sample_count(grid_settings(example("slit", problem__alpha=a, grid__samples=None)))
        for a in (0.6, 0.99, 0.999)
    ]
    assert counts[0] < counts[1] < counts[2]


def test_stencils_are_shared_and_needless_actions_dropped():
    model = model_of(example("slit"))
    assert len(model.kernel.offset) < model.entries.sum() / 5
    assert model.kernel.offset.dtype == np.int16
    choices = model.choices[0]
    state = np.repeat(np.arange(model.states), np.diff(choices.first))
    fatal = (np.diff(model.kernel.first) == 0) & (model.kernel.win == 0)
    assert np.bincount(state, fatal[choices.stencil]).max() == 1
    assert np.bincount(state, choices.cost == 0).max() == 1  # of 24 headings at speed 0


def test_a_cached_kernel_serves_only_the_same_system_world_and_grid(tmp_path):
    def builder_of(job):
        return make_builder(layout_of(job))

    job = coarse()
    builder = builder_of(job)
    key, built = key_of(builder), build_part(builder, builder.layout.sources)
    assert key_of(builder_of(changed(job, problem__alpha=0.3, problem__horizon=9))) == key
    others = [
        changed(job, grid__seed=1),
        changed(job, system__parameters={"heading_variance": 0.0101}),
        changed(job, world__robot_radius=1e-3),
        changed(job, problem__start=[0.6, 1.0]),
        *(walk_job(Walk(3, s, shift_invariant=True), CUBE, {"cell": 1.0}) for s in (0.3, 0.301)),
    ]
    assert key_of(builder_of(walk_job(Walk(), LINE))) is None  # no file says what it does
    assert len({key, *(key_of(builder_of(other)) for other in others)}) == 1 + len(others)

    cache.save(tmp_path, key, built)
    assert np.array_equal(cache.load(tmp_path, key).kernel.weight, built.kernel.weight)
    (file,) = tmp_path.iterdir()
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    assert cache.load(tmp_path, key) is None


GUSTY = """
from pathlib import Path

import jcc_dist

FROM_FILE = float((Path(__file__).parent / "gust.txt").read_text())


class Gusty(jcc_dist.System):
    inputs = [(0.0, 1.0)]

    def __init__(self, gust):
        self.gust = gust

    def noise(self, rng, n):
        return rng.normal(0, 0.3, (n, 1))

    def step(self, x, u, w):
        return x + u + w + (w > 0.8) * (x < 0.5) * (0.0 + self.gust + FROM_FILE)

    def cost(self, x, u, k):
        return u[:, 0]
"""


@pytest.mark.parametrize("edit", ["code", "parameter", "data"])
def test_a_cached_kernel_is_not_used_after_an_edit_to_a_rare_event(tmp_path, edit):
    def kernel_and_key(code=0.0, parameter=0.0, data=0.0):
        (tmp_path / "gusty.py").write_text(GUSTY.replace("(0.0 +", f"({code} +"))
        (tmp_path / "gust.txt").write_text(str(data))
        job = changed(
            walk_job(f"{tmp_path}/gusty.py:Gusty", LINE, {"cell": 1.0}, start=[0.4]),
            system__parameters={"gust": parameter},
            system__files=[f"{tmp_path}/gust.txt"],
        )
        builder = make_builder(layout_of(job))
        return build_part(builder, builder.layout.sources).kernel, key_of(builder)

    (calm, key), (gusty, other) = kernel_and_key(), kernel_and_key(**{edit: 9.0})
    assert calm.weight.sum() + calm.win.sum() > gusty.weight.sum() + gusty.win.sum()
    assert kernel_and_key()[1] == key != other
