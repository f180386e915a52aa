"""Independent pieces of work as Ray tasks, which Ray itself tries again if a worker is lost."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from jcc_dist.engine.base import RETRIES, Progress, WorkersLost, given_up, silent
from jcc_dist.engine.share import CURRENT_SHARE
from jcc_dist.launch.connection import connect
from jcc_dist.runs.folder import Folder

if TYPE_CHECKING:
    from jcc_dist.engine.node_check import NodeCheck

T = TypeVar("T")
# Ray limits a task's OpenMP threads, but JAX would start one for each of the node's cores.
_ONE_CPU = {"env_vars": {"PJRT_NPROC": "1"}}


def run_tasks(
    address: str,
    works: Sequence[Callable[[], T]],
    folder: Folder,
    on_poll: Callable[[], None],
    progress: Progress = silent,
) -> list[T]:
    """Run each work on one CPU, and return the results in order.

    The works may write to `folder`. Meanwhile `on_poll` is called every second.
    """
    share = CURRENT_SHARE.get()
    with connect(address) as borrowed:  # first, as Ray reads some settings when it is imported
        import ray

        from jcc_dist.engine.node_check import check_nodes
        from jcc_dist.engine.ray_calls import meaning_of, still_running
        from jcc_dist.launch.cluster_resources import worker_nodes

        worker_nodes(progress)
        with check_nodes(folder) as check:
            task: Any = ray.remote(_work).options(max_retries=RETRIES, runtime_env=_ONE_CPU)
            calls: list[Any] = []
            running: list[Any] = []
            try:
                while running or len(calls) < len(works):
                    room = max((share.allowed() or len(works)) - len(running), 0)
                    started = [task.remote(check, work) for work in works[len(calls) :][:room]]
                    calls += started
                    running += started
                    share.holds(len(running))
                    running = still_running(running)
                    on_poll()
                return list(ray.get(calls))
            except ray.exceptions.RayError as error:
                failure = meaning_of(error)
                raise given_up(failure) if isinstance(failure, WorkersLost) else failure from error
            finally:
                # Cancelling a task just as it ends aborts the driver (Ray 2.61), so it is left to
                # disconnecting where that will end the tasks.
                if borrowed and running:
                    _, unfinished = ray.wait(running, num_returns=len(running), timeout=0)
                    for call in unfinished:
                        ray.cancel(call, force=True)


def _work(check: "NodeCheck", work: Callable[[], T]) -> T:
    check.check([check.answer()])
    return work()
