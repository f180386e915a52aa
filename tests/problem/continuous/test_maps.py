import io

import numpy as np
import pytest
from PIL import Image

from jcc_dist.job.job import Job
from jcc_dist.job.load import load_job
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.maps import blocked_pixels, read_map_file, widened
from jcc_dist.problem.specification import UNSAFE
from jcc_dist.runs.bundle import bundle

KEYS = {"image": "m.img", "resolution": "5e-1", "origin": "[-1, 2, 0.0]", "negate": 0}
KEYS |= {"occupied_thresh": 0.65, "free_thresh": 0.196}
GREY = np.uint8([[0, 254, 254], [254, 254, 205]])  # a wall top left, unknown bottom right
BLOCKED = [[False, True], [False, False], [True, False]]


def encoded(pixels, kind="PNG", mode=None):
    image, file = Image.fromarray(pixels), io.BytesIO()
    (image.convert(mode, palette=Image.Palette.ADAPTIVE) if mode else image).save(file, kind)
    return file.getvalue()


@pytest.fixture
def save(write):
    def save(image=None, /, **changes):
        write("m.img", image or encoded(GREY, "PPM"))
        lines = [f"{key}: {value}\n" for key, value in (KEYS | changes).items() if value != ""]
        return write("m.yaml", "".join(lines))

    return save


def blocked(path):
    return blocked_pixels(read_map_file(path)).tolist()


def mapped_job(path, start=(0, 0), system=None, **keys):
    problem = {"goal": "stay-safe", "alpha": 0.5, "horizon": 1, "start": start}
    system = system or {"model": "unicycle"}
    return Job(problem=problem, system=system, world={"map": path, **keys})


def world(*arguments, **keys):
    return build_problem(mapped_job(*arguments, **keys)).world


IMAGES = {
    "pgm": encoded(GREY, "PPM"),
    "ascii": b"P2\n# by hand\n3 2\n255\n0 254 254\n254 254 205\n",
    "four bits": b"P2 3 2 15 0 15 15 15 15 11\n",
    "16-bit pgm": b"P5 3 2 65535 " + (GREY.astype(int) * 257).astype(">u2").tobytes(),
    "png": encoded(GREY),
    "16-bit png": encoded(GREY.astype(np.uint16) * 257),
    "colour": encoded(GREY, mode="RGB"),
    "palette": encoded(GREY, mode="P"),
}


@pytest.mark.parametrize("kind", IMAGES)
def test_every_kind_of_image_gives_the_same_map(save, kind):
    assert blocked(save(IMAGES[kind])) == BLOCKED


def test_negate_and_thresholds(save, caplog):
    assert blocked(save(encoded(255 - GREY), negate="true")) == BLOCKED
    assert blocked(save(free_thresh=0.25))[2] == [False, False]
    assert "usually means unknown" in caplog.text


@pytest.mark.parametrize(
    ("mode", "pixel", "free"),
    [
        ("trinary", [255, 110, 255], True),  # the plain mean, where luminance would be dark
        ("trinary", [205, 205, 205, 255], False),  # free only if alpha is averaged in
        ("trinary", [254, 254, 254, 255], True),
        ("trinary", [255, 255, 255, 254], False),  # unknown to newer map servers
        ("trinary", [255, 255, 255, 0], False),
        ("scale", [255, 255, 255, 255], True),
        ("scale", [255, 255, 255, 254], False),
        ("Scale", [200, 200, 200, 255], False),
        ("raw", [0, 0, 0], True),
        ("raw", [1, 1, 1], False),
        ("raw", [255, 255, 255], False),
    ],
)
def test_modes(save, mode, pixel, free):
    assert blocked(save(encoded(np.uint8([[pixel]])), mode=mode)) == [[not free]]


def test_the_map_gives_the_bounds_and_lies_the_right_way_up(save):
    mapped = world(save())
    assert mapped.bounds.tolist() == [[-1, 0.5], [2, 3]]
    corners = np.array([[-0.9, 2.9], [0.4, 2.9], [-0.9, 2.1], [0.4, 2.1]])
    assert (mapped.event_at(corners) == UNSAFE).tolist() == [True, False, False, True]


def test_bounds_may_crop_exceed_and_add_axes(save, refusal):
    parameters = {"A": np.eye(3), "B": [1, 0, 0], "covariance": 0.1, "inputs": [[0, 1]]}
    system = {"model": "linear", "parameters": parameters}
    mapped = world(save(), [0, 0, 0], system, bounds=[[-0.5, 4], [0, 4], [0, 1]])
    points = np.array([[-0.2, 2.9, 0], [-0.2, 3.1, 0], [3, 2.9, 0], [-0.9, 2.1, 0], [0.4, 2.1, 0]])
    assert (mapped.event_at(points) == UNSAFE).tolist() == [False, True, True, True, True]
    assert "outside the map" in refusal(world, save(), bounds=[[5, 6], [5, 6]])


