"""A lab: a head and a worker that share a disk, and a laptop that sees nothing of theirs."""

import json
import sys
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.service.network import Machine
from tests.service.support import Shell, alive, mlflow_client, supervisor, until

HEAD, WORKER, LAPTOP = "10.78.0.1", "10.78.0.2", "10.78.0.3"


class Lab:
    """The head offers no CPU, so that every job needs the worker."""

    def __init__(self, root, stack, cpus=2):
        self.switch, worker, self.laptops_machine = (
            stack.enter_context(closing(Machine())) for _ in range(3)
        )
        self.switch.become_switch(HEAD)
        worker.plug_into(self.switch, "worker", WORKER)
        self.laptops_machine.plug_into(self.switch, "laptop", LAPTOP)

        # An older Ray notes each node's address in the head's folder, if the node can see that.
        heads_own = stack.enter_context(TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True))
        for machine in (worker, self.laptops_machine):
            machine.run("mount -t tmpfs none", heads_own)

        self.head = Shell(root / "cluster" / "home", {"TMPDIR": heads_own}, self.switch.prefix)
        stack.callback(self.head.jcc, "cluster", "down")
        self.started = self.start_head()
        self.address = self.started["address"]
        self.token = Path(self.started["token_file"]).read_text()
        self.worker = Shell(root / "worker" / "home", {"RAY_AUTH_TOKEN": self.token}, worker.prefix)
        stack.callback(self.worker.jcc, "cluster", "down")
        self.worker.jcc("cluster", "up", "--join", self.started["ray_address"], "--cpus", cpus)

        self.laptops_machine.run("mount -t tmpfs none", self.head.home.parent)
        self.stranger = Shell(root / "laptop" / "home", {}, self.laptops_machine.prefix)
        self.laptop = self.stranger.but(RAY_AUTH_TOKEN=self.token, LOGNAME="ann")

    def start_head(self):
        return self.head.json("cluster", "up", "--host", HEAD, "--cpus", 0)

    def kill_head(self):
        """SIGKILL for every process of the head, as in a power cut."""
        tops = [supervisor(self.head, server) for server in ("ray", "mlflow")]
        doomed = {*tops, *(child for top in tops for child in top.children(recursive=True))}
        namespace = Path(f"/proc/{self.switch.pid}/ns/net").readlink()
        while doomed:
            for process in doomed:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            until(lambda doomed=doomed: not alive(doomed))
            # Those that were being started just then. Nothing else is in this network.
            doomed = {each for each in alive(psutil.process_iter()) if _network(each) == namespace}
            doomed -= {psutil.Process(self.switch.pid)}

    def start_head_again(self):
        assert self.start_head() == self.started

    def jcc(self, *arguments, status=0):
        """A command on the laptop, for the cluster."""
        return self.laptop.jcc(*arguments, "--address", self.address, status=status)

    def json(self, *arguments, status=0):
        return json.loads(self.jcc(*arguments, "--json", status=status).stdout)

    def python(self, script, *arguments):
        """Start a program on the laptop. Its first argument is the cluster's address."""
        command = sys.executable, "-c", script, self.address, *arguments
        return self.laptop.spawn(*command)

    def records(self):
        """The statuses of the MLflow runs of each job, by its run's folder."""
        client = mlflow_client(f"sqlite:///{self.head.home}/mlflow.db")
        found = {}
        for record in client.search_runs([client.get_experiment_by_name("jcc").experiment_id]):
            found.setdefault(record.data.tags.get("jcc.run"), []).append(record.info.status)
        return found


def _network(process):
    with suppress(OSError):
        return Path(f"/proc/{process.pid}/ns/net").readlink()
