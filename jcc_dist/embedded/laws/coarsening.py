"""A refined policy on fewer nodes, which are fitted to its inputs where its episodes go.

Meshes that no episode uses are dropped. The nodes go to the meshes that are used most, along the
axes where the inputs bend most. An axis may get a single node: the gains then carry the input along
it, so the smallest law is linear feedback with a gain for each step.
"""

import heapq
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from jcc_dist.embedded.laws.law import play
from jcc_dist.numeric import Array
from jcc_dist.policy.refined import MAX_DEVIATIONS, NO_GRID, RefinedPolicy, shortest, simplex_of
from jcc_dist.problem.build import Problem

POINTS_PER_BLOCK = 2000  # of each mesh's visits, that are kept from each block of episodes
POINTS_PER_NODE = 8  # to which a mesh is fitted, beside the minimum
MIN_POINTS = 2000
BLURS = (0.2, 1.0)  # in deviations: half of the points stay near a visit, and half stray from it
DAMPING = 0.3  # keeps a node that few points touch near the policy's own input there
CROSS_CURVATURE = 0.01  # the share of a mesh's curvature that each of its axes has at least


class Visits(NamedTuple):
    """How episodes use one mesh."""

    total: int
    points: Array  # (axes, n): the coordinates of some of them


class _Mesh(NamedTuple):
    """What is fitted of one mesh. Its centre and rotation stay."""

    shape: Array
    reach: Array
    gains: Array  # (inputs, axes)
    inputs: Array  # (inputs, nodes)
    ridges: Array


def visits_of(
    policy: RefinedPolicy, problem: Problem, rng: np.random.Generator
) -> dict[int, Visits]:
    """The visits of each mesh that the policy's episodes use."""
    recorder = _Recorder(policy.arrays)
    play(problem, recorder, rng)
    return {
        grid: Visits(sum(each.total for each in own), np.hstack([each.points for each in own]))
        for grid, own in sorted(recorder.visits.items())
    }


