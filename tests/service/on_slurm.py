"""cluster/slurm.sh under a real Slurm, on three network namespaces: `make test-slurm`.

It needs root, and `apt-get install slurmctld slurmd slurm-client munge`. Nothing of the machine's
own Slurm is used or changed.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.parquet as pq
import pytest

from tests.service.network import Machine
from tests.service.support import (
    JOB,
    Shell,
    assert_same_result,
    finish,
    statuses_of,
    stored_steps,
    until,
)

NODES = {f"node{i}": f"10.77.0.{i}" for i in (1, 2, 3)}
SETTINGS = """
ClusterName=test
SlurmctldHost=node1(10.77.0.1)
SlurmUser=root
AuthInfo=socket={root}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=10
SchedulerParameters=sched_interval=2
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool-%n
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/%n.pid
SlurmdParameters=config_overrides
NodeName=node[1-3] NodeAddr=10.77.0.[1-3] CPUs=1 RealMemory=2000
PartitionName=all Nodes=ALL Default=YES
"""


@pytest.fixture
def login(tmp_path):
    """A shell on the first node of a cluster that is up."""
    (tmp_path / "slurm.conf").write_text(SETTINGS.format(root=tmp_path))
    (key := tmp_path / "munge.key").touch(0o600)
    key.write_bytes(os.urandom(128))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    with ExitStack() as stack:
        temporary = stack.enter_context(TemporaryDirectory(dir="/tmp"))  # short enough for Ray
        variables = {"SLURM_CONF": tmp_path / "slurm.conf", "PATH": path, "TMPDIR": temporary}

        def serve(shell, *command):
            log = stack.enter_context((tmp_path / f"{command[0]}.log").open("a"))
            server = stack.enter_context(shell.spawn(*command, stdout=log, stderr=log))
            stack.callback(server.terminate)

        machines = [stack.enter_context(closing(Machine())) for _ in NODES]
        for machine, (name, address) in zip(machines, NODES.items(), strict=True):
            if machine is machines[0]:
                machine.become_switch(address)
            else:
                machine.plug_into(machines[0], name, address)
            # As on Debian, a node's own name stands for 127.0.1.1.
            hosts = {"localhost": "127.0.0.1", **NODES, name: "127.0.1.1"}
            (tmp_path / name).write_text("".join(f"{ip} {host}\n" for host, ip in hosts.items()))
            machine.run("mount --bind", tmp_path / name, "/etc/hosts")
            machine.run("hostname", name)
        shells = [Shell(tmp_path / "home", variables, machine.prefix) for machine in machines]
        files = [f"--{kind}-file={tmp_path}/munge.{kind}" for kind in ("key", "pid", "seed")]
        serve(shells[0], "munged", "-F", "--force", f"--socket={tmp_path}/munge.socket", *files)
        until((tmp_path / "munge.socket").exists)
        serve(shells[0], "slurmctld", "-D")
        for shell, name in zip(shells, NODES, strict=True):
            serve(shell, "slurmd", "-D", "-N", name)
        until(lambda: ask(shells[0], "sinfo -h -o %D,%T") == "3,idle", every=0.5)
        yield shells[0]
        ask(shells[0], "scancel --partition=all")
        until(lambda: not ask(shells[0], "squeue -h"), every=0.5)


def ask(shell, command, *more):
    return finish(shell.spawn(*command.split(), *more, stdin=subprocess.DEVNULL)).stdout.strip()


def test_a_job_is_solved_on_three_nodes_and_goes_on_after_the_time_limit(login, tmp_path, request):
    script, plan = JOB.parents[3] / "cluster/slurm.sh", ("--slabs", 3, "--branches", 1)
    number = ask(login, "sbatch --parsable", script, JOB, *plan)
    run, output = login.home / f"slurm-{number}", tmp_path / f"slurm-{number}.out"

    def state():
        return ask(login, "squeue -h -t all -o %T -j", number)

    until(lambda: len(stored_steps(run)) >= 3, seconds=300, every=0.002)
    ask(login, "scancel --batch --signal=USR1", number)  # as two minutes before the time limit
    until(lambda: state() == "PENDING", every=0.5)
    assert not (run / "summary.json").exists()
    checkpoint = run / f"work/branch-1.zarr/value/c/{max(stored_steps(run))}/0/0"
    written = checkpoint.stat().st_mtime_ns

    ask(login, "scontrol update StartTime=now+2", f"JobId={number}")  # or it waits two minutes
    until(lambda: state() not in ("PENDING", "RUNNING", "COMPLETING"), seconds=300, every=1)
    assert state() == "COMPLETED", output.read_text()
    assert "Restarts=1" in ask(login, "scontrol show job", number)
    slabs = pq.read_table(run / "slabs.parquet").to_pylist()
    assert {row["node"] for row in slabs} == set(NODES.values())
    kept = run / "solution.zarr" / checkpoint.relative_to(run / "work/branch-1.zarr")
    assert kept.stat().st_mtime_ns == written  # stored steps were not solved again
    assert_same_result(login.json("show", run), request.getfixturevalue("reference"))

    assert not list(Path(login.variables["TMPDIR"]).glob("jcc-*"))  # every node has stopped
    assert not (login.home / "mlflow.db").exists()
    login.jcc("runs")
    assert statuses_of(run, f"sqlite:///{login.home}/mlflow.db") == ["FINISHED"]


def test_a_new_allocation_finishes_a_cancelled_run(login, request):
    script = JOB.parents[3] / "cluster/slurm.sh"
    number = ask(login, "sbatch --parsable --nodes=1", script, JOB)
    run = login.home / f"slurm-{number}"
    until(lambda: len(stored_steps(run)) >= 3, seconds=300, every=0.002)
    ask(login, "scancel", number)
    until(lambda: not ask(login, "squeue -h"), every=0.5)
    assert not (run / "summary.json").exists()

    ask(login, "sbatch --wait --nodes=2", script, run)
    assert_same_result(login.json("show", run), request.getfixturevalue("reference"))
