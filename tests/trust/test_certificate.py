"""What a certificate rests on: fresh and independent episodes, the right count, the right risk."""

import numpy as np
import pytest
from scipy.stats import binom

from jcc_dist.guarantees.calibration import Calibration
from jcc_dist.guarantees.episodes import ATTEMPTS
from jcc_dist.policy.confidence import upper_bound
from jcc_dist.policy.simulation import BLOCK
from tests.support import session_of
from tests.systems import Walk, walk_job

CONFIDENCE = 0.9
EPISODES = 2000


class Priced(Walk):
    """Its terminal cost differs in every episode, and puts some safe ones over the budget."""

    def terminal_cost(self, x):
        return np.abs(x[:, 0])


def one_step():
    grid = {"samples": 50, "cost_step": 0.25}
    return walk_job(Priced(), {"bounds": [[-3, 3]]}, grid, goal="stay-safe", horizon=1)


@pytest.fixture(scope="module")
def certificate():
    """The solution for α = 0.6, its row of the history, and the stream of each simulation."""
    streams = []
    with session_of(one_step()) as session:

        def simulate(members, episodes, stream):
            streams.append(stream)
            return session.simulate(members, episodes, stream)

        policies = session.policy_set()
        solution = Calibration(policies, simulate, EPISODES).certify(0.6, CONFIDENCE)
    return solution, policies.rounds[-1], streams


def test_the_certifying_episodes_played_no_part_in_the_choice(certificate):
    _, _, streams = certificate
    assert len(streams) > 1
    assert streams[-1] not in streams[:-1]


def test_the_certificate_counts_accepted_episodes_and_not_all_safe_ones(certificate):
    solution, row, _ = certificate
    accepted = solution.episodes.accepted.sum()
    assert accepted < 0.8 * solution.episodes.safe.sum()
    assert binom.sf(accepted - 1, EPISODES, row["certified"]) == pytest.approx(solution.risk)


def test_all_attempts_together_take_no_more_than_the_allowed_risk(certificate):
    solution, _, _ = certificate
    risks = [attempt.risk(CONFIDENCE) for attempt in ATTEMPTS]
    assert sum(risks) <= 1 - CONFIDENCE + 1e-15
    assert solution.risk in risks


@pytest.mark.parametrize("successes", [0, 1, 90, 99])
def test_the_upper_bound_is_clopper_and_pearsons(successes):
    assert binom.cdf(successes, 100, upper_bound(successes, 100, 0.01)) == pytest.approx(0.01)


def costs_of(episodes, streams, shared=False):
    """The cost of each episode of the safest policy, for each stream."""
    with session_of(one_step()) as session:
        session.engine.actors = shared  # only actors share the episodes among them
        policies = session.policy_set()
        members = policies.alone(policies.safest)
        return [session.simulate(members, episodes, stream).cost for stream in streams]


def test_no_episode_repeats_in_another_block_or_stream():
    costs = np.concatenate(costs_of(2 * BLOCK, streams=[0, 1]))
    assert len(np.unique(costs)) == 4 * BLOCK


def test_workers_that_share_the_episodes_simulate_those_of_one_worker():
    alone = costs_of(2 * BLOCK + 7, streams=[1])
    shared = costs_of(2 * BLOCK + 7, streams=[1], shared=True)
    assert np.array_equal(alone, shared)
