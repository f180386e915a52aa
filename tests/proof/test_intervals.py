"""Functions, written as people write them, hold all their values over a box."""

import math

import numpy as np
import pytest
from scipy.special import erf, expit

from jcc_dist.proof.intervals import Interval, NoIntervalForm
from jcc_dist.proof.tracing import trace

M = np.array([[0.5, -2.0], [0.0, 1.5]])


def filled(x, u):
    out = np.zeros((len(x), 2))
    out[:, 0] = x[:, 1]
    out[:, 1] += helper(x[:, 0]) * u[:, 0]
    return out


def helper(angle):
    return np.sin(np.asarray(angle, dtype=float))


def in_place(x, u):
    y = np.empty_like(x)
    y[:] = x
    y *= 2
    y[y < 0] = 0
    y[x[:, 0] > 1] = -1
    return y


def onto_the_input(x, u):
    u += x
    return u


def unpacked(x, u):
    p, v = x.T
    return np.array([p + 0.1 * v, np.maximum(v, 0) - np.cos(p)]).T


WRITTEN = [
    filled,
    in_place,
    onto_the_input,
    unpacked,
    lambda x, u: x @ M.T + np.dot(x, M) + np.einsum("ij,nj->ni", M, x) + (M @ x.T).T,
    lambda x, u: np.c_[np.cos(x[:, 0]), np.zeros(len(x))] + np.roll(x, 1, axis=1),
    lambda x, u: np.stack([np.tan(x[:, 0]), np.arctan2(x[:, 1], x[:, 0])], axis=-1),
    lambda x, u: np.column_stack([x[:, 0] / x[:, 1], np.hypot(*x.T)]),
    lambda x, u: np.where(np.hstack([x[:, :1], u[:, :1]]) >= 0.3, x**2, -(x**3)),
    lambda x, u: np.where(x > 0, np.sqrt(x), 0) + x**-2,
    lambda x, u: np.log(x) + x**1.5 + 2**x + np.abs(x) ** x,
    lambda x, u: np.clip(x, -1, [0.5, np.inf]) + x.clip(0) + np.minimum(x, u),
    lambda x, u: np.sign(x) + np.floor(x) + (x + np.pi) % (2 * np.pi) + abs(x),
    lambda x, u: x / (1 + np.linalg.norm(x, axis=1, keepdims=True)),
    lambda x, u: x.max(axis=1)[:, None] * x.mean(axis=1, keepdims=True) * np.cumsum(x, axis=1),
    lambda x, u: (x > 0).astype(float) + x * ((x < 1) & ~(x <= -1) | (x == 2)),
    lambda x, u: np.interp(x, [-1, 0, 0.01, 2], [1, -3, 2, 0]) + np.polyval([1, -2, 3], x),
    lambda x, u: np.tanh(x) + np.cosh(x) + np.exp(-x) + expit(x) + np.arccos(x / 4),
    lambda x, u: x * np.sinc(u) * erf(u) * math.cos(1) * M[(u[:, 0] > 0).astype(int)],
    lambda x, u: np.where(np.sqrt(x) < 5, 1.0, 7.0),
]


@pytest.mark.parametrize("function", WRITTEN)
def test_the_enclosure_holds_every_value_and_shrinks_with_the_box(function):
    rng, u = np.random.default_rng(0), np.array([[0.7, -0.4]])
    low = rng.uniform(-4, 4, (400, 2))
    high = low + np.r_[rng.uniform(0, 4, (200, 2)), np.full((200, 2), 1e-7)]
    sides = trace(function, [Interval(*ends) for ends in zip(low.T, high.T, strict=True)], u)
    least, most = (np.array([getattr(s, end) + 0 * low[:, 0] for s in sides]).T for end in ENDS)
    known = least <= most
    for _ in range(60):
        x = np.clip(low + rng.uniform(-0.2, 1.2, low.shape) * (high - low), low, high)
        with np.errstate(all="ignore"):
            y = function(x, np.tile(u, (len(x), 1)))
        assert ((least <= y) & (y <= most))[known].all()
    assert known[200:].mean() > 0.4
    assert np.percentile((most - least)[200:][known[200:]], 40) < 1e-4


ENDS = ("low", "high")


def test_rounding_is_outward():
    from fractions import Fraction

    a, b = np.random.default_rng(0).uniform(0.1, 9, (2, 200))

    def formulas(x, y):
        return [x + y, x - y, x * y, x / y, 3 * x, x**3]

    sides = trace(lambda x: np.stack(formulas(*x.T), 1), [Interval(a, a), Interval(b, b)])
    for i, pair in enumerate(zip(a, b, strict=True)):
        for side, exact in zip(sides, formulas(*map(Fraction, pair)), strict=True):
            assert Fraction(side.low[i]) <= exact <= Fraction(side.high[i])


def test_a_root_is_defined_down_to_zero():
    (side,) = trace(lambda x: np.sqrt(2 * 9.81 * x), [Interval(np.zeros(1), np.ones(1))])
    assert side.low[0] == 0
    assert side.high[0] == pytest.approx(19.62**0.5)


def branching(x):
    return x if x[0, 0] > 0 else -x


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (branching, r"a branch on the state.*`return x if x\[0, 0\] > 0 else -x`"),
        (lambda x: erf(x), "np.erf"),
        (lambda x: np.array([[math.sin(x[0, 0])]]), "conversion of the state to plain numbers"),
        (lambda x: M[0][x.astype(int)], "conversion of the state to int64"),
        (lambda x: x.astype(np.float32), "float32"),
        (lambda x: x[x[:, 0] > 0], "selection of rows"),
        (lambda x: (x > 0) + (x > 0.5), "sum of conditions"),
        (lambda x: np.linalg.solve(M[:1, :1], x), "np.solve"),
    ],
)
def test_what_has_no_interval_form_is_named(function, named):
    with pytest.raises(NoIntervalForm, match=named):
        trace(function, [Interval(-np.ones(1), np.ones(1))])
