"""The Python controller takes up an episode after a restart. test_code.py has the same for C."""

import json

import numpy as np
import pytest

from jcc_dist.policy.controller import Controller
from tests.embedded.pilot import record
from tests.embedded.subjects import subject


@pytest.mark.parametrize("name", ["errands", "stored task", "stored network", "stored tube"])
def test_a_new_controller_at_every_step_acts_like_one_that_stays(name):
    policy, problem = subject(name)
    recording = record(problem, policy, 30, np.random.default_rng(0))
    staying = Controller(policy, seed=0)
    for i, (step, x, paid) in enumerate(
        zip(recording.step, recording.x, recording.paid, strict=True)
    ):
        if step == 0:
            staying.reset()
            saved = json.dumps(staying.save())
        state = policy.arrays["states"][x] if x.ndim == 0 else x
        restarted = Controller(policy, seed=i)
        restarted.restore(json.loads(saved))
        np.testing.assert_equal(restarted.act(state, paid=paid), staying.act(state, paid=paid))
        saved = json.dumps(restarted.save())
        assert restarted.save() == staying.save()


@pytest.mark.parametrize(
    "change",
    [
        {"step": -1},
        {"member": 2},
        {"spent": -1.0},
        {"spent": "0"},
        {"progress": 99},
        {"last": [0, 0]},
    ],
)
def test_what_save_cannot_have_given_is_refused(change):
    controller = Controller(subject("stored task").policy, seed=0)
    controller.act([1.0, 1.0])
    saved = controller.save()
    with pytest.raises(ValueError, match=f"its {next(iter(change))} is"):
        controller.restore(saved | change)
    with pytest.raises(ValueError, match="not a dict with the keys step, member"):
        controller.restore(change)
    assert controller.save() == saved