class _Recorder(RefinedPolicy):
    """The same policy, which takes note of each mesh's visits."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        super().__init__(arrays)
        self.visits: dict[int, list[Visits]] = {}

    def inputs_at(self, grid: int, z: Any) -> Any:
        points = z[:, :POINTS_PER_BLOCK].copy()
        self.visits.setdefault(grid, []).append(Visits(z.shape[1], points))
        return super().inputs_at(grid, z)


def coarsened(
    policy: RefinedPolicy,
    members: list[int],
    visits: Mapping[int, Visits],
    room: int,
    mesh_bytes: int,
    node_bytes: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The arrays of these members, on meshes that take at most `room` bytes, if any one does."""
    arrays = policy.arrays
    # Stated actions cannot be carried on by gains, so they need a node at each end of an axis.
    least = np.full(int(arrays["axes"]), 2 if arrays["listed"] else 1)
    own = np.setdiff1d(arrays["grid_of"][members], NO_GRID).tolist()
    unvisited = Visits(0, np.zeros((len(least), 1)))
    used = [grid for grid in own if grid in visits] or own[:1]
    used.sort(key=lambda grid: -visits.get(grid, unvisited).total)
    kept = sorted(used[: max(room // (mesh_bytes + node_bytes * least.prod()), 1)])
    kept_visits = [visits.get(grid, unvisited) for grid in kept]

    errors = [
        each.total * _bending(policy, grid) for grid, each in zip(kept, kept_visits, strict=True)
    ]
    nodes = (room - len(kept) * mesh_bytes) // node_bytes
    shapes = _allotted(np.array(errors), least, arrays["shapes"][kept], nodes)
    meshes = [
        _fitted(policy, grid, shape, each.points, rng)
        for grid, shape, each in zip(kept, shapes, kept_visits, strict=True)
    ]
    sizes = shapes.prod(axis=1)
    return {
        **arrays,
        **_renumbered(arrays["grid_of"][members], kept),
        "centres": arrays["centres"][kept],
        "rotations": arrays["rotations"][kept],
        "shapes": shapes,
        "first_nodes": np.cumsum(sizes) - sizes,
        "reaches": np.array([mesh.reach for mesh in meshes]),
        "gains": np.array([mesh.gains for mesh in meshes]),
        "inputs": np.hstack([mesh.inputs for mesh in meshes]),
        "ridges": np.hstack([mesh.ridges for mesh in meshes]),
    }


def _renumbered(grid_of: Array, kept: list[int]) -> dict[str, Array]:
    """For each member, step and status, its mesh among those kept, and the nearest of them."""
    is_kept = np.isin(grid_of, kept)
    numbers = np.where(is_kept, np.searchsorted(kept, grid_of), NO_GRID)
    places = np.argwhere(is_kept)
    # Another member's mesh is nearer than another step's, and another status is furthest.
    scale = np.array([0.5, 1, grid_of.shape[1]])
    nearest = numbers.copy()
    for place in np.argwhere(~is_kept):
        nearest[*place] = numbers[*places[(abs(places - place) @ scale).argmin()]]
    return {"grid_of": numbers, "nearest_grid": nearest}


def _periods(policy: RefinedPolicy) -> tuple[Array, Array]:
    """The inputs that are angles, and their periods as a column."""
    angles = policy.arrays["input_angles"]
    return angles, (policy.arrays["input_high"] - policy.arrays["input_low"])[angles, None]


def _nodes(shape: Array, reach: Array) -> Array:
    """The coordinates of a mesh's nodes, (axes, nodes)."""
    lines = [np.linspace(-end, end, count) for end, count in zip(reach, shape, strict=True)]
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (len(shape), -1))


def _bending(policy: RefinedPolicy, grid: int) -> Array:
    """For each axis, the mean squared error of a straight line along it, up to a common factor.

    That is the square of the inputs' second derivative times the mesh's width squared. With n nodes
    on the axis, it falls as 1/n⁴.
    """
    arrays = policy.arrays
    shape = arrays["shapes"][grid]
    first = arrays["first_nodes"][grid]
    inputs = arrays["inputs"][:, first : first + shape.prod()].astype(float)
    span = arrays["input_high"] - arrays["input_low"]
    shares = (inputs / np.where(span > 0, span, 1)[:, None]).reshape(-1, *shape)
    density = np.exp(-(_nodes(shape, arrays["reaches"][grid]) ** 2).sum(axis=0) / 2).reshape(shape)
    errors = np.zeros(len(shape))
    for axis, count in enumerate(shape.tolist()):
        steps = np.diff(shares, axis=axis + 1)
        steps[arrays["input_angles"]] = shortest(steps[arrays["input_angles"]], 1.0)
        bends = (np.diff(steps, axis=axis + 1) ** 2).sum(axis=0)
        weights = density.take(range(1, count - 1), axis=axis)
        errors[axis] = np.average(bends, weights=weights) * (count - 1) ** 4
    return errors + CROSS_CURVATURE * errors.sum()


def _allotted(errors: Array, least: Array, most: Array, nodes: int) -> Array:
    """Each mesh's shape: one more node on an axis at a time, wherever that gains most for its size.

    `errors` and `most` are (meshes, axes), and `nodes` is the number for all meshes together.
    """
    shapes = np.tile(least, (len(errors), 1))
    left = nodes - shapes.prod(axis=1).sum()

    def offer(mesh: int) -> tuple[float, int, int]:
        shape = shapes[mesh]
        gains = errors[mesh] * (shape**-4.0 - (shape + 1) ** -4.0) * (shape < most[mesh])
        per_node = gains * shape / shape.prod()
        return -per_node.max(), mesh, int(per_node.argmax())

    offers = sorted(map(offer, range(len(shapes))))  # a sorted list is a heap
    while offers:
        loss, mesh, axis = heapq.heappop(offers)
        added = shapes[mesh].prod() // shapes[mesh, axis]
        if loss < 0 and added <= left:
            left -= added
            shapes[mesh, axis] += 1
            heapq.heappush(offers, offer(mesh))
    return shapes


def _fitted(
    policy: RefinedPolicy, grid: int, shape: Array, visited: Array, rng: np.random.Generator
) -> _Mesh:
    """One mesh in a new shape, with the inputs and gains that err least near the visited points."""
    arrays = policy.arrays
    reach = arrays["reaches"][grid] * (shape > 1)
    nodes = _nodes(shape, reach)
    corners, shares = simplex_of(nodes / arrays["reaches"][grid][:, None], arrays["shapes"][grid])
    nearest = corners[shares.argmax(axis=0), np.arange(nodes.shape[1])]
    # A single node stands for its whole mesh, which is not all a ridge.
    ridges = arrays["ridges"][arrays["first_nodes"][grid] + nearest] & (shape > 1).all()
    mesh = _Mesh(shape, reach, arrays["gains"][grid], policy.inputs_at(grid, nodes), ridges)
    if arrays["listed"]:
        return mesh

    count = MIN_POINTS + POINTS_PER_NODE * len(ridges)
    z = visited[:, rng.integers(visited.shape[1], size=count)]
    z = (z + rng.normal(0, rng.choice(BLURS, count), z.shape)).clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
    return _corrected(mesh, z, policy.inputs_at(grid, z), *_periods(policy))


def _corrected(mesh: _Mesh, z: Array, wanted: Array, angles: Array, periods: Array) -> _Mesh:
    """The mesh after a least-squares correction toward the inputs that are wanted at z."""
    count = z.shape[1]
    inside = z.clip(-mesh.reach[:, None], mesh.reach[:, None])
    beyond = z - inside
    spanned = mesh.shape > 1
    corners, shares = simplex_of(inside[spanned] / mesh.reach[spanned, None], mesh.shape[spanned])
    # A point whose nearest node is on a ridge takes that node's input alone.
    largest = shares.argmax(axis=0)
    on_ridge = mesh.ridges[corners[largest, np.arange(count)]]
    shares[:, on_ridge] = np.eye(len(shares))[:, largest[on_ridge]]
    beyond[:, on_ridge] = 0

    misses = wanted[:, None] - mesh.inputs[:, corners]  # (inputs, corners, points)
    misses[angles] = shortest(misses[angles], periods[..., None])
    residuals = (misses * shares).sum(axis=1) - mesh.gains @ beyond
    points = np.broadcast_to(np.arange(count), corners.shape)
    nodes = math.prod(mesh.shape)
    weights = sparse.coo_array((shares.ravel(), (points.ravel(), corners.ravel())), (count, nodes))
    design = sparse.hstack([weights, sparse.coo_array(beyond.T)], format="csr")
    changes = np.array([lsqr(design, each, DAMPING, atol=1e-4, btol=1e-4)[0] for each in residuals])
    return mesh._replace(
        inputs=mesh.inputs + changes[:, :nodes], gains=mesh.gains + changes[:, nodes:]
    )