@pytest.mark.parametrize("radius", [0.01, 1, 1.5, 2.9])
def test_widening_blocks_exactly_the_pixels_that_come_too_near(radius):
    walls = np.random.default_rng(0).random((20, 24)) < 0.01
    obstacles = np.argwhere(np.pad(walls, 1, constant_values=True)) - 1
    gaps = np.maximum(abs(np.argwhere(walls | True)[:, None] - obstacles) - 1, 0)
    expected = np.linalg.norm(gaps, axis=2).min(axis=1) < radius
    assert np.array_equal(widened(walls, radius).ravel(), expected) and not expected.all()


def test_the_radius_is_in_the_maps_units(save):
    open_floor = save(encoded(np.full((9, 9), 255, np.uint8)))
    assert (~world(open_floor, robot_radius=1.0).raster.blocked).sum() == 5 * 5


def test_a_map_file_saved_on_windows(save, write):
    text = save(image="pictures\\m.img").read_text().replace("\n", "\r\n").replace(" 5e", "\xa05e")
    write("pictures/m.img", IMAGES["png"])
    assert blocked(write("m.yaml", text.encode("utf-16"))) == BLOCKED


@pytest.mark.parametrize("stale", ["/home/robot/maps/m.img", "C:\\maps\\m.img", "../old/m.img"])
def test_an_image_that_moved_with_its_map_is_found(save, caplog, stale):
    assert blocked(save(image=stale)) == BLOCKED and "which is not there" in caplog.text


@pytest.mark.parametrize("yaw", ["-nan", ".NaN", "1.2e-07", "6.2831853"])
def test_a_yaw_that_means_none(save, caplog, yaw):
    mapped = world(save(origin=f"[-1, 2, {yaw}]"))
    assert mapped.bounds.tolist() == [[-1, 0.5], [2, 3]]
    assert mapped.raster.blocked.tolist() == BLOCKED
    assert ("taken as 0" in caplog.text) == ("nan" in yaw.lower())


@pytest.mark.parametrize("yaw", [1.5707963, 3.1415927, -1.5707963, 0.3, -2.2, 1.57])
def test_a_turned_map_is_the_same_map_turned(save, tmp_path, yaw):
    rng = np.random.default_rng(0)
    image = encoded(np.uint8(254 * (rng.random((14, 20)) > 0.1)))
    plain = world(save(image, origin="[0, 0, 0]"))
    job = mapped_job(save(image, origin=f"[-1, 2, {yaw}]"))
    for name, content in bundle(job).items():  # as a stored run has it
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    turned = build_problem(load_job(tmp_path / "job.toml")).world

    def turn(x):
        return x @ [[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]] + [-1, 2]

    p = rng.uniform(-1, 11, (3000, 2))
    assert np.array_equal(turned.event_at(turn(p)), plain.event_at(p))
    p = p[plain.event_at(p) != UNSAFE]
    q = p + rng.normal(0, 1, p.shape)
    (end, events), (turned_end, turned_events) = plain.travel(p, q), turned.travel(turn(p), turn(q))
    assert np.array_equal(events, turned_events) and 0.2 < (events == UNSAFE).mean() < 0.8
    assert np.allclose(turn(end), turned_end, atol=1e-4)


@pytest.mark.parametrize(
    ("image", "changes", "message"),
    [
        (None, {"origin": "[nan, 0, 0]"}, "origin must be a number"),
        (None, {"origin": "[0,5, 0,5, 0]"}, "origin must be [x, y, yaw]"),
        (None, {"origin": "[" * 5000}, "nested too deeply"),
        (None, {"origin": "[0, 0"}, "is not valid YAML"),
        (None, {"resolution": "0,05"}, "with a decimal point"),
        (None, {"resolution": 0}, "above 0"),
        (None, {"resolution": "", "resolutoin": 1}, 'Is "resolutoin" a misspelling?'),
        (None, {"Negate": 1}, "line 7 gives negate again"),
        (None, {"negate": 2}, "negate must be 0 or 1"),
        (None, {"mode": "trinery"}, 'Did you mean "trinary"?'),
        (None, {"free_thresh": 0.9}, "free_thresh the lower"),
        (None, {"image": "n.img"}, "Did you mean m.img?"),
        (b"P5 3 2 255 ab", {}, "not a whole PGM or PNG image"),
        (b"P5 9000 9000 255 ", {}, "more than 64,000,000 pixels"),
        (b"P5 90000 90000 255 ", {}, "more than 64,000,000 pixels"),
    ],
)
def test_a_faulty_map(save, refusal, image, changes, message):
    assert message in refusal(blocked, save(image, **changes))
