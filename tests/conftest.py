import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

gc.set_threshold(20_000, 20)  # as the commands do: numba compiles faster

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
