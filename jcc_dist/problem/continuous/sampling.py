"""The exact move of a linear system in continuous time, over one period with its input held."""

import math
from typing import NamedTuple

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.numeric import Array


class Sampled(NamedTuple):
    """For dx/dt = A x + v + white noise with v held, x′ = transition · x + hold · v + noise."""

    transition: Array  # exp(A T)
    hold: Array  # ∫ exp(A t) dt, from 0 to T
    covariance: Array  # of the noise: ∫ exp(A t) Q exp(A t)ᵀ dt, for the intensity Q


def sampled(A: Array, intensity: Array, period: float) -> Sampled:
    """The three matrices, by Van Loan's exponentials of block matrices.

    His formula holds exp(−A T), which overflows for a fast stable mode. So it is applied to a short
    part of the period, which is then doubled.
    """
    from scipy.linalg import expm

    n = len(A)
    doublings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * period)))
    part = period / 2**doublings
    zeros = np.zeros((n, n))
    transition, hold = np.hsplit(expm(part * np.block([[A, np.eye(n)], [zeros, zeros]]))[:n], 2)
    covariance = transition @ expm(part * np.block([[-A, intensity], [zeros, A.T]]))[:n, n:]
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            covariance = covariance + transition @ covariance @ transition.T
            hold = hold + transition @ hold
            transition = transition @ transition
    if not np.isfinite([transition, hold, covariance]).all():
        raise InputError(f"A grows without bound within a period of {period:g}. Check its units.")
    return Sampled(transition, hold, (covariance + covariance.T) / 2)
