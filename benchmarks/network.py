"""Solves a job on unequal nodes with slow links, and kills one of them in mid-sweep.

    python -m benchmarks.network

The nodes are network namespaces of this machine, so it needs root and iproute2. Each link carries
1 Gbit/s, and a packet takes 1 ms from one worker to another. The run's folder is on the disk that
all share, and is not reached through the links.
"""

import fcntl
import json
import os
import queue
import socket
import struct
import threading
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from benchmarks.common import HOME, heading, machine, row, slit
from benchmarks.processes import job_file, measure
from tests.service.network import Machine
from tests.service.support import Shell, assert_same_result, finish, stored_steps, supervisor, until

HEAD = "10.77.0.1"
CORES = {"10.77.0.2": 2, "10.77.0.3": 3, "10.77.0.4": 4}
LOST = "10.77.0.3"
DELAY = 0.5e-3  # seconds on each link; a packet between workers crosses two
PATIENCE = 1800  # seconds, for each half of the solve
MTU = 9000
TUNSETIFF = 0x400454CA
PLAIN_TAP = 0x1002  # Ethernet frames, with no header of the driver's


def tap(host, name):
    """A network device on a host, and the file through which its frames come and go."""
    with host.entered():
        file = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(file, TUNSETIFF, struct.pack("16sH22x", name.encode(), PLAIN_TAP))
    host.run(f"ip link set {name} mtu {MTU} up")
    host.run(f"tc qdisc add dev {name} root tbf rate 1gbit burst 512kb latency 20ms")
    return file


def carry(source, target):
    """Pass frames on after a delay. Not every kernel has the netem that could do this."""
    frames = queue.SimpleQueue()

    def read():
        while True:
            frame = os.read(source, 2 * MTU)
            frames.put((time.monotonic() + DELAY, frame))

    def write():
        while True:
            due, frame = frames.get()
            if (early := due - time.monotonic()) > 0:
                time.sleep(early)
            os.write(target, frame)

    for work in (read, write):
        threading.Thread(target=work, daemon=True).start()


def plug(host, switch, port, address):
    ends = tap(host, "eth0"), tap(switch, port)
    switch.run(f"ip link set {port} master switch")
    host.run(f"ip address add {address}/24 dev eth0")
    carry(*ends)
    carry(*reversed(ends))


def measure_link(sender, receiver, address):
    """The least time there and back, and the bits a second of a long transfer."""
    with receiver.entered():
        server = socket.create_server((address, 0))
    with sender.entered():
        client = socket.create_connection(server.getsockname())
    other, _ = server.accept()
    trips = []
    for _ in range(20):
        began = time.monotonic()
        for one, two in ((client, other), (other, client)):
            one.send(b"x")
            two.recv(1)
        trips.append(time.monotonic() - began)
    size = 10**8
    began = time.monotonic()
    threading.Thread(target=client.sendall, args=[bytes(size)]).start()
    other.recv(size, socket.MSG_WAITALL)
    return min(trips), 8 * size / (time.monotonic() - began)


def main():
    print(machine())
    job = job_file(slit("fine"))  # a smaller one would rightly leave cores unused
    reference = measure("jcc_dist", "solve", job, "--json").result
    with ExitStack() as stack:
        switch = stack.enter_context(closing(Machine()))
        switch.become_switch(HEAD)
        hosts = {address: stack.enter_context(closing(Machine())) for address in CORES}
        for port, (address, host) in enumerate(hosts.items()):
            plug(host, switch, f"port{port}", address)
        first, *_, last = hosts
        trip, rate = measure_link(hosts[first], hosts[last], last)
        print(f"\nBetween workers: {1e3 * trip:.1f} ms there and back, {rate / 1e9:.2f} Gbit/s.")

        head = Shell(HOME / "head", prefix=switch.prefix)
        stack.callback(head.jcc, "cluster", "down")
        started = head.json("cluster", "up", "--host", HEAD, "--cpus", 0)
        token = {"RAY_AUTH_TOKEN": Path(started["token_file"]).read_text()}
        workers = {name: Shell(HOME / name, token, host.prefix) for name, host in hosts.items()}
        for address, worker in workers.items():
            stack.callback(worker.jcc, "cluster", "down")
            worker.jcc("cluster", "up", "--join", started["ray_address"], "--cpus", CORES[address])

        out = HOME / "run"
        driver = head.start("solve", job, "--ray", started["ray_address"], "--out", out, "--json")
        until(lambda: len(stored_steps(out)) >= 3 or driver.poll() is not None, PATIENCE, every=0.2)
        for process in supervisor(workers[LOST], "ray").children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        done = finish(driver, seconds=PATIENCE)

    assert "A worker was lost" in done.stderr
    assert_same_result(json.loads(done.stdout), reference)
    reports = pq.read_table(out / "slabs.parquet").to_pylist()
    heading("The same bits as in one process", "", "tiles", "slabs", "cores used", "cores there")
    remaining = sum(CORES.values()) - CORES[LOST]
    for name, branch, cores in (("before", 0, sum(CORES.values())), ("after", 1, remaining)):
        own = [report for report in reports if report["branch"] == branch]
        counts = (len({report[part] for report in own}) for part in ("tile", "slab"))
        row(f"{name} the loss", *counts, sum(report["threads"] for report in own), cores)


if __name__ == "__main__":
    main()
