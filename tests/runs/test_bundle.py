import shutil
import tomllib

import numpy as np
import pytest

from jcc_dist.job.job import Job
from jcc_dist.job.load import load_job, load_overridden, with_changes
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.builtin import Unicycle
from jcc_dist.problem.tables.arrays import table_from_arrays
from jcc_dist.runs.bundle import bundle


@pytest.fixture
def unpacked(write, tmp_path):
    def unpacked(files):
        for name, content in files.items():
            write(f"copy/{name}", content)
        return load_job(tmp_path / "copy/job.toml")

    return unpacked


def test_defaults_are_written_out(world_file, unpacked):
    job = load_overridden(world_file, ["problem.lambda=18"])
    files = bundle(job)
    written = tomllib.loads(files["job.toml"].decode())
    assert (written["world"]["collisions"], written["problem"]["ties"]) == ("segment", "safest")
    copy = unpacked(files)
    assert (copy.name, copy.problem, copy.grid) == ("world", job.problem, job.grid)


def test_every_kind_of_input_is_copied_from_wherever_it_is(world_file, write, unpacked, tmp_path):
    write(
        "own/models/robot.py",
        """
        from pathlib import Path
        from jcc_dist.problem.continuous.builtin import Unicycle
        import units

        def make():
            speed = (Path(__file__).parent / "../data/v").read_text()
            return Unicycle(max_speed=units.K * int(speed))
        """,
    )
    write("own/models/units.py", "K = 2")
    write("own/models/unrelated.py", "")
    write("own/data/v", "4")
    write("own/safe.py", "def left(x): return x[:, 0] < 1.5")
    write("own/a.csv", "7,0\n")
    image = write("own/images/m.pgm", "P2 2 1 255 0 255\n")
    write(
        "own/maps/m.yaml",
        f"{{image: {image}, resolution: 1, origin: [0, 0, 0], negate: 1, "
        "occupied_thresh: 0.6, free_thresh: 0.2}",
    )
    job = load_job(write("own/jobs/job.toml", world_file.read_text()))
    changes = {"system.model": "../models/robot.py:make", "system.files": ["../data"]}
    changes |= {"world.safe": "../safe.py:left", "world.map": "../maps/m.yaml"}
    files = bundle(with_changes(job, changes | {"grid.actions": tmp_path / "own/a.csv"}))
    shutil.rmtree(tmp_path / "own")

    copy = unpacked(files)
    problem = build_problem(copy)
    assert problem.system.inputs[0] == (0, 8)
    assert problem.world.is_safe(np.array([[1, 0], [2, 0]])).tolist() == [True, False]
    assert problem.world.raster.blocked[1:3, 1].tolist() == [False, True]
    assert not any("unrelated" in name or ".." in name for name in files)
    assert not any(str(tmp_path).encode() in content for content in files.values())
    assert bundle(copy) == files


def test_only_building_runs_the_users_code(world_file, write, unpacked, refusal):
    write("m.py", "raise RuntimeError('it ran')")
    copy = unpacked(bundle(load_overridden(world_file, ["system.model=m.py:Model"])))
    assert "it ran" in refusal(build_problem, copy)


def test_a_table_in_memory_comes_back_bit_for_bit(unpacked):
    q = np.random.default_rng(0).dirichlet(np.ones(4), (4, 3)).round(3)
    costs = np.where(np.eye(4, 3), np.inf, 0.1)  # so that actions first appear out of order
    table = table_from_arrays(q, layout="quantecon", costs=costs, states="dcba")
    problem = {"goal": "stay-safe", "alpha": 0.5, "horizon": 2, "start": "a"}
    files = bundle(Job(problem=problem, system={"table": table}))
    copy = unpacked(files)
    np.testing.assert_equal(vars(build_problem(copy).table), vars(table))
    assert bundle(copy) == files


@pytest.mark.parametrize(
    ("key", "value"), [("system.model", Unicycle()), ("world.safe", lambda x: x[:, 0] > 0)]
)
def test_python_objects_must_be_passed_again(world_file, unpacked, refusal, key, value):
    job = with_changes(load_job(world_file), {key: value, "world.collisions": "point"})
    copy = unpacked(bundle(job))
    said = refusal(build_problem, copy)
    assert "built in Python" in said and key in said
    build_problem(with_changes(copy, {key: value}))


def test_a_parameter_that_no_file_can_hold(world_file, unpacked, refusal):
    job = with_changes(load_job(world_file), {"system.parameters.max_speed": object()})
    assert "built in Python" in refusal(build_problem, unpacked(bundle(job)))
