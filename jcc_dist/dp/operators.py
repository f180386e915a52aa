"""The one place that chooses an operator for a kind of transitions."""

from jcc_dist.abstraction.kernels.separable import SeparableTransitions
from jcc_dist.abstraction.model import Tile
from jcc_dist.abstraction.stored import StoredTransitions
from jcc_dist.dp.operator import Operator
from jcc_dist.dp.quads import Quads, pack
from jcc_dist.dp.separable import SeparableOperator
from jcc_dist.dp.stored import StoredOperator


def operators_of(tile: Tile) -> list[Operator]:
    """An operator for each of the tile's distinct transitions, in their order."""
    operators: list[Operator] = []
    packed: dict[tuple[int, int], Quads] = {}  # steps that differ in their costs alone share these
    for transitions in tile.transitions:
        match transitions:
            case SeparableTransitions():
                operators.append(SeparableOperator(transitions))
            case StoredTransitions():
                key = (id(transitions.kernel), id(transitions.choices.stencil))
                if key not in packed:
                    packed[key] = pack(tile.space, transitions, tile.rows)
                operators.append(StoredOperator(transitions, packed[key]))
            case _:
                raise TypeError(f"no operator applies {type(transitions).__name__}")
    return operators
