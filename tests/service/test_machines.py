"""A head and two workers, each in a network namespace of its own."""

import json
import re
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest

from jcc_dist.launch.loopback import QUIET_RAY
from tests.service.network import Machine, require_namespaces
from tests.service.support import (
    JOB,
    PLAN,
    TABLE,
    Shell,
    assert_same_result,
    finish,
    mid_sweep,
    scratch_of,
    supervisor,
    titled,
    until,
)

HEAD, FIRST, SECOND = "10.77.0.1", "10.77.0.2", "10.77.0.3"
# Ray gives a silent node up after about 7 s, instead of 30.
WATCHFUL = {"RAY_health_check_timeout_ms": 2500, "RAY_health_check_failure_threshold": 2}
TILES = "--tiles", 2, "--branches", 1
# What Ray's autoscaler reads to decide which nodes to start.
DEMAND = """
import sys
from ray._raylet import GcsClient
from ray.autoscaler.v2.sdk import get_cluster_resource_state

state = get_cluster_resource_state(GcsClient(address=sys.argv[1]))
groups = state.pending_gang_resource_requests
print([dict(request.resources_bundle) for group in groups for request in group.requests])
"""
LIVE_CPUS = """
import sys
from ray._raylet import GcsClient

nodes = GcsClient(address=sys.argv[1]).get_all_node_info().values()
print(round(sum(node.resources_total.get("CPU", 0) for node in nodes if node.state == node.ALIVE)))
"""


class Site:
    def __init__(self, root, home, stack):
        self.unshared = root / "unshared"  # each worker has an empty disk of its own there
        self.unshared.mkdir()
        self.joined = set()  # the workers that may be up
        self.broken = set()  # those of them that a test has harmed
        self.switch = stack.enter_context(closing(Machine()))
        self.switch.become_switch(HEAD)
        self.head = Shell(home, WATCHFUL, self.switch.prefix)
        stack.callback(self.head.jcc, "cluster", "down")
        self.started = self.head.json("cluster", "up", "--host", HEAD, "--cpus", 0)
        self.workers, token_file = {}, Path(self.started["token_file"])
        for port, address in (("first", FIRST), ("second", SECOND)):
            machine = stack.enter_context(closing(Machine()))
            machine.plug_into(self.switch, port, address)
            machine.run("mount -t tmpfs none", self.unshared)
            machine.run("mount -t tmpfs none", scratch_of(self.head))  # the head's own files
            token = {"RAY_AUTH_TOKEN": token_file.read_text()}
            self.workers[address] = Shell(root / port, token, machine.prefix)
            stack.callback(self.workers[address].jcc, "cluster", "down")

    def ask(self, script):
        """What a script prints that is given the head's address, and has its token."""
        operator = self.head.but(
            **QUIET_RAY, RAY_AUTH_MODE="token", RAY_AUTH_TOKEN_PATH=self.started["token_file"]
        )
        asked = operator.spawn(sys.executable, "-c", script, self.started["ray_address"])
        return finish(asked).stdout.strip()

    def have(self, *addresses):
        """Make these the cluster's workers, whatever earlier tests have done to them."""
        if leaving := self.broken | (self.joined - set(addresses)):
            for address in leaving:
                self.workers[address].jcc("cluster", "down")
            self.joined -= leaving
            self.broken.clear()
            until(lambda: self.ask(LIVE_CPUS) == str(len(self.joined)), every=0.5)
            self.switch.run("ip link set first master switch")
        for joining in [self.join(address) for address in set(addresses) - self.joined]:
            finish(joining)

    def join(self, address):
        self.joined.add(address)
        head = self.started["ray_address"]
        return self.workers[address].start("cluster", "up", "--join", head, "--cpus", 1)

    def processes(self, address):
        return supervisor(self.workers[address], "ray").children(recursive=True)

    def solve_despite(self, fault, out, is_loss=True, plan=TILES):
        """The summary of a solve in whose first sweep the fault happens."""
        ray = "--ray", self.started["ray_address"]
        driver = self.head.start("solve", JOB, *plan, *ray, "--out", out, "--json")
        try:
            mid_sweep(out, driver)
            fault()
        finally:
            done = finish(driver)
        assert ("A worker was lost" in done.stderr) == is_loss
        return json.loads(done.stdout)


@pytest.fixture(scope="module")
def any_site(shell, reference, tmp_path_factory):
    require_namespaces()
    with ExitStack() as stack:
        yield Site(tmp_path_factory.mktemp("site"), shell.home, stack)


@pytest.fixture
def site(any_site):
    any_site.have(FIRST, SECOND)
    return any_site


def nodes_of(summary):
    """Those that ran the tiles or slabs of the first sweep."""
    rows = pq.read_table(Path(summary["run"], "slabs.parquet")).to_pylist()
    return sorted(row["node"] for row in rows if row["branch"] == 1)


def test_a_job_waits_for_workers_and_the_autoscaler_sees_its_demand(any_site):
    site = any_site
    site.have()
    sent = site.head.json("submit", TABLE)
    waiting = "RUNNING: Waiting for the cluster's CPUs"
    until(lambda: waiting in site.head.jcc("status", sent["id"]).stdout, every=0.5)
    assert site.ask(DEMAND) == "[{'CPU': 1.0}]"

    site.have(FIRST, SECOND)
    summary = until(lambda: site.head.json("status", sent["id"])["summary"], every=1)
    assert summary["grid"]["safety"] == pytest.approx(0.7)


def test_an_output_that_a_node_cannot_reach_is_refused_before_solving(site):
    out, ray = site.unshared / "run", site.started["ray_address"]
    refused = site.head.jcc("solve", TABLE, *PLAN, "--ray", ray, "--out", out, status=2)
    assert f"{FIRST}, {SECOND}" in refused.stderr and "s3://" in refused.stderr
    assert not list(out.rglob("*"))
    for worker in site.workers.values():
        assert finish(worker.spawn("ls", "-A", site.unshared)).stdout == ""


def test_a_slabs_actor_killed_in_mid_stage(site, reference, tmp_path):
    def kill():
        (actor,) = titled("ray::WorkerActor", site.processes(SECOND))
        actor.kill()

    summary = site.solve_despite(kill, tmp_path, plan=PLAN)
    assert nodes_of(summary) == [FIRST, SECOND]
    assert_same_result(summary, reference)


def test_dropped_connections_between_actors_lose_no_worker(site, reference, tmp_path):
    def drop():
        (actor,) = titled("ray::WorkerActor", site.processes(SECOND))
        listing = finish(site.workers[SECOND].spawn("ss", "-Hltnp")).stdout
        port = re.search(rf":(\d+) .*pid={actor.pid},", listing)[1]
        assert finish(site.workers[SECOND].spawn("ss", "-HK", f"sport = :{port}")).stdout

    assert_same_result(site.solve_despite(drop, tmp_path, is_loss=False), reference)


def test_a_worker_node_killed(site, reference, tmp_path):
    def kill():
        site.broken.add(SECOND)
        for process in site.processes(SECOND):
            with suppress(psutil.NoSuchProcess):
                process.kill()

    summary = site.solve_despite(kill, tmp_path)
    assert nodes_of(summary) == [FIRST, FIRST]
    assert_same_result(summary, reference)


def test_a_workers_link_cut(site, reference, tmp_path):
    site.broken.add(FIRST)
    summary = site.solve_despite(lambda: site.switch.run("ip link set first nomaster"), tmp_path)
    assert nodes_of(summary) == [SECOND, SECOND]
    assert_same_result(summary, reference)
