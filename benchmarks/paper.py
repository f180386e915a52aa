"""The paper's experiments. Prints their tables, and draws the figures in docs/figures."""

import io
from pathlib import Path

import numpy as np

from benchmarks.common import WORLDS, heading, row
from benchmarks.pictures import shrink
from jcc_dist.pipeline.pareto import pareto_job
from jcc_dist.policy.simulation import simulate
from jcc_dist.problem.build import build_problem
from jcc_dist.report import new_figure, png
from jcc_dist.report.trajectories import add_legend, draw_plane
from tests.support import example, solved

FIGURES, DRAWS, LAMBDAS = Path("docs/figures"), range(7), (14.0, 16.0, 18.0, 20.0)
OBJECTIVES = ("classic", "safe-optimal")
# As in the paper: 50 random actions, and no rescue of episodes whose budget is spent.
SETTING = {"grid__actions": {"random": 50}, "problem__ties": "cheapest"}


def over_draws(world, **changes):
    jobs = [example(world, grid__seed=seed, **SETTING | changes) for seed in DRAWS]
    return [(job, solved(job)) for job in jobs]


def spread(results, key):
    values = [found.simulated[key] or np.nan for _, found in results]
    return f"{np.nanmedian(values):.2f} ({np.nanmin(values):.2f}–{np.nanmax(values):.2f})"


def draw(name, panels, rows=1, size=3.3):
    """`panels` maps each title to a job and its result."""
    figure, axes = new_figure(
        size * len(panels) / rows, (size + 0.35) * rows, rows, len(panels) // rows
    )
    for ax, (title, (job, found)) in zip(axes, panels.items(), strict=True):
        problem, result = build_problem(job), found.simulated
        draw_plane(ax, problem, simulate(problem, found.policy, 200, np.random.default_rng(0), 200))
        ax.set(
            xticks=[],
            yticks=[],
            ylabel="",
            xlabel=f"{result['safety']:.0%} safe, at a mean cost of {result['cost_safe']:.1f}",
        )
        ax.set_title(title, loc="left", fontsize=10)
    add_legend(axes[len(panels) // rows - 1])
    shrink(io.BytesIO(png(figure)), FIGURES / f"{name}.png")


def main():
    FIGURES.mkdir(exist_ok=True)
    heading("The slit world at a fixed λ", "λ", "safety", "cost of safe episodes")
    fixed = {lam: over_draws("slit", problem__lambda=lam) for lam in LAMBDAS}
    for lam, results in fixed.items():
        row(f"{lam:g}", spread(results, "safety"), spread(results, "cost_safe"))
    draw("lambdas", {f"λ = {lam:g}": results[0] for lam, results in fixed.items()})

    heading("α = 0.6", "world", "objective", "safety", "all", "unsafe", "safe")
    both = {(w, o): over_draws(w, problem__objective=o) for w in WORLDS for o in OBJECTIVES}
    for (world, objective), results in both.items():
        row(
            world,
            objective,
            *(spread(results, key) for key in ("safety", "cost_all", "cost_unsafe", "cost_safe")),
        )
    heading("Safe episodes cost less than the classic policy's by", "world", "median", "each draw")
    for world in WORLDS:
        classic, ours = (
            np.array([f.simulated["cost_safe"] for _, f in both[world, o]]) for o in OBJECTIVES
        )
        savings = 1 - ours / classic
        row(world, f"{np.median(savings):.1%}", ", ".join(f"{saving:.1%}" for saving in savings))
    draw("worlds", {f"{w}, {o}": both[w, o][0] for o in OBJECTIVES for w in WORLDS}, rows=2)

    for world in ("slit", "maze"):
        jobs = {
            o: example(world, problem__objective=o, problem__ties="cheapest") for o in OBJECTIVES
        }
        draw(world, {o: (job, solved(job)) for o, job in jobs.items()}, size=3.9)
    shrink(pareto_job(example("slit", **SETTING))["figure"], FIGURES / "pareto.png")


if __name__ == "__main__":
    main()
