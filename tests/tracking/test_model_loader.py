"""The model's `predict`, against the controller that it wraps."""

import pandas as pd
import pytest

import jcc_dist as jcc
from jcc_dist.tracking.model_loader import StatelessController
from tests.support import ROOT


class Echo:
    """A controller that remembers what it was told."""

    def reset(self):
        self.told = None

    def act(self, x, failed, paid):
        self.told = [failed, paid]
        return x

    def save(self):
        return self.told


def test_failed_and_paid_reach_the_controller_and_may_be_empty():
    rows = pd.DataFrame([{"state": "a", "failed": True}, {"state": "b", "paid": 2}], index=[7, 3])
    answer = StatelessController(Echo()).predict(rows)
    assert answer.to_dict("index") == {
        7: {"input": "a", "saved": "[true, null]"},
        3: {"input": "b", "saved": "[false, 2.0]"},
    }


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"state": [1.0]}, "row 0: the state must be 2 finite numbers"),
        ({"state": [1, 1], "saved": "{}"}, "row 0: restore"),
        ({"state": [1, 1], "seed": -1}, "row 0: seed must be"),
        ({"state": [1, 1], "failed": "false"}, "row 0: failed must be true or false"),
    ],
)
def test_a_bad_row_is_named(row, message):
    model = StatelessController(jcc.load_run(ROOT / "tests/format-1/grid").controller())
    with pytest.raises(ValueError, match=message):
        model.predict(pd.DataFrame([row]))
