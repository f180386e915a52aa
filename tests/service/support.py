"""What the tests of real processes share: a user at a shell, patience, and a watch on sockets."""

import ipaddress
import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import chdir, suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import pytest

from jcc_dist.launch.connection import TESTED_RAY
from jcc_dist.launch.loopback import QUIET_MLFLOW

JOB = Path(__file__).parent / "reservoir" / "reservoir.toml"
TABLE = Path(__file__).parents[1] / "cases" / "courier.toml"
PLAN = "--slabs", 2, "--branches", 1
AMBIENT = re.compile(r"(RAY|MLFLOW|AWS|JCC)_|.*_proxy$", re.IGNORECASE)


@dataclass(frozen=True)
class Shell:
    """Runs commands with a JCC_HOME of its own, behind `prefix`."""

    home: Path
    variables: dict = field(default_factory=dict)
    prefix: tuple = ()

    def but(self, *prefix, **variables):
        return replace(self, variables=self.variables | variables, prefix=self.prefix + prefix)

    def spawn(self, *command, **options):
        self.home.mkdir(parents=True, exist_ok=True)
        env = {key: value for key, value in os.environ.items() if not AMBIENT.match(key)}
        env |= {"JCC_HOME": self.home, **self.variables}
        return subprocess.Popen(
            [str(word) for word in (*self.prefix, *command)],
            env={key: str(value) for key, value in env.items()},
            cwd=self.home.parent,
            text=True,
            **{
                "stdin": subprocess.DEVNULL,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.PIPE,
                **options,
            },
        )

    def start(self, *arguments):
        return self.spawn(sys.executable, "-m", "jcc_dist", *arguments)

    def jcc(self, *arguments, status=0):
        return finish(self.start(*arguments), status)

    def json(self, *arguments, status=0):
        return json.loads(self.jcc(*arguments, "--json", status=status).stdout)


def finish(process, status=0, seconds=400):
    try:
        out, err = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == status, f"{out}\n{err}"
    assert "Traceback" not in err
    return subprocess.CompletedProcess(process.args, status, out, err)


def until(condition, seconds=90, every=0.02):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {condition}"
        time.sleep(every)
    return value


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def titled(title, processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if " ".join(process.cmdline()).startswith(title):
                found.append(process)
    return found


def supervisor(shell, server):
    """The process above all that `jcc cluster up` started for "ray" or "mlflow"."""
    return psutil.Process(_record(shell)["supervisors"][server]["pid"])


def scratch_of(shell):
    """The temporary folder of the node that `jcc cluster up` started."""
    return Path(_record(shell)["scratch"])


def _record(shell):
    (file,) = (shell.home / ".cluster").glob("*.json")
    return json.loads(file.read_text())


def stored_steps(run):
    """The steps of the first sweep of which some chunk is stored. They come last to first."""
    return {int(path.name) for path in Path(run).glob("work/branch-1.zarr/value/c/*")}


def mid_sweep(run, driver=None):
    """Wait until the first sweep has stored some steps, and has most still to do."""
    until(
        lambda: len(stored_steps(run)) >= 3 or (driver and driver.poll() is not None), every=0.002
    )
    assert stored_steps(run) and 0 not in stored_steps(run)


def assert_same_result(summary, reference):
    import xarray

    for key in ("value", "lambda", "gap", "grid", "simulated", "warnings"):
        assert summary[key] == reference[key]
    found, expected = (xarray.open_zarr(f"{s['run']}/solution.zarr") for s in (summary, reference))
    for name in ("value", "policy"):
        np.testing.assert_array_equal(found[name], expected[name], strict=True)


def mlflow_client(uri):
    os.environ.update(QUIET_MLFLOW)
    from mlflow import MlflowClient

    with TemporaryDirectory() as scratch, chdir(scratch):  # older versions make a folder here
        return MlflowClient(uri)


def records_of(run, uri):
    """The MLflow runs for a run's folder. There should never be two."""
    client = mlflow_client(uri)
    experiment = client.get_experiment_by_name("jcc")
    found = client.search_runs([experiment.experiment_id]) if experiment else []
    return [record for record in found if record.data.tags.get("jcc.run") == str(run)]


def statuses_of(run, uri):
    return [record.info.status for record in records_of(run, uri)]


def tracing(log):
    """A prefix that logs every address that a command and its descendants use, if strace works."""
    calls = "trace=bind,listen,connect,sendto,sendmsg,sendmmsg"
    prefix = "strace", "-DDD", "-f", "--seccomp-bpf", "-qq", "-s0", "-e", calls, "-e", "signal=none"
    works = shutil.which("strace") and not subprocess.call([*prefix, "-o", os.devnull, "true"])
    return (*prefix, "-o", log) if works else ()


def _without_probes(trace):
    """An earlier Ray looks for a free port by binding to all addresses, and never listens there."""
    kept, next_calls = [], {}
    for line in reversed(trace.splitlines()):
        if call := re.match(r"(\d+) +(\w+)\((\d+)", line):
            thread, name, socket = call.groups()
            is_probe = name == "bind" and '"0.0.0.0"' in line
            is_probe &= next_calls.get((thread, socket)) != "listen"
            next_calls[thread, socket] = name
            if is_probe:
                continue
        kept.append(line)
    return "\n".join(kept)


def assert_loopback_only(log, at_least=1):
    if not Path(log).exists():
        pytest.skip("strace is not installed, or may not trace here")
    text = Path(log).read_text()
    if not version("ray").startswith(TESTED_RAY):
        text = _without_probes(text)
    found = re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', text)
    addresses = {ipaddress.ip_address(text.removeprefix("::ffff:")) for text in found}
    assert len(found) >= at_least
    assert [address for address in addresses if not address.is_loopback] == []
