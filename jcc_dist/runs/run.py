"""A finished run, as the Python API presents it. Opening one runs none of the code in it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, alpha_of
from jcc_dist.job.load import load_job, with_changes
from jcc_dist.job.objects import is_state_space
from jcc_dist.messages import check_argument, whole_argument
from jcc_dist.numeric import from_npz
from jcc_dist.policy.controller import Controller
from jcc_dist.policy.refined import RefinedPolicy
from jcc_dist.policy.stored import Exportable, stored_policy
from jcc_dist.problem.continuous.system import System
from jcc_dist.runs.catalog import (
    check_complete,
    find_run,
    read_header,
    read_summary,
)
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.integrity import verify
from jcc_dist.runs.names import CONTROLLER, JOB, SOLUTIONS

# A policy of up to so many bytes is read at once, so that its controller never waits for a disk.
# A larger one is read chunk by chunk, as episodes reach each chunk.
MAX_PRELOADED_BYTES = 2**25
# The random stream of `Run.simulate`. It differs from those that chose and certified the policy.
_SIMULATION_STREAM = 1000


class Run:
    """A solved job, with its summary and its policy. `solve`, `train` and `load_run` return one.

    In a notebook, a run shows its certificate, its warnings and a figure of its episodes.
    """

    def __init__(self, folder: Folder, job: Job | None = None) -> None:
        self._folder = folder
        self._job = job  # kept because it may hold Python objects, which the stored job cannot

    def __repr__(self) -> str:
        return f"Run({self._folder.url!r})"

    def _repr_html_(self) -> str:
        """The run as a notebook shows it."""
        from jcc_dist.runs.notebook import run_html

        return run_html(self._folder, self.summary)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The run's results, as `jcc show --json` prints them.

        `summary["simulated"]` holds the statistics of the simulated episodes, such as `"safety"`,
        its lower confidence bound `"safety_low"`, and the mean cost `"cost_safe"`.
        """
        return read_summary(self._folder)

    def controller(self, seed: int | None = None) -> Controller:
        """Return a new controller that applies the policy.

        A policy may be a mixture of two feedback laws, of which each episode draws one. `seed`
        makes those draws repeatable.
        """
        seed = None if seed is None else whole_argument("seed", seed, least=0)
        return Controller(self._policy, seed)

    def simulate(
        self, episodes: int | None = None, seed: int = 0, system: System | None = None
    ) -> dict[str, Any]:
        """Simulate new episodes, and return statistics like `summary["simulated"]`.

        This runs the job's own Python files, if it has any.

        Args:
            episodes: How many to simulate. The default is the job's `simulation.episodes`.
            seed: The seed of the noise. The episodes always differ from the certificate's.
            system: Another system to try the same controller on, such as one with other
                parameters. It is needed if the job's own was a Python object, and the run was
                loaded from its folder.
        """
        changes: dict[str, Any] = {}
        if system is not None:
            changes["system.model"] = system
            if not is_state_space(system):  # which takes its inputs and its noise from them
                changes["system.parameters"] = None
        return self._simulate(changes, episodes, seed)

    def _simulate(self, changes: dict[str, Any], episodes: int | None, seed: int) -> dict[str, Any]:
        """Simulate with any changes to the job's keys, as `jcc simulate --set` makes them."""
        from jcc_dist.policy.confidence import statistics
        from jcc_dist.runs.simulation import simulate_changed

        streams = [whole_argument("seed", seed, least=0), _SIMULATION_STREAM]
        if episodes is not None:
            changes["simulation.episodes"] = whole_argument("episodes", episodes, least=1)
        with self._original_job() as job:
            return statistics(*simulate_changed(job, changes, self._policy, streams))

    def export(self, file: str | Path, max_size: int | str | None = None) -> dict[str, Any]:
        """Write the controller as a file that works without this package.

        C is compiled and certified anew, which runs the job's own Python files and a C compiler.
        The result is what `jcc export --json` prints. No file is ever overwritten.

        Args:
            file: The file to write. Its ending chooses the format: `.c` for C with a header, `.py`
                for a module that needs only NumPy, `.npz` for the arrays of the uniform grid's
                policy, or `.csv` for the rules of a table's policy.
            max_size: For C, the flash memory that it may take, in bytes or as a text such as
                `"128KiB"`. A larger policy is approximated until it fits.
        """
        from jcc_dist.policy.export import export

        check_argument("file", file, str | os.PathLike, "a file's path")
        path = Path(file)
        if path.suffix.lower() == ".c":
            return self._export_c(path, max_size)
        if max_size is not None:
            raise InputError(f"{file}: only C can be made to fit a size. Use the ending .c.")
        # Programs read the arrays as a table of actions, so they never hold a refined policy.
        if path.suffix.lower() != ".npz":
            export(self._policy, path, self._warnings)
        elif self._folder.exists(CONTROLLER):
            export(self._unrefined, path)
        else:
            raise InputError(
                f"{file}: an .npz holds the uniform grid's policy, and this run has none that "
                "meets α. Export the refined controller as .py or .c."
            )
        return {"files": [str(path)], "bytes": path.stat().st_size}

    def _export_c(self, path: Path, max_size: int | str | None) -> dict[str, Any]:
        from jcc_dist.embedded.certificate import Demand
        from jcc_dist.embedded.export import check_possible, export_c, size_in_bytes
        from jcc_dist.problem.build import build_problem

        size = None if max_size is None else size_in_bytes(max_size)
        check_possible(path)
        with self._original_job() as job:
            demand = Demand(alpha_of(job), job.simulation.episodes, job.simulation.confidence)
            # Measured sequences have chosen the policy, so they cannot certify it again.
            problem = build_problem(with_changes(job, {"simulation.replay": None}))
            original = self.summary["simulated"]
            return export_c(path, self._policy, problem, demand, original, size, self._warnings)

    @property
    def _warnings(self) -> list[str]:
        """The summary's warnings. Runs of formats 1 and 2 kept none."""
        return list(self.summary.get("warnings", ()))

    @contextmanager
    def _original_job(self) -> Iterator[Job]:
        """The job as it is stored, or as it was given if it holds Python objects."""
        from jcc_dist.runs.bundle import made_in_python

        with stored_job(self._folder) as stored:
            yield self._job if self._job and made_in_python(self._job) else stored

    @cached_property
    def _policy(self) -> Exportable:
        """The policy that is delivered."""
        if not self.summary.get("refined"):
            return self._unrefined
        from jcc_dist.runs.refined import read_refined

        return RefinedPolicy(read_refined(self._folder))

    @cached_property
    def _unrefined(self) -> Exportable:
        return stored_policy(from_npz(self._folder.read(CONTROLLER)), self._read_table)

    def _read_table(self, number: int) -> Any:
        from jcc_dist.runs.arrays import BranchArrays

        branch = BranchArrays(self._folder / SOLUTIONS[number])
        is_small = branch.policy.nbytes <= MAX_PRELOADED_BYTES
        return branch.lazy_actions.whole() if is_small else branch.lazy_actions


def load_run(path: str | Path) -> Run:
    """Open a run by its folder, its URL or its name under JCC_HOME, and check that it is whole.

    The chunks of large arrays are checked when they are first read, and all else now.
    """
    check_argument("path", path, str | os.PathLike, "a run's folder, URL or name")
    folder = find_run(path)
    read_header(folder)
    check_complete(folder)
    verify(folder)
    return Run(folder)


@contextmanager
def stored_job(folder: Folder) -> Iterator[Job]:
    """A run's job, with its inputs on this machine for as long as the block lasts."""
    if folder.local is not None:
        yield load_job(folder.local / JOB)
        return
    with tempfile.TemporaryDirectory(prefix="jcc-") as scratch:
        copy = Folder(scratch)
        for name in [JOB, *(f"inputs/{name}" for name in (folder / "inputs").files())]:
            if ".." not in Path(name).parts:  # an object's name could point out of the folder
                copy.write(name, folder.read(name))
        yield load_job(Path(scratch, JOB))
