"""Gaussian noise on one axis, with an offset that is uniform in ±width/2 added."""

import math

from jcc_dist.jit import inlined


@inlined
def normal_cdf(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


@inlined
def spread_cdf(x: float, sigma: float, width: float) -> float:
    """P(σz + offset ≤ x), for a width above 0."""
    return (_ramp(x + width / 2, sigma) - _ramp(x - width / 2, sigma)) / width


@inlined
def _ramp(x: float, sigma: float) -> float:
    """E[max(x + σz, 0)]."""
    if not sigma:
        return max(x, 0.0)
    z = x / sigma
    return x * normal_cdf(z) + sigma * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
