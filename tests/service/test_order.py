"""The queue's rule, against a simulation of the cluster."""

from hypothesis import given
from hypothesis import strategies as st

from jcc_dist.engine.plan import FixedPlanner, Plan
from jcc_dist.head.order import Claim, to_start

LARGE = Claim("large", cores=4, seconds=None)


def test_a_small_job_passes_only_if_it_delays_nobody():
    running = [Claim("first", cores=3, seconds=600)]

    def starting(*waiting):
        return to_start(waiting, running, cores=4, drivers=9)

    assert starting(LARGE, Claim("short", 1, 599)) == ["short"]
    assert starting(LARGE, Claim("long", 1, 601), Claim("endless", 1, None)) == []
    assert starting(LARGE, Claim("endless", 1, None), Claim("short", 1, 599)) == ["short"]
    # This one leaves a core spare, for one job and not for two.
    assert starting(LARGE._replace(cores=3), Claim("a", 1, None), Claim("b", 1, None)) == ["a"]


def test_a_job_without_a_limit_may_end_at_any_moment():
    assert to_start([LARGE, Claim("short", 1, 1)], [Claim("first", 3, None)], 4, drivers=9) == []


def test_a_job_that_wants_more_than_there_is_takes_all_and_drivers_are_limited():
    assert to_start([LARGE, Claim("small", 1, 1)], [], cores=2, drivers=9) == ["large"]
    assert to_start([Claim(name, 1, None) for name in "abc"], [], 8, drivers=2) == ["a", "b"]


def start_times(jobs, lengths, cores):
    waiting, ends, starts, now = list(jobs), {}, {}, 0
    while waiting:
        running = [
            job._replace(seconds=job.seconds and ends[job.id] - now)
            for job in jobs
            if ends.get(job.id, 0) > now
        ]
        for name in to_start(waiting, running, cores, drivers=99):
            starts[name] = now
            ends[name] = now + lengths[name]
        waiting = [job for job in waiting if job.id not in starts]
        assert sum(job.cores for job in jobs if ends.get(job.id, 0) > now) <= cores
        now = min(end for end in ends.values() if end > now)
    return starts


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 9)), min_size=1, max_size=7))
def test_with_true_limits_no_job_starts_later_for_those_behind_it(sizes):
    jobs = [Claim(str(n), cores, seconds) for n, (cores, seconds) in enumerate(sizes)]
    lengths = {job.id: job.seconds for job in jobs}
    together = start_times(jobs, lengths, cores=4)
    for n, job in enumerate(jobs):
        assert together[job.id] == start_times(jobs[: n + 1], lengths, cores=4)[job.id]


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 9)), min_size=1, max_size=7))
def test_without_limits_the_first_job_that_waits_is_never_delayed(sizes):
    jobs = [Claim(str(n), cores, None) for n, (cores, _) in enumerate(sizes)]
    lengths = {str(n): length for n, (_, length) in enumerate(sizes)}
    together = start_times(jobs, lengths, cores=4)
    n = next((n for n, job in enumerate(jobs) if together[job.id] > 0), 0)
    assert together[str(n)] == start_times(jobs[: n + 1], lengths, cores=4)[str(n)]


def test_a_job_is_planned_for_its_share_of_the_free_cores():
    from jcc_dist.engine import reservation
    from jcc_dist.launch.cluster_resources import Node

    nodes = [Node(cores=8, memory=8e9, free=2), Node(cores=8, memory=8e9, free=8)]
    greedy = FixedPlanner(Plan(slabs=1, branches=1, threads=8))
    assert reservation._best_now(greedy, nodes).cores == 8
    assert reservation._best_now(greedy, reservation._cut_to(3, nodes)).cores == 3
    assert reservation._best_now(greedy, reservation._with_free(5, nodes)).cores == 5
