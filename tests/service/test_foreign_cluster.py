"""A head that `ray start` made, with authentication off and the Ray Client's port open."""

import socket
import sys

import pytest

from jcc_dist.errors import JccError
from jcc_dist.launch import loopback
from jcc_dist.launch.loopback import free_port
from jcc_dist.launch.ray_node import RayNode, head_options
from jcc_dist.service.ray_api import RayApi
from tests.service.network import require_namespaces
from tests.service.support import Shell, finish, until

CONNECT = """
import sys
from jcc_dist import JccError
from jcc_dist.launch.connection import connect
try:
    with connect(sys.argv[1]):
        print("joined")
except JccError as error:
    print(error)
"""


@pytest.fixture(scope="module")
def head(offline, tmp_path_factory):
    """Its addresses for drivers, for jobs and for the Ray Client."""
    require_namespaces()  # with no token, it must be out of everybody's reach
    jobs, client = free_port(0), free_port(0)
    options = ["--num-cpus=0", f"--dashboard-port={jobs}", f"--ray-client-server-port={client}"]
    changes = {**loopback.LOOPBACK_RAY, "RAY_AUTH_MODE": "disabled", "RAY_START_HOOK": None}
    changes["JCC_HOME"] = str(tmp_path_factory.mktemp("foreign"))
    node = RayNode([*head_options(), *options], changes)
    try:
        yield node.address(), f"http://127.0.0.1:{jobs}", f"ray://127.0.0.1:{client}"
    finally:
        node.stop()


def test_a_token_is_not_blamed_when_authentication_is_off(head, monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "of another cluster")
    try:
        assert RayApi(head[1]).job("none") is None  # earlier versions of Ray ignore the token
    except JccError as refusal:
        assert "has authentication off" in str(refusal) and "RAY_AUTH_MODE=disabled" in str(refusal)
    monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
    assert RayApi(head[1]).job("none") is None

    user = Shell(tmp_path / "home", {"RAY_AUTH_TOKEN": "of another", **loopback.LOOPBACK_RAY})
    said = finish(user.spawn(sys.executable, "-c", CONNECT, head[0])).stdout
    assert said == "joined\n" or "RAY_AUTH_MODE=disabled" in said


def test_a_ray_client_address_leads_to_the_jobs(head, tmp_path):
    def listens():  # the Ray Client's server starts after the node
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(head[2].rpartition(":")[2]))) == 0

    until(listens)
    user = Shell(tmp_path / "home", {"RAY_ADDRESS": head[2], "RAY_AUTH_MODE": "disabled"})
    assert user.json("status") == {"jobs": []}
