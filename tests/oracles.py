"""Slow, obvious solvers that share no code with the package."""

import math
from collections import defaultdict

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, vstack


def outcomes_of(row):
    """A row is (cost, {next state: probability}), or a list of (next state, probability, cost)."""
    return [(to, p, row[0]) for to, p in row[1].items()] if isinstance(row, tuple) else row


def linear_program(
    rows, start, horizon, objective, alpha, *, reach, unsafe, target, terminal, stop=True, tail=None
):
    """The optimum over occupation measures on (step, state, failed, cost so far), or None.

    `rows` maps (state, action) to a row of outcomes. With a `tail`, safe-optimal becomes CVaR.
    """
    costs, gains, entries, nodes = [], [], [], {}

    def variable(node, cost, gain):
        entries.append((nodes[node], len(costs), 1.0))
        costs.append(cost)
        gains.append(gain)

    queue = [(0, start, start in unsafe, 0.0)]
    nodes[queue[0]] = 0
    for node in queue:
        k, state, failed, spent = node
        arrived = reach and state in target and not failed
        if k == horizon or arrived or (failed and stop):
            safe = arrived if reach else not failed and (not target or state in target)
            total = spent + (0 if failed and stop else terminal.get(state, 0))
            variable(node, total if safe or objective != "safe-optimal" else 0.0, float(safe))
            if objective == "safe-optimal":
                variable(node, 0.0, 0.0)  # the episode is not accepted
            continue
        for (source, _), outcomes in rows.items():
            if source == state:
                for to, probability, cost in outcomes_of(outcomes):
                    following = (k + 1, to, failed or to in unsafe, round(spent + cost, 9))
                    if following not in nodes:
                        nodes[following] = len(nodes)
                        queue.append(following)
                    entries.append((nodes[following], len(costs), -probability))
                variable(node, 0.0, 0.0)
    row, column, value = zip(*entries, strict=True)
    flow = {"A_eq": coo_array((value, (row, column))), "b_eq": np.arange(len(nodes)) == 0}
    flow["options"] = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    if objective == "safest":
        return -linprog(-np.array(gains), **flow).fun
    if objective == "safe-optimal":  # exactly α: with negative costs, more would be cheaper
        flow["A_eq"] = vstack([flow["A_eq"], coo_array([gains])])
        flow["b_eq"] = np.r_[flow["b_eq"], alpha]
        if tail is not None:
            return _least_tail(np.array(costs), np.array(gains), flow, alpha, tail)
        return linprog(costs, **flow).fun
    return linprog(costs, A_ub=[-np.array(gains)], b_ub=[-alpha], **flow).fun


def _least_tail(costs, gains, flow, alpha, tail):
    """One program for each cost t that a safe episode can have, with the excess as its cost."""
    least = math.inf
    for t in np.unique(costs[gains > 0].round(9)):
        if t >= least:
            break
        if tail:
            excess = linprog(gains * np.maximum(costs - t, 0), **flow).fun
            least = min(least, t + excess / (alpha * tail))
        elif linprog(gains * (costs > t + 1e-9), **flow).fun < 1e-11:
            least = t
    return least


def budget_recursion(model, budgets):
    """W, (steps, states, budgets), for budgets that rise by the cost step from 0 or below."""
    kernel = model.kernel
    value = model.goal[:, None] * np.maximum(budgets - model.terminal[:, None], 0)
    stages = []
    for choices in reversed(model.choices):
        following, value = value, value.copy()
        for s in np.flatnonzero(np.diff(choices.first)):
            value[s] = 0
            for pair in range(choices.first[s], choices.first[s + 1]):
                stencil, shift = choices.stencil[pair], choices.shift[pair]
                entries = slice(kernel.first[stencil], kernel.first[stencil + 1])
                expected = (
                    kernel.weight[entries] @ following[s + kernel.offset[entries].astype(int)]
                )
                expected += kernel.win[stencil] * np.maximum(budgets, 0)
                value[s, shift:] = np.maximum(
                    value[s, shift:], expected[: max(0, len(budgets) - shift)]
                )
        stages.insert(0, value)
    return np.array(stages)


def first_touch(shape, p, q):
    """The fraction of the way from p, which is outside, to q at which a plane shape is met."""
    (px, py), dx, dy = p, q[0] - p[0], q[1] - p[1]
    if shape.ball:
        ex, ey = px - shape.ball.center[0], py - shape.ball.center[1]
        a, b, c = dx * dx + dy * dy, ex * dx + ey * dy, ex * ex + ey * ey - shape.ball.radius**2
        t = (-b - math.sqrt(b * b - a * c)) / a if b * b >= a * c else -1
        return t if 0 <= t <= 1 else math.inf
    corners = shape.polygon
    if shape.box:
        (x0, x1), (y0, y1) = shape.box
        corners = [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]
    best = math.inf
    for (ax, ay), (bx, by) in zip(corners, [*corners[1:], corners[0]], strict=True):
        if determinant := dx * (by - ay) - dy * (bx - ax):
            t = ((ax - px) * (by - ay) - (ay - py) * (bx - ax)) / determinant
            along = ((ax - px) * dy - (ay - py) * dx) / determinant
            if 0 <= t <= 1 and 0 <= along <= 1:
                best = min(best, t)
    return best


def drive_unicycle(job, controller, episodes, seed=0):
    """Safety, and the mean cost of safe episodes, using nothing but `reset` and `act`."""
    rng, world, costs = np.random.default_rng(seed), job.world, defaultdict(list)
    (left, right), (bottom, top) = world.bounds
    for _ in range(episodes):
        controller.reset()
        x, cost, safe = tuple(job.problem.start), 0.0, False
        for w in rng.normal(0, [0.025**0.5, 0.025**0.5, 0.1], (job.problem.horizon, 3)).tolist():
            speed, heading = controller.act(x).tolist()
            to = (
                x[0] + speed * math.cos(heading + w[2]) + w[0],
                x[1] + speed * math.sin(heading + w[2]) + w[1],
            )
            cost += speed
            crash = min((first_touch(shape, x, to) for shape in world.unsafe), default=math.inf)
            safe = min(first_touch(shape, x, to) for shape in world.target) < crash
            if safe or crash <= 1 or not (left <= to[0] <= right and bottom <= to[1] <= top):
                break
            x = to
        costs[safe].append(cost)
    return len(costs[True]) / episodes, float(np.mean(costs[True] or [math.nan]))


def riccati(a, b, q, r, variance, start, horizon):
    """The least mean of Σ xᵀqx + r·u² for x′ = ax + bu + w, and each step's gain."""
    ahead, constant, gains = np.zeros_like(a), 0.0, []
    for _ in range(horizon):
        gains.insert(0, np.linalg.solve(r * np.eye(b.shape[1]) + b.T @ ahead @ b, b.T @ ahead @ a))
        constant += np.trace(ahead @ (variance * np.eye(len(a))))
        ahead = q + a.T @ ahead @ (a - b @ gains[0])
    return float(start @ ahead @ start + constant), gains
