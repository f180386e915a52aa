"""The lock on a disk and on S3, where a real server on loopback decides who wins."""

import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from jcc_dist.errors import JccError
from jcc_dist.runs.arrays import BranchArrays
from jcc_dist.runs.claim import claiming
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lease import Lease
from jcc_dist.runs.lock import exclusive, is_held
from tests.service.s3 import s3_server
from tests.service.support import Shell, until

HOLDER = """
import signal, sys, time
from jcc_dist.runs import lease, lock
from jcc_dist.runs.folder import Folder

signal.signal(signal.SIGINT, signal.SIG_IGN)  # as in a shell's background job
folder = Folder(sys.argv[1])
if elsewhere := len(sys.argv) > 2:
    lease._machine = lambda: "another machine"
with lease.Lease(folder, seconds=2).held() if elsewhere else lock.exclusive(folder):
    print(flush=True)
    while True:
        time.sleep(0.05)
"""


@pytest.fixture(scope="module")
def bucket():
    with s3_server() as (url, variables), pytest.MonkeyPatch.context() as patch:
        for key, value in variables.items():
            patch.setenv(key, value)
        yield url, variables


@pytest.fixture
def remote(bucket, tmp_path):
    return Folder(f"{bucket[0]}/{tmp_path.name}")


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    return (
        request.getfixturevalue("remote") if request.param == "s3" else Folder.at(tmp_path / "a/b")
    )


@pytest.fixture
def holding(request, tmp_path):
    @contextmanager
    def hold(folder, *elsewhere):
        variables = {} if folder.local else request.getfixturevalue("bucket")[1]
        shell = Shell(tmp_path / "home", variables)
        with shell.spawn(sys.executable, "-c", HOLDER, folder.url, *elsewhere) as driver:
            try:
                assert driver.stdout.readline() == "\n", driver.stderr.read()
                yield driver
            finally:
                driver.kill()

    return hold


def test_a_second_driver_is_told_who_holds_the_run_until_that_one_is_killed(folder, holding):
    assert not is_held(folder)
    with holding(folder) as driver:
        assert is_held(folder)
        with pytest.raises(JccError, match=f"process {driver.pid} on "), exclusive(folder):
            pass
        assert folder.files() == [".lock"]
    assert not is_held(folder)
    with exclusive(folder):
        assert is_held(folder)
    assert folder.files() == []


def test_of_many_that_race_one_wins(folder):
    def race(_):
        try:
            (lock := exclusive(folder)).__enter__()
        except JccError:
            return None
        return lock

    with ThreadPoolExecutor(6) as racers:
        (winner,) = filter(None, racers.map(race, range(6)))
    winner.__exit__(None, None, None)


def test_a_lease_from_another_machine_lasts_while_it_is_renewed(remote, holding):
    with holding(remote, "elsewhere") as driver:
        time.sleep(3.2)  # past its first term
        with pytest.raises(JccError, match=f"process {driver.pid}"), exclusive(remote):
            pass
    with exclusive(remote):  # waits for it to run out
        assert is_held(remote)


def test_a_driver_that_slept_through_its_lease_stops_and_leaves_the_new_one_alone(remote, holding):
    with holding(remote, "elsewhere") as driver:
        driver.send_signal(signal.SIGSTOP)
        until(lambda: not is_held(remote), every=0.2)
        with Lease(remote).held():
            driver.send_signal(signal.SIGCONT)
            assert "Another driver took over" in driver.communicate(timeout=60)[1]
            assert is_held(remote)


def taken_over(folder):
    """What a second driver does once the lease has run out."""
    filesystem, root = folder.filesystem()
    filesystem.pipe_file(f"{root}/.lock", b'{"pid": 1, "host": "another", "since": "now"}')


def test_a_lost_lease_stops_the_thread_that_held_it_and_no_other(remote):
    def solve():
        with Lease(remote, seconds=0.6).held():
            taken_over(remote)
            for _ in range(200):
                time.sleep(0.05)

    with ThreadPoolExecutor(1) as pool:
        began = time.monotonic()
        try:
            error = pool.submit(solve).exception()
        except KeyboardInterrupt:
            pytest.fail("the main thread was interrupted")
    assert "Another driver took over" in str(error)
    assert time.monotonic() < began + 9


def test_a_driver_that_has_lost_its_lease_writes_nothing_as_it_ends(remote):
    arrays = BranchArrays(remote / "branch.zarr")
    one = np.ones((1, 1, 1))
    writes = [
        lambda: remote.write("tracking.json", b"{}"),
        lambda: remote.remove("branch.zarr"),
        lambda: arrays.write(0, range(1), 0, one, one),
    ]
    arrays.create({"step": 1, "x0": 1, "budget": 1}, np.float32, np.uint8, (1, 1), {})
    with pytest.raises(JccError, match="took over"), Lease(remote, seconds=0.6).held():
        taken_over(remote)
        before = remote.files()
        try:
            until(lambda: False, seconds=20)
        finally:
            with ThreadPoolExecutor(1) as workers:
                refusals = [workers.submit(write).exception() for write in writes]
    assert all(refusals) and remote.files() == before
    remote.write("later", b"")  # as when this program resumes the run


def test_a_place_that_cannot_be_written_is_named(bucket, tmp_path):
    (tmp_path / "file").touch()
    for place in (f"{tmp_path}/file/run", "s3://no-such-bucket/run"):
        with pytest.raises(JccError, match=f"{place} cannot be written"), exclusive(Folder(place)):
            pass


def test_a_store_that_ignores_conditions_is_refused(remote, monkeypatch):
    filesystem, _ = remote.filesystem()
    call = filesystem.call_s3

    def without_conditions(method, IfMatch=None, IfNoneMatch=None, **arguments):
        return call(method, **arguments)

    monkeypatch.setattr(filesystem, "call_s3", without_conditions)
    with pytest.raises(JccError, match="ignores conditional writes"), exclusive(remote):
        pass
    assert not remote.files()


def test_a_folder_that_a_web_console_has_made_is_empty(remote):
    filesystem, root = remote.filesystem()
    bucket, _, key = root.partition("/")
    filesystem.call_s3("put_object", Bucket=bucket, Key=f"{key}/", Body=b"")
    with claiming(remote, {"job.toml": b"x"}):
        assert remote.read("job.toml") == b"x"
