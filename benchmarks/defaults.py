"""Default settings on a newcomer's jobs, and on random systems against the Riccati recursion."""

import time

import numpy as np

from benchmarks.common import heading, row
from tests.diagnosed import case, diagnosed
from tests.oracles import riccati
from tests.support import changed, example
from tests.systems import linear_quadratic_job

SYSTEMS, HORIZON = 20, 10


def random_job(seed, axes, noise, distance):
    """A job, and its least mean cost. `noise` and the start's `distance` are in cells."""
    rng, cell = np.random.default_rng(seed), 0.1
    a, b, start = rng.normal(size=(axes, axes)), rng.normal(size=(axes, 1)), rng.normal(size=axes)
    a = np.eye(axes) + 0.3 * a
    a *= rng.uniform(0.8, 1.1) / np.abs(np.linalg.eigvals(a)).max()
    b *= rng.uniform(0.3, 1) / np.linalg.norm(b)
    start *= rng.uniform(*distance) * cell / np.linalg.norm(start)
    q, r, variance = (
        np.diag(rng.uniform(0.5, 2, axes)),
        10 ** rng.uniform(-1, 0.5),
        (noise * cell) ** 2,
    )
    cost, gains = riccati(a, b, q, r, variance, start, HORIZON)

    # Bounds and inputs are so wide that the best policy does not meet them.
    mean, covariance, states, inputs = start, np.zeros_like(a), np.abs(start), 0.0
    for gain in gains:
        inputs = max(inputs, (abs(gain @ mean) + 3.5 * np.sqrt(gain @ covariance @ gain.T)).item())
        closed = a - b @ gain
        mean, covariance = closed @ mean, closed @ covariance @ closed.T + variance * np.eye(axes)
        states = np.maximum(states, np.abs(mean) + 4.5 * np.sqrt(np.diag(covariance)))
    edges = cell * (np.ceil(states / cell) + 4)
    job = linear_quadratic_job(a, b, q, r, variance, start, HORIZON, edges, 1.2 * inputs, cell=cell)
    return job, cost


def table(title, distance, systems=SYSTEMS):
    heading(
        title,
        *("axes", "noise in cells", "origin", "Riccati", "simulated", "off by", "warned"),
    )
    errors, silent = [], 0
    for seed, noise in enumerate(np.geomspace(0.1, 3, SYSTEMS)[:systems]):
        job, best = random_job(seed, axes := 1 + seed % 2, noise, distance)
        found = diagnosed(job)
        cost, warnings = found.cost_safe, found.warnings
        errors.append(abs(cost / best - 1))
        silent += errors[-1] > 0.1 and not warnings
        figures = f"{best:.4g}", f"{cost:.4g}", f"{cost / best - 1:+.1%}"
        row(axes, f"{noise:.2f}", found.chosen["origin"], *figures, "yes" if warnings else "no")
    print(f"\nMedian {np.median(errors):.1%}, worst {max(errors):.1%}.", end=" ")
    print(f"{silent} are over 10 % off without a warning.")


def newcomers():
    heading(
        "A newcomer's jobs",
        *("job", "grid", "cell", "actions", "origin", "safety", "cost", "warned", "CPU s"),
    )
    quiet = {"position_variance": 0.001, "heading_variance": 0.0004}
    jobs = {
        name: case(name, simulation__episodes=None)
        for name in ("regulator", "cart", "tank", "car", "stock")
    }
    jobs["slit"] = example("slit")
    for alpha in (0.9, 0.999):
        jobs[f"quiet slit, α = {alpha}"] = example(
            "slit", system__parameters=quiet, problem__alpha=alpha
        )
    for name, job in jobs.items():
        for grid, variant in {"stated": job, "default": changed(job, grid=None)}.items():
            began, found = time.process_time(), diagnosed(variant)
            cell, chosen = (
                " × ".join(f"{h:.3g}" for h in np.ravel(found.chosen["cell"])),
                found.chosen,
            )
            figures = (
                f"{found.safety:.4f}",
                f"{found.cost_safe:.4g}",
                "yes" if found.warnings else "no",
            )
            spent = f"{time.process_time() - began:.0f}"
            row(name, grid, cell, chosen["actions"]["count"], chosen["origin"], *figures, spent)


def main():
    newcomers()
    table("Linear-quadratic systems at α = 0.99, from 8 to 16 cells out", (8, 16))
    table("The quieter ones from 1 to 3 cells out, where the grid is too coarse", (1, 3), 14)


if __name__ == "__main__":
    main()
