"""An exported pilot.c in a user's program, and the Python controller's calls to hold it against.

Nothing here uses the export's own way of calling C.
"""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcc_dist.policy.batch import Batch
from jcc_dist.policy.controller import Memory, control

HERE = Path(__file__).parent
RESET, FAIL, RESTART, DAMAGE = 1, 2, 4, 8  # the events of player.c
OK, OUTSIDE, BAD_STATE, OVER, BAD_MEMORY, BAD_COST = range(6)

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
HOST = ["gcc", "-std=c99", "-O2"]
SANITIZED = ["-std=c99", "-O1", "-fsanitize=address,undefined,float-cast-overflow"]
SANITIZED += ["-fno-sanitize-recover=all"]
CORTEX_M4 = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
BOARD = [*CORTEX_M4, "-DON_BOARD", "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
QEMU = ["qemu-system-arm", "-machine", "mps2-an386", "-nodefaults", "-display", "none"]
QEMU += ["-semihosting", "-icount", "shift=10", "-kernel"]
TOLERANCE = 1e-4  # of the largest input: what counts as rounding in single precision
NUDGE = 1e-6  # of the largest state: a state this near to an edge counts as on it


def run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Pilot:
    """The files pilot.c and pilot.h in a folder."""

    def __init__(self, folder):
        self.folder = folder
        self.header = (folder / "pilot.h").read_text("utf-8")
        sizes = dict(re.findall(r"#define PILOT_(\w+) (\d+)", self.header))
        self.states, self.inputs, self.horizon = map(int, sizes.values())
        self.is_table = "PILOT_NO_ACTION" in self.header
        x = ("x", "i4") if self.is_table else ("x", "f4", (self.states,))
        u = ("u", "i4") if self.is_table else ("u", "f4", (self.inputs,))
        events = [("events", "i4"), ("draw", "f4"), ("paid", "f4")]
        self.call = np.dtype([*events, ("damaged_word", "u4"), ("damage", "i4"), x])
        self.answer = np.dtype([("status", "i4"), ("instructions", "u4"), ("stack", "u4"), u])
        self._built = {}

    def compile(self, compiler):
        """The bytes of flash and of RAM in its object file, and the symbols that it needs."""
        run([*compiler, *STRICT, "-c", "pilot.c", "-o", "pilot.o"], self.folder)
        text, data, bss = map(int, run(["size", "pilot.o"], self.folder).split()[6:9])
        return text, data + bss, set(run(["nm", "-uj", "pilot.o"], self.folder).split())

    def _player(self, compiler):
        if tuple(compiler) not in self._built:
            program = self._built[tuple(compiler)] = self.folder / f"player{len(self._built)}"
            flags = ["-DTAKES_PAID"] if "pilot_paid(" in self.header else []
            sources = [HERE / "player.c", "pilot.c"]
            run([*compiler, *flags, "-I.", *sources, "-lm", "-o", program], self.folder)
        return self._built[tuple(compiler)]

    def play(self, calls, compiler=HOST):
        """The answers to these calls. With the compiler BOARD, they come from under QEMU."""
        calls.tofile(self.folder / "calls.bin")
        run([*(QEMU if compiler is BOARD else []), self._player(compiler)], self.folder)
        return np.fromfile(self.folder / "answers.bin", self.answer)

    def seconds(self, calls, repeats):
        """The CPU time of one of these calls."""
        calls.tofile(self.folder / "calls.bin")
        return float(run([self._player(HOST), str(repeats)], self.folder))

    def wild_calls(self, count, rng, bounds=None):
        """States of every kind, with damage to the struct now and then, and no end to episodes."""
        calls = np.zeros(count, self.call)
        for event, chance in {RESET: 0.7 / self.horizon, FAIL: 0.02, DAMAGE: 0.05}.items():
            calls["events"] |= event * (rng.random(count) < chance)
        calls["events"][0] = RESET
        floats = [np.nan, np.inf, -np.inf, 3e38, -3e38, 1e30, -1e19, 3e9, 1e-45, -0.0, 1.0]
        integers = [-(2**31), 2**31 - 1, 2**30, 65536, -2, -1, 0, 1, 2, 3, self.states]

        def mixed(usual, odd):
            return np.where(rng.random(usual.shape) < 0.15, rng.choice(odd, usual.shape), usual)

        calls["draw"] = mixed(rng.random(count), floats)
        calls["paid"] = mixed(rng.integers(0, 6, count), floats)
        calls["damaged_word"] = rng.integers(0, 100, count)
        calls["damage"] = mixed(rng.choice(integers, count), rng.integers(-(2**31), 2**31, 100))
        if self.is_table:
            calls["x"] = mixed(rng.integers(0, self.states, count), integers)
        else:
            calls["x"] = mixed(rng.uniform(*bounds.T, (count, self.states)), floats)
        return calls


class Recording(NamedTuple):
    """The calls of the Python controller, episode by episode. Each array has an entry for each."""

    episode: np.ndarray
    step: np.ndarray
    draw: np.ndarray
    paid: np.ndarray
    x: np.ndarray
    u: np.ndarray
    memory: Memory  # before the call

    def calls(self, pilot):
        """The same calls for C, with a restart before every third."""
        calls = np.zeros(len(self.step), pilot.call)
        restarts = np.arange(len(calls)) % 3 == 0
        calls["events"] = RESET * (self.step == 0) + FAIL * self.memory.failed + RESTART * restarts
        calls["draw"] = self.draw
        calls["paid"] = self.paid
        calls["x"] = self.x
        return calls


def record(problem, policy, episodes, rng, tell_failures=True):
    """Episodes of the system under the Python controller."""
    draw = rng.random(episodes, np.float32)
    memory = Memory.fresh(np.searchsorted(np.cumsum(policy.weights)[:-1], draw, side="right"))
    batch = Batch(problem, problem.starts(episodes, rng))
    paid = np.full(episodes, np.nan)
    steps = []
    for k in range(problem.spec.horizon):
        rows = np.flatnonzero(~batch.done)
        if not len(rows):
            break
        x = batch.states(rows)
        told = batch.failed[rows] & tell_failures
        before = Memory._make(each[rows] for each in memory)
        u, after = control(policy, k, x, before._replace(failed=before.failed | told))
        noted = before._replace(failed=told)
        steps.append((rows, np.full(len(rows), k), draw[rows], paid[rows], x, u, *noted))
        paid[rows] = batch.step(rows, u, k, rng)
        after = after._replace(spent=after.spent + policy.surcharge(x, u, paid[rows]))
        for whole, own in zip(memory, after, strict=True):
            whole[rows] = own
    columns = [np.concatenate(column) for column in zip(*steps, strict=True)]
    order = np.lexsort((columns[1], columns[0]))
    columns = [column[order] for column in columns]
    return Recording(*columns[:6], Memory(*columns[6:]))


class Differences(NamedTuple):
    """How the C controller's answers differ from Python's. An episode counts until they part."""

    at_edges: int  # episodes that part at a state which is next to one with C's action
    unexplained: int  # episodes that part elsewhere
    rounding: float  # the largest other difference, as a share of the largest input


def differences(policy, recording, answers):
    size = max(abs(recording.u).max(), 1e-300)
    gaps = abs(answers["u"] - recording.u).reshape(len(answers), -1).max(axis=1) / size
    differs = ~(gaps <= TOLERANCE) | (answers["status"] > OUTSIDE)
    parted, first = np.unique(recording.episode[differs], return_index=True)
    partings = np.flatnonzero(differs)[first]
    at_edges = sum(_is_at_edge(policy, recording, i, answers["u"][i], size) for i in partings[:200])
    rounding = gaps[~np.isin(recording.episode, parted)].max(initial=0)
    return Differences(at_edges, len(parted) - at_edges, float(rounding))


def _is_at_edge(policy, recording, call, u, size):
    """Whether Python gives u too, if the episode's states are nudged by a few roundings."""
    if recording.x.ndim == 1:
        return False
    tries = 200
    rng = np.random.default_rng(0)
    nudge = NUDGE * abs(recording.x).max()
    memory = Memory.fresh(np.full(tries, recording.memory.member[call]))
    for i in range(call - recording.step[call], call + 1):
        x = recording.x[i] + rng.uniform(-nudge, nudge, (tries, recording.x.shape[1]))
        memory = memory._replace(failed=memory.failed | recording.memory.failed[i])
        inputs, memory = control(policy, int(recording.step[i]), x, memory)
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    return bool(((low - TOLERANCE * size <= u) & (u <= high + TOLERANCE * size)).all())
