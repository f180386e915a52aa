"""`jcc ui`: serves MLflow's web pages, on which the runs can be browsed."""

from collections.abc import Callable
from contextlib import suppress

from jcc_dist.errors import InputError
from jcc_dist.launch import mlflow_uri
from jcc_dist.launch.loopback import free_port
from jcc_dist.launch.mlflow_server import MLFLOW_PORT, MlflowServer
from jcc_dist.launch.mlflow_view import runs_page
from jcc_dist.tracking.tracker import catch_up


def browse(port: int | None, announce: Callable[[str], None]) -> None:
    """Call `announce` with the link to the runs, and serve them there until Ctrl-C.

    If the runs are tracked on a server, this only announces the link to that server.
    """
    if port is not None and free_port(port) != port:
        raise InputError(f"--port {port} is in use. Give another, or leave the choice to jcc.")
    store = mlflow_uri.current_uri()
    catch_up()
    if mlflow_uri.is_server(store):
        announce(runs_page(mlflow_uri.without_credentials(store)))
        return
    server = MlflowServer(store, port or free_port(MLFLOW_PORT))
    try:
        with suppress(KeyboardInterrupt):  # the usual way to end
            server.wait_until_up()
            announce(runs_page(server.url))
            server.wait()
            raise server.failure("has stopped")
    finally:
        server.stop()
