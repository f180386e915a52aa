import subprocess
import sys

import pytest

from jcc_dist.machine import cores

SCRIPT = """
import os, time
from jcc_dist import forking
forking.allowed, parent, lock = {allowed}, os.getpid(), open(os.devnull)

def beside():
    if os.getpid() == parent:
        return "here"
    {in_child}
    return "beside"

print(*forking.both(lambda: "first", beside))
"""


@pytest.mark.skipif(sys.platform != "linux" or cores() < 2, reason="it would not fork here")
@pytest.mark.parametrize(
    ("allowed", "in_child", "where"),
    [
        (True, "pass", "beside"),
        (False, "pass", "here"),
        (True, "os.fstat(lock.fileno())", "here"),  # it fails, as it holds none of our files
        (True, "time.sleep(100)", "here"),
    ],
)
def test_work_is_done_beside_or_else_here(allowed, in_child, where):
    command = [sys.executable, "-c", SCRIPT.format(allowed=allowed, in_child=in_child)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert (done.stdout, done.stderr) == (f"first {where}\n", "")
