"""Machines made of network namespaces. They reach each other, and have no route out."""

import ctypes
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

_CLONE_NEWNET = 0x40000000


@cache
def permitted():
    tools = sys.platform == "linux" and all(map(shutil.which, ("unshare", "nsenter", "ip")))
    probe = ["unshare", "--net", "--mount", "ip", "link", "add", "switch", "type", "bridge"]
    return tools and subprocess.run(probe, capture_output=True).returncode == 0


def require_namespaces():
    if not permitted():
        pytest.skip("making namespaces needs Linux, root, util-linux and iproute2")


class Machine:
    """Its own network, mounts and host name. They end with the last process in them."""

    def __init__(self):
        command = ["unshare", "--net", "--mount", "--uts", "sh", "-c", "echo; exec cat"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holder.stdout.readline()
        self.pid = self._holder.pid
        self.prefix = "nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", "--wd=."
        self.run("ip link set lo up")

    def run(self, command, *more):
        subprocess.run([*self.prefix, *command.split(), *more], check=True)

    def close(self):
        self._holder.communicate()

    def become_switch(self, address):
        self.run("ip link add switch type bridge")
        self.run(f"ip address add {address}/24 dev switch")
        self.run("ip link set switch up")

    def plug_into(self, switch, port, address):
        switch.run(f"ip link add {port} type veth peer name eth0 netns {self.pid}")
        switch.run(f"ip link set {port} master switch up")
        self.run(f"ip address add {address}/24 dev eth0")
        self.run("ip link set eth0 up")

    @contextmanager
    def entered(self):
        """Move this thread, and all that it starts, into the machine's network."""
        setns = ctypes.CDLL(None).setns
        here, there = Path("/proc/thread-self/ns/net"), Path(f"/proc/{self.pid}/ns/net")
        with here.open() as outside, there.open() as inside:
            assert setns(inside.fileno(), _CLONE_NEWNET) == 0
            try:
                yield
            finally:
                assert setns(outside.fileno(), _CLONE_NEWNET) == 0
