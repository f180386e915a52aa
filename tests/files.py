"""Fixtures for tests of the files that users write."""

import textwrap

import pytest

from jcc_dist.errors import InputError

WORLD = """\
[problem]
goal = "reach-avoid"
alpha = 0.6
horizon = 15
start = [0.5, 1.0]

[system]
model = "unicycle"

[world]
bounds = [[0, 10], [0, 10]]
target = [{ box = [[0, 2.2], [7, 10]] }]
unsafe = [{ ball = { center = [8, 2], radius = 0.5 } }]

[grid]
cell = 0.2
actions = { count = [6, 24] }
"""


@pytest.fixture
def write(tmp_path):
    """Write text or bytes below the test's folder, and return the path."""

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(textwrap.dedent(content).encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def world_file(write):
    return write("world.toml", WORLD)


@pytest.fixture
def refusal():
    """The message of the InputError that a call raises."""

    def refusal(function, *arguments, **keywords):
        with pytest.raises(InputError) as caught:
            function(*arguments, **keywords)
        return str(caught.value)

    return refusal
