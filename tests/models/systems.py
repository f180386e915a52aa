"""A store that must meet a lasting demand, and a simulator of its own for it."""

import numpy as np

import jcc_dist as jcc
from jcc_dist.policy.controller import Memory, control, draw_members
from tests.support import changed

HORIZON = 8


class Store(jcc.System):
    """It can order little more than the mean demand, so a run of high demands empties it."""

    inputs = ((0.0, 1.3),)

    def __init__(self, delivered=1.0, fee=0.0):
        self.delivered, self.fee = delivered, fee

    def step(self, x, u, w):
        return np.minimum(x + self.delivered * u - w, 6.0)

    def cost(self, x, u, k):
        return u[:, 0] ** 2

    def terminal_cost(self, x):
        return np.full(len(x), self.fee)


def demands(count, rng, correlation=0.7):
    """Independent sequences, in each of which the demand is correlated from step to step."""
    errors = rng.standard_normal((count, HORIZON))
    for k in range(1, HORIZON):
        errors[:, k] = correlation * errors[:, k - 1] + np.sqrt(1 - correlation**2) * errors[:, k]
    return 1 + 0.3 * errors


def write_sequences(path, sequences, first=0):
    rows = [
        f"{first + episode},{k},{value:.4f}"
        for episode, sequence in enumerate(sequences)
        for k, value in enumerate(sequence)
    ]
    path.write_text("\n".join(["episode,step,demand", *rows]))
    return str(path)


def store(folder, seed=0, replayed=0, **changes):
    """Its disturbances are 200 sequences, and it replays so many others."""
    rng = np.random.default_rng(seed)
    job = jcc.Job(
        problem={"goal": "stay-safe", "alpha": 0.85, "horizon": HORIZON, "start": [2.0]},
        system={
            "model": f"{__file__}:Store",
            "disturbances": write_sequences(folder / "past.csv", demands(200, rng)),
        },
        world={"bounds": [[0, 6]]},
        grid={"cell": 0.1, "cost_step": 0.05, "actions": {"count": [14]}},
        simulation={"episodes": 10_000},
    )
    if replayed:
        held_out = write_sequences(folder / "new.csv", demands(replayed, rng), first=200)
        changes["simulation__replay"] = held_out
    return changed(job, **changes)


def safety_on(policy, sequences, delivered=1.0):
    """The share of these sequences of demands in which the store never runs empty."""
    x = np.full((len(sequences), 1), 2.0)
    memory = Memory.fresh(draw_members(policy, len(x), np.random.default_rng(0)))
    safe = np.ones(len(x), bool)
    for k, demand in enumerate(sequences.T):
        u, memory = control(policy, k, x, memory)
        x = np.minimum(x + delivered * u - demand[:, None], 6)
        safe &= x[:, 0] >= 0
    return safe.mean()
