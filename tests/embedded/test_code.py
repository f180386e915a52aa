"""The C that is written: its actions, its manners, and its size, under real compilers."""

import shutil
from functools import cache

import numpy as np
import pytest

from jcc_dist.embedded.laws import law
from jcc_dist.problem.continuous.system import input_ranges
from tests.embedded import pilot as c
from tests.embedded.subjects import MAKERS, subject

# Sizes that are too small for the policy as it is.
SMALLER = {
    "stored network": 9000,
    "stored tube": 7000,
    "buoy": 12_000,
    "errands": 4000,
    "random tube": 11_000,
    "random tube of stated actions": 11_000,
}
EXPORTS = [(name, None) for name in MAKERS if name not in ("stored grid", "stored table")]
EXPORTS += SMALLER.items()
# Between them, these have every function that a template can write.
WIDEST = [
    ("errands", None),
    ("errands", SMALLER["errands"]),
    ("buoy", SMALLER["buoy"]),
    ("random tube of stated actions", None),
    ("random tube", SMALLER["random tube"]),
    ("random network", None),
    ("stored network", SMALLER["stored network"]),
]
MATH = {"floorf", "tanhf", "atan2f"}


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"{' and '.join(missing)} must be installed")


pytestmark = needs("gcc")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @cache
    def export(name, size):
        folder = tmp_path_factory.mktemp("pilot")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(law, "FITTING_EPISODES", 4000)
            result = subject(name).export(folder, size)
        assert ("own policy" in result["notes"][1]) == (size is None)
        return c.Pilot(folder), result

    return export


def recorded(name, episodes, **options):
    policy, problem = subject(name)
    return c.record(problem, policy, episodes, np.random.default_rng(1), **options)


@pytest.mark.parametrize("name", MAKERS)
def test_it_gives_the_python_controllers_actions_across_restarts(exported, name):
    pilot, _ = exported(name, None)
    for tell_failures in (True, False):
        recording = recorded(name, 2000, tell_failures=tell_failures)
        found = c.differences(subject(name).policy, recording, pilot.play(recording.calls(pilot)))
        assert found.unexplained == 0
        assert found.at_edges <= 10


def test_the_comparison_finds_a_wrong_action(exported):
    pilot, _ = exported("stored task", None)
    recording = recorded("stored task", 100)
    calls = recording.calls(pilot)
    calls["draw"] = 0.99
    assert c.differences(subject("stored task").policy, recording, pilot.play(calls)).unexplained


def test_a_round_number_on_an_edge_is_in_the_same_cell_as_in_python(exported):
    pilot, _ = exported("buoy", None)
    policy = subject("buoy").policy
    x = np.round(np.mgrid[0:6:0.3, -1.5:1.5:0.3].reshape(2, -1).T, 1)
    calls = np.zeros(len(x), pilot.call)
    calls["events"] = c.RESET
    calls["x"] = x
    expected, _ = c.control(policy, 0, x, c.Memory.fresh(np.zeros(len(x), int)))
    np.testing.assert_array_equal(pilot.play(calls)["u"], expected.astype(np.float32))


@needs("clang", "g++", "size", "nm")
@pytest.mark.parametrize(("name", "size"), EXPORTS)
def test_it_compiles_cleanly_with_no_state_and_within_its_size(exported, name, size):
    pilot, result = exported(name, size)
    flash, ram, needed = pilot.compile(c.HOST)
    assert flash <= result["bytes"] <= (size or np.inf)
    assert ram == 0
    assert needed <= MATH
    for compiler in (["clang", "-std=c99"], ["g++", "-x", "c++"]):
        c.run([*compiler, *c.STRICT, "-fsyntax-only", "pilot.c"], pilot.folder)


@pytest.mark.parametrize(("name", "size"), WIDEST)
def test_wild_calls_get_a_status_and_read_nothing_outside_a_table(exported, name, size):
    pilot, _ = exported(name, size)
    problem = subject(name).problem
    bounds = None if pilot.is_table else problem.world.bounds
    calls = pilot.wild_calls(20_000, np.random.default_rng(2), bounds)
    answers = pilot.play(calls, ["gcc", *c.SANITIZED])
    status, u, x = answers["status"], answers["u"], calls["x"]
    assert {c.OK, c.BAD_STATE, c.OVER, c.BAD_MEMORY} <= set(status)
    acted = status <= c.OUTSIDE
    if pilot.is_table:
        pairs = set(zip(problem.table.state, problem.table.action, strict=True))
        assert set(zip(x[acted], u[acted], strict=True)) <= pairs
        assert (u[~acted] == -1).all()
    else:
        low, high = input_ranges(problem.system).astype(np.float32)
        assert ((low <= u) & (u <= high)).all()
        assert np.isfinite(x[acted]).all()
        assert (abs(x[status == c.OK]) < 1e6).all()


@needs("arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize(("name", "size"), WIDEST[::2])
def test_a_cortex_m4_gives_the_same_actions(exported, name, size):
    pilot, result = exported(name, size)
    flash, _, needed = pilot.compile(c.CORTEX_M4)
    assert flash <= result["bytes"]
    assert needed <= MATH
    calls = recorded(name, 100).calls(pilot)
    here, there = pilot.play(calls), pilot.play(calls, c.BOARD)
    np.testing.assert_array_equal(there["status"], here["status"])
    # Only a network calls functions whose last bit depends on the library.
    np.testing.assert_allclose(there["u"], here["u"], rtol=0, atol=1e-5 * ("network" in name))
    assert 0 < there["stack"].max() < 2048


@pytest.mark.parametrize("name", ["stored tube", "buoy", "errands"])
def test_a_smaller_law_says_where_it_only_guesses(exported, name):
    pilot, _ = exported(name, SMALLER[name])
    calls = recorded(name, 500).calls(pilot)
    assert (pilot.play(calls)["status"] == c.OK).mean() > 0.95
    first = calls[:1]
    first["x"] = 1 if pilot.is_table else subject(name).problem.world.bounds.mean(axis=1) + 1
    assert pilot.play(first)["status"] == c.OUTSIDE


def test_a_cost_that_the_table_cannot_tell_must_be_told(exported):
    pilot, _ = exported("errands", None)
    recording = recorded("errands", 50)
    calls = recording.calls(pilot)
    calls["paid"] = np.nan
    refused = np.flatnonzero(pilot.play(calls)["status"] == c.BAD_COST)[0]
    # The refused call changes nothing, so it can be made again with the cost.
    again = np.r_[calls[: refused + 1], recording.calls(pilot)[refused : refused + 1]]
    assert pilot.play(again)[-1][["status", "u"]].tolist() == (c.OK, recording.u[refused])


def test_odd_names_become_distinct_identifiers_in_the_tables_order(exported):
    pilot, _ = exported("errands", None)
    states = subject("errands").problem.table.states
    names = {"a b": "A_B", "*/ #error /*": "ERROR", "end\\": "END", "über": "BER", "9": "9"}
    checks = [f"static_assert(PILOT_STATE_{names[s]} == {states.index(s)});" for s in names]
    (pilot.folder / "names.cpp").write_text("\n".join(['#include "pilot.h"', *checks]))
    c.run(["gcc", *c.STRICT, "-fsyntax-only", "names.cpp"], pilot.folder)
    assert '"über"' in pilot.header
    assert "\u202e" not in pilot.header
