"""Limits on cores and memory, in the layouts that Docker, systemd and Slurm make."""

import subprocess
import sys

import pytest

from jcc_dist import machine
from jcc_dist.launch.cluster_resources import memory_of

LAYOUTS = {
    "v2, with the limits on a parent": (
        "0::/job/step",
        "1 0 0:1 / {}/all rw shared:4 - cgroup2 cgroup2 rw",
        {
            "all/job/memory.max": 5000,
            "all/job/cpu.max": "250000 100000",
            "all/job/step/memory.max": "max",
            "all/job/step/cpu.max": "max 100000",
            "all/other/memory.max": 1,
        },
    ),
    "v1, with only a container's part mounted": (
        "3:cpu,cpuacct:/docker/a\n2:memory:/docker/a/b\n0::/",
        "1 0 0:1 /docker/a {0}/c rw - cgroup cgroup rw,cpu,cpuacct\n"
        "2 0 0:2 /docker/a {0}/m rw - cgroup cgroup rw,memory",
        {
            "m/memory.limit_in_bytes": 2**63 - 4096,
            "m/b/memory.limit_in_bytes": 5000,
            "c/cpu.cfs_quota_us": 300000,
            "c/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_cgroup_binds(tmp_path, layout):
    groups, mounts, files = LAYOUTS[layout]
    for name, text in {"cgroup": groups, "mountinfo": mounts.format(tmp_path), **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(machine.cgroup_memory(tmp_path)) == 5000
    assert list(machine.cgroup_cores(tmp_path)) == [3]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_what_a_ulimit_is_said_to_leave_can_be_had_and_no_more(flag):
    script = """
import mmap, psutil
from jcc_dist.machine import memory
left = memory() - psutil.Process().memory_info().rss
mmap.mmap(-1, left - 2**24, mmap.MAP_PRIVATE).close()
print("had")
mmap.mmap(-1, left + 2**25, mmap.MAP_PRIVATE)
"""
    command = ["bash", "-c", f'ulimit {flag} 500000; exec "$@"', "-", sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "had\n" and "Cannot allocate memory" in done.stderr


def test_under_kuberay_the_object_store_counts_once(monkeypatch):
    assert memory_of({"memory": 7.0, "object_store_memory": 3.0}) == 10
    monkeypatch.setenv("RAY_USAGE_STATS_KUBERAY_IN_USE", "1")
    assert memory_of({"memory": 10.0, "object_store_memory": 3.0}) == 10
