"""Damaged files give a result or an InputError: never another exception, and never a hang."""

import contextlib
import io
import random
import time

import pytest
from PIL import Image

from jcc_dist.errors import InputError
from jcc_dist.job.load import load_job, with_changes
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.action_lists import read_actions
from jcc_dist.problem.continuous.maps import blocked_pixels, read_map_file
from jcc_dist.problem.tables.files import read_table, to_parquet
from jcc_dist.runs.bundle import bundle

ROUNDS = 150
TABLE = b"state,action,next_state,probability,cost\na,x,b,0.33,1\na,x,a,0.67,1\nb,y,b,1,0\n"
MAP = b"image: m\nresolution: 1\norigin: [0, 0, 0]\nnegate: 0\noccupied_thresh: 1\nfree_thresh: 0.2"
SCRAPS = [*(bytes([c]) for c in b"\0\xff\xe9\n\r\t ,;.:\"'[]{}=#-%&*\\09e"), b"nan", b"1e999"]
SCRAPS += [b"true", b"9" * 30, b"\xef\xbb\xbf", b"\\u0000", "٣".encode()]
VALUES = [None, True, -1, 0, 2, 0.5, 1e300, 10**30, "", "x", "\0", "a.py:B", "linear", [], {}]
VALUES += [[1], [[]], [[0, 1]], [[0, 1], [0, 1]], ["a"], [{}], {"box": [[0, 1]]}, {"random": 2}]


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        scrap = rng.choice([b"", rng.choice(SCRAPS), rng.choice(SCRAPS), data[at // 2 : at]])
        data = data[:at] + scrap + data[at + rng.choice([0, 1, 1, 4, 30]) :]
    return data


@contextlib.contextmanager
def survived():
    began = time.process_time()
    with contextlib.suppress(InputError):
        yield
    assert time.process_time() - began < 5


@pytest.mark.parametrize("kind", ["job", "csv", "parquet", "actions", "map", "PPM", "PNG"])
def test_damaged_files(kind, write, world_file):
    image = io.BytesIO()
    Image.new("L", (4, 3), 254).save(image, "PNG" if kind == "PNG" else "PPM")
    clean, read = {
        "job": (world_file.read_bytes(), load_job),
        "csv": (TABLE, read_table),
        "parquet": (to_parquet(read_table(write("t.csv", TABLE))), read_table),
        "actions": (b"u,v\n0,1.5\n2,3\n", lambda path: read_actions(path, rng.randint(1, 2))),
        "map": (MAP, read_map_file),
    }.get(kind, (image.getvalue(), lambda path: blocked_pixels(map_file)))
    map_file, rng = read_map_file(write("m.yaml", MAP)), random.Random(kind)
    for _ in range(ROUNDS):
        with survived():
            read(write("m", damaged(clean, rng)))


def test_any_value_at_any_key(world_file):
    job, rng = load_job(world_file), random.Random(0)
    sections = job.model_dump(by_alias=True)
    keys = [f"{s}.{key}" for s, keys in sections.items() if s != "name" for key in keys]
    keys += [*sections, "system.parameters.max_speed", "grid.actions.count"]
    build_problem(job)  # compiles, which is no hang
    for _ in range(4 * ROUNDS):
        with survived():
            changed = with_changes(job, {rng.choice(keys): rng.choice(VALUES)})
            bundle(changed)
            build_problem(changed)
