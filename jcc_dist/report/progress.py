"""How far the recorded episodes have got through their task."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from jcc_dist.numeric import Array
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.monitor import BEGIN
from jcc_dist.problem.task import Task
from jcc_dist.report import SAFE, UNSAFE, literal

COLOURS = ("#555555", "#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#6A51A3", "#8C6D31", "#BCBD22")


def statuses_of(task: Task, episodes: Episodes) -> Array:
    """(recorded, steps). Once the outcome is settled, the status stays as it was."""
    progress, found = np.full(len(episodes.states), BEGIN), []
    going = np.ones(len(progress), bool)
    for k in range(episodes.states.shape[1]):
        following = task.monitor.read(k, episodes.states[:, k], progress)
        going &= (following >= 0) & (k <= episodes.steps[: len(going)])
        progress = np.where(going, following, progress.clip(0))
        found.append(task.automaton.status[progress])
    return np.array(found).T


def acting(episodes: Episodes) -> Array:
    """(recorded, steps): where an action is taken, and step 0 in any case."""
    recorded, steps = episodes.states.shape[:2]
    return np.arange(steps) < episodes.steps[:recorded, None].clip(1)


def commonest(statuses: Array, episodes: Episodes, most: int = len(COLOURS)) -> list[int]:
    """Those in which episodes take the most steps, in ascending order."""
    seen, counts = np.unique(statuses[acting(episodes)], return_counts=True)
    return sorted(seen[np.argsort(-counts, kind="stable")[:most]].tolist())


def stages(task: Task, episodes: Episodes, most: int) -> list[tuple[int, int]]:
    """The commonest statuses, each after the step at which episodes tend to enter it."""
    statuses, found = statuses_of(task, episodes), []
    for status in commonest(statuses, episodes, most):
        within = (statuses == status) & acting(episodes)
        found.append((int(np.median(within.argmax(axis=1)[within.any(axis=1)])), status))
    return sorted(found)


def colours_of(statuses: Array, episodes: Episodes) -> dict[int, str]:
    return dict(zip(commonest(statuses, episodes), COLOURS, strict=False))


def name_of(task: Task, status: int) -> str:
    return literal(task.automaton.names[status], 36)


def add_legend(figure: Any, task: Task, colours: dict[int, str]) -> None:
    handles = [Line2D([], [], color=c, label=name_of(task, s)) for s, c in colours.items()]
    handles.append(Line2D([], [], color=UNSAFE, linestyle="", marker="x", label="failed"))
    figure.axes[-1].legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4,
        ncols=2,
        frameon=False,
    )


def draw_shares(ax: Any, task: Task, episodes: Episodes) -> None:
    """For each step, the share of episodes in each status, and of those that are over."""
    statuses = statuses_of(task, episodes)
    steps, safe = np.arange(statuses.shape[1]), episodes.safe[: len(statuses), None]
    over, colours = steps >= episodes.steps[: len(statuses), None], colours_of(statuses, episodes)
    parts = [(name_of(task, s), colour, ~over & (statuses == s)) for s, colour in colours.items()]
    parts += [("task met", SAFE, over & safe), ("failed", UNSAFE, over & ~safe)]
    labels, shades, members = zip(*parts, strict=True)
    shares = [np.r_[share, share[-1]] for share in np.mean(members, axis=1)]
    edges = np.arange(len(steps) + 1) - 0.5
    layers = ax.stackplot(edges, shares, labels=labels, colors=shades, step="post", alpha=0.8)
    layers[-1].set_hatch("xx")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), xlabel="step", ylabel="share of episodes")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True)
