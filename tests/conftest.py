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

# Several tests run at a time, and these libraries' spare threads would spin on their cores.
os.environ.update(OPENBLAS_NUM_THREADS="1", PJRT_NPROC="1")

# Started in the background, pytest ignores SIGINT, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# `make test-quick` leaves out the tests whose ids begin like this, to stay within two minutes.
SLOW = (
    "tests/abstraction/defaults/",
    "tests/abstraction/kernels/test_builders.py",
    "tests/abstraction/test_systems.py",
    "tests/cli/",
    "tests/dp/test_forward.py",
    "tests/dp/test_separable.py",
    "tests/embedded/test_code.py",
    "tests/engine/test_messages.py",
    "tests/engine/test_slabs.py",
    "tests/job/test_fuzz.py",
    "tests/models/test_replay.py::test_a_refined_run",
    "tests/models/test_scenarios.py::test_alpha_holds",
    "tests/objectives/test_cvar_grids.py",
    "tests/pipeline/test_diagnosis.py",
    "tests/pipeline/test_limits.py",
    "tests/pipeline/test_missions.py",
    "tests/pipeline/test_study.py",
    "tests/pipeline/test_train.py",
    "tests/pipeline/test_warnings.py",
    "tests/problem/continuous/test_periodic.py",
    "tests/refine/test_answers.py",
    "tests/refine/test_runs.py",
    "tests/report/",
    "tests/rl/test_training.py",
    "tests/runs/",
    "tests/search/test_missions.py",
    "tests/search/test_tables.py::test_the_unconstrained_optimum_is_quantecons",
    "tests/service/",
    "tests/test_docs.py",
    "tests/test_jit.py",
    "tests/tracking/",
    "tests/trust/test_margin.py",
    "tests/trust/test_noise.py",
    "tests/trust/test_random_jobs.py",
)


# These take minutes. They go first, so that no worker of pytest is left alone with one at the end.
LONGEST = (
    "tests/service/test_lab.py",
    "tests/engine/test_slabs.py",
    "tests/cli/",
    "tests/service/",
)


def pytest_collection_modifyitems(config, items):
    def rank(item):
        ranks = (n for n, start in enumerate(LONGEST) if item.nodeid.startswith(start))
        return next(ranks, len(LONGEST))

    if not config.getoption("random_order_enabled", default=False):
        items.sort(key=rank)


def pytest_itemcollected(item):
    if item.nodeid.startswith(SLOW):
        item.add_marker("slow")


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
