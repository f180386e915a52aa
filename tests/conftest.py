import gc
import os
import signal
import socket

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.files"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

gc.set_threshold(20_000, 20)  # as the commands do: numba compiles faster

# Two tests run at a time, and these libraries' spare threads would spin on the other's core.
os.environ.update(OPENBLAS_NUM_THREADS="1", PJRT_NPROC="1")

# Started in the background, pytest ignores SIGINT, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_home(tmp_path_factory):
    """No test sees the user's runs, tracking server or cluster."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [
            name
            for name in os.environ
            if name.startswith(("MLFLOW_TRACKING", "RAY_ADDRESS", "RAY_API"))
        ]:
            patch.delenv(name)
        patch.setenv("JCC_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture
def untracked(monkeypatch, tmp_path_factory):
    """MLflow is down, which saves seconds on each solve of a test that never looks there."""
    monkeypatch.setenv("JCC_HOME", str(tmp_path_factory.mktemp("untracked")))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield
