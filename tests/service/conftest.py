from contextlib import closing

import pytest

from tests.service import network
from tests.service.support import JOB, Shell, tracing


@pytest.fixture(scope="module")
def offline():
    """Where it is permitted, the module's tests have a network that holds only loopback."""
    if not network.permitted():
        yield
        return
    with closing(network.Machine()) as machine, machine.entered():
        yield


@pytest.fixture(scope="session")
def shell(tmp_path_factory):
    """Shared, so that MLflow's database is made once."""
    return Shell(tmp_path_factory.mktemp("shell") / "home")


@pytest.fixture(scope="session")
def reference(shell):
    """The summary of a default solve in one process, which every other way must reproduce."""
    built = shell.but(*tracing(shell.home.parent / "reference.strace"))
    return built.json("solve", JOB, "--branches", 1)
