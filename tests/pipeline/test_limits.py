"""Large jobs: quick answers, and runs that hold and read only what they need."""

import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import jcc_dist as jcc
from jcc_dist.dp import backward
from jcc_dist.dp.stored import StoredOperator
from jcc_dist.pipeline.check import check_job
from jcc_dist.runs import arrays, run
from tests.support import CASES, changed, coarse, example, solved

LONG = CASES / "inputs" / "long-horizon.toml"


@pytest.mark.parametrize(
    ("job", "refusal"),
    [
        (lambda: example("traffic"), None),
        (lambda: example("traffic", grid__samples=100), r"solve it on \d+ such nodes"),
        (lambda: example("slit", grid__cell=0.001), "GiB of memory"),
        (lambda: example("slit", grid__actions={"random": 150_000}), "GiB of memory"),
        (lambda: example("slit", grid__samples=10**9), "GiB of memory"),
    ],
)
def test_a_huge_job_is_judged_in_little_memory(job, refusal, monkeypatch):
    monkeypatch.setattr("jcc_dist.machine.memory", lambda: 16 * 2**30)
    tracemalloc.start()
    try:
        if refusal:
            with pytest.raises(jcc.InputError, match=refusal):
                check_job(job())
        else:
            assert check_job(job())["states"] == 27**5
        assert tracemalloc.get_traced_memory()[1] < 2**29
    finally:
        tracemalloc.stop()


def test_a_long_horizon_computes_only_the_steps_that_change(monkeypatch):
    updates, maximise = [], StoredOperator.maximise
    monkeypatch.setattr(
        StoredOperator, "maximise", lambda *given: updates.append(1) or maximise(*given)
    )
    assert solved(jcc.load_job(LONG)).value == pytest.approx(1.92580, abs=1e-5)
    assert len(updates) < 5000


def test_skipping_steps_changes_no_bit_and_tiles_agree_on_it(monkeypatch):
    job = changed(jcc.load_job(LONG), problem__horizon=700, simulation__episodes=100)
    updates, maximise = [], StoredOperator.maximise
    monkeypatch.setattr(
        StoredOperator, "maximise", lambda *given: updates.append(1) or maximise(*given)
    )
    skipping, alone = solved(job), len(updates)
    cut = solved(job, tiles=2, slabs=2)
    assert len(updates) - alone <= 4 * alone
    updates.clear()
    monkeypatch.setattr(backward, "COMPARE_EVERY", 10**6)
    assert skipping.grid == cut.grid == solved(job).grid
    assert len(updates) > 1.5 * alone


@pytest.mark.usefixtures("untracked")
def test_a_large_run_keeps_first_values_and_is_read_chunk_by_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "MIN_CHUNK_BYTES", 1)
    job = coarse(storage__values="first", simulation__episodes=2000)
    whole = jcc.solve(job, tiles=3, out=tmp_path / "run").controller(0)
    stored = xr.open_zarr(tmp_path / "run" / "solution.zarr")
    assert (stored.value.sizes["first_step"], stored.policy.sizes["step"]) == (1, 15)

    monkeypatch.setattr(run, "MAX_PRELOADED_BYTES", 0)
    monkeypatch.setattr(arrays, "MAX_READ_BYTES", 0)
    shutil.copytree(tmp_path / "run", tmp_path / "torn")
    chunks = tmp_path / "torn" / "solution.zarr" / "policy" / "c"
    max((chunks / "0").iterdir(), key=lambda row: int(row.name)).joinpath("0", "0").write_text("x")
    lazy = jcc.load_run(tmp_path / "torn").controller(0)
    for x in np.random.default_rng(0).uniform(0, 2.5, (10, 2)):
        assert lazy.act(x).tolist() == whole.act(x).tolist()
    lazy.reset()
    with pytest.raises(jcc.JccError, match=r"policy/c/0/\d+/0/0 is damaged"):
        lazy.act([9.9, 1.0])
    (chunks / "7" / "0" / "0" / "0").unlink()
    with pytest.raises(jcc.JccError, match="policy/c/7/0/0/0 is missing"):
        jcc.load_run(tmp_path / "torn")

    intact = jcc.load_run(tmp_path / "run")
    intact.export(tmp_path / "lazy.npz")
    copy = pickle.dumps(intact.controller(0))
    shutil.rmtree(tmp_path / "run")
    whole.reset()
    assert pickle.loads(copy).act([9.9, 1.0]).tolist() == whole.act([9.9, 1.0]).tolist()
