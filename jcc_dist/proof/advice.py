"""What to change when α is above the highest that can be proved."""

from statistics import NormalDist

from jcc_dist.errors import UnreachableError
from jcc_dist.messages import rounded_down
from jcc_dist.proof.setting import Setting

DIVISIONS = (2, 4, 5, 8, 10, 16, 20)  # whole, so that shapes stay on the cells' edges, and round
OTHERWISE = 'or use guarantee = "simulated"'


def check_not_certain(alpha: float | None) -> None:
    if alpha == 1:
        raise UnreachableError(
            "α = 1 cannot be proved: Gaussian noise can carry the state anywhere. Lower alpha."
        )


def finer_cells(setting: Setting, alpha: float, proved: float, on_grid: float) -> str:
    """Both probabilities are the safest policy's."""
    lattice, steps = setting.lattice, setting.problem.spec.horizon
    if 1 - alpha < 2 * steps * lattice.omitted and proved > 1 - 10 * steps * lattice.omitted:
        return (
            f"Rounding costs the proof {lattice.omitted:.0e} in each step, whatever the cells' "
            "size. Lower alpha."
        )
    # In deviations of a normal distribution, the bound falls short in proportion to the cells.
    aim, low, high = (_probit(p) for p in (alpha, proved, on_grid))
    hopeful = on_grid > alpha and high > aim
    needed = 1.1 * (high - low) / (high - aim) if hopeful else 2
    grid, parts = lattice.grid, next((n for n in DIVISIONS if n >= needed), DIVISIONS[-1])
    axes = zip(grid.size / parts, grid.periodic, strict=True)
    sizes = [f"{size:.{3 if periodic else 12}g}" for size, periodic in axes]
    cell = sizes[0] if len(set(sizes)) == 1 else f"[{', '.join(sizes)}]"
    if hopeful:
        return (
            f"The bound loses by the cells' size: on the grid the probability is "
            f"{rounded_down(on_grid)}. Try grid.cell = {cell}, {OTHERWISE}."
        )
    return (
        f"Even on the grid the probability is only {rounded_down(on_grid)}. Lower alpha, or try "
        f"more actions and grid.cell = {cell}."
    )


def _probit(probability: float) -> float:
    return NormalDist().inv_cdf(min(max(probability, 1e-3), 1 - 1e-12))
