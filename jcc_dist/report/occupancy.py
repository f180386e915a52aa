"""Simulated episodes of a table: the share of them that is in each state at each step."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jcc_dist.numeric import Array
from jcc_dist.policy.simulation import Episodes
from jcc_dist.problem.tables.problem import TableProblem
from jcc_dist.report import literal, new_figure, progress

MAX_STATES = 20  # so that their labels stay legible
MAX_NUMBERED_STEPS = 16  # with more, a cell is too narrow for its share in figures


def draw(title: str, problem: TableProblem, episodes: Episodes) -> Figure:
    """The shares of the most visited states. With a task, its progress is drawn below."""
    states = busiest(episodes.states)
    height = 1.6 + 0.25 * len(states)
    if problem.task:
        figure, (ax, below) = new_figure(8, height + 2.5, rows=2)
        progress.draw_shares(below, problem.task, episodes)
        below.xaxis.set_major_locator(MaxNLocator(integer=True))
        colour_bar = ax.inset_axes((1.04, 0, 0.03, 1))  # keeps both panels one width
    else:
        figure, (ax,) = new_figure(6.5, height)
        colour_bar = None
    shares = (episodes.states == states[:, None, None]).mean(axis=1)
    image = ax.imshow(shares, cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    if shares.shape[1] <= MAX_NUMBERED_STEPS:
        _write_shares(ax, shares)
    ax.set_yticks(range(len(states)), [_label(problem, state) for state in states])
    ax.set_xlabel("step")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title(title, loc="left")
    figure.colorbar(image, cax=colour_bar, label="share of episodes")
    return figure


def _write_shares(ax: Any, shares: Array) -> None:
    """Write each share in its cell, since the shade of a small one cannot be seen."""
    for (row, step), share in np.ndenumerate(shares):
        if share >= 0.005:
            colour = "white" if share > 0.55 else "black"
            ax.text(step, row, f"{share:.0%}", color=colour, ha="center", va="center", fontsize=7)


def busiest(visited: Array) -> Array:
    """The most visited states, in the order in which episodes first meet them.

    `visited` is (episodes, steps), or flat in the order of the steps.
    """
    states, first, counts = np.unique(visited.T, return_index=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[:MAX_STATES]
    return states[kept[np.argsort(first[kept])]]


def _label(problem: TableProblem, state: int) -> str:
    """The state's name, and in brackets the sets that hold it."""
    name = problem.table.states[state]
    sets = []
    if problem.unsafe[state]:
        sets.append("unsafe")
    if problem.target[state]:
        sets.append("target")
    if problem.task:
        sets += problem.task.automaton.regions_in(problem.task.monitor.letters(0, state))
        sets = [other for other in sets if other != name]
    if not sets:
        return literal(name)
    return f"{literal(name)} ({literal(', '.join(sets))})"
