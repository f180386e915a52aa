"""What refinement has found, as the arrays, tables and figures of its run."""

from collections.abc import Sequence
from functools import partial

from jcc_dist.pipeline.store import store_episodes, store_figures
from jcc_dist.policy.simulation import Episodes
from jcc_dist.refine.certificate import Certified
from jcc_dist.refine.crew import Raced
from jcc_dist.refine.paths import recorded
from jcc_dist.refine.rounds import STEERING, Refinement
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.refined import write_refined
from jcc_dist.runs.writing import RECORDED_EPISODES, write_table


def store_rounds(
    folder: Folder, routes: Sequence[Raced], alpha: float | None, uniform: Episodes | None
) -> None:
    """Store and draw each route's rounds, beside the `uniform` grid's episodes if there are any."""
    from jcc_dist.report import convergence

    rows = [
        {"route": raced.route, "round": number, **each._asdict()}
        for raced in routes
        for number, each in enumerate(raced.rounds)
    ]
    if rows:
        write_table(folder, "refinement.parquet", rows)
        store_figures(folder, {"rounds": partial(convergence.draw_rounds, rows, alpha, uniform)})


def store_refined(folder: Folder, name: str, refinement: Refinement, refined: Certified) -> None:
    """Store the delivered policy. Its episodes and figures replace those of the uniform grid."""
    from jcc_dist.report import tube

    plant = refinement.plant
    write_refined(folder, refined.policy.arrays)
    store_episodes(folder, name, plant.problem, refined.episodes, refined.lam)
    _, paths = recorded(plant, refined.policy, RECORDED_EPISODES, refinement.rng(STEERING))
    visits = [tube.Visit(*place, moves.x, moves.u, moves.end) for place, moves in paths.items()]
    drawings = {
        "tube": partial(tube.draw, plant.problem, visits),
        "maps": partial(tube.draw_inputs, plant.problem, refined.policy, visits),
    }
    store_figures(folder, drawings)
