"""Tables in PRISM's .tra files.

          first line                   each further line
    MDP   states choices transitions   state choice next_state probability [label]
    DTMC  states transitions           state next_state probability [label]

Storm's .tra files are the same, but for a first line of `mdp` or `dtmc`.
"""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from jcc_dist.errors import InputError
from jcc_dist.messages import shown
from jcc_dist.problem.tables.explicit import (
    Choice,
    ExplicitModel,
    check_count,
    check_model_type,
    content_lines,
    whole_number,
)
from jcc_dist.problem.tables.transitions import TransitionRows
from jcc_dist.result_warnings import warn

_FIRST_LINE = re.compile(r"\d+(\s+\d+){1,2}|mdp|dtmc|ctmc|ma", re.IGNORECASE)
_TYPE_COMMENT = re.compile(r"(?m)^#\s*Transitions \((\w+)\)")

log = logging.getLogger(__name__)


class _Header(NamedTuple):
    has_choices: bool
    states: int | None = None
    choices: int | None = None
    transitions: int | None = None


def is_tra(text: str) -> bool:
    _, line = next(content_lines(text, "#"), (1, ""))
    return bool(_FIRST_LINE.fullmatch(line))


def warn_of_reward_files(path: Path) -> None:
    """Warn of PRISM's files of rewards beside this one. A user may expect them to be read."""
    for suffix in (".srew", ".trew", ".rews", ".rewt"):
        if (rewards := path.with_suffix(suffix)).exists():
            warn(
                log,
                "%s is not read, so every cost is 0. For costs, use a .drn or CSV file.",
                rewards,
            )


def read_tra(text: str) -> TransitionRows:
    """The transitions of an MDP or DTMC, all at a cost of 0."""
    if comment := _TYPE_COMMENT.search(text, endpos=1000):
        check_model_type(comment[1])
    lines = content_lines(text, "#")
    header = _read_header(*next(lines, (1, "")))
    model = ExplicitModel()
    positions: dict[tuple[int, int], int] = {}
    for row, line in lines:
        choice, next_state, probability = _read_transition(row, line, header.has_choices)
        position = positions.setdefault((choice.state, choice.number), len(positions))
        if position == len(model.choices):
            model.choices.append(choice)
        elif (earlier := model.choices[position].label) != choice.label:
            raise InputError(
                f"row {row} gives choice {choice.number} of state {choice.state} the label "
                f"{shown(choice.label)}, and an earlier row {shown(earlier)}. Make them the same."
            )
        model.add_transition(row, position, next_state, probability)

    check_count("transition", header.transitions, len(model.choice))
    check_count("choice", header.choices, len(model.choices))
    if header.states is not None:
        model.check_states_below(header.states)
    return model.transitions()


def _read_header(row: int, line: str) -> _Header:
    if not line:
        raise InputError("the file is empty. Export the model again.")
    if not _FIRST_LINE.fullmatch(line):
        raise InputError(
            f"row {row} is {shown(line)}, but a .tra file begins with its numbers of states, "
            "choices and transitions, or for a DTMC of states and transitions. Only an MDP or a "
            "DTMC can be read."
        )
    if line.isalpha():
        check_model_type(line)
        return _Header(has_choices=line.lower() == "mdp")
    counts = [whole_number(row, word, "a count") for word in line.split()]
    if len(counts) == 2:
        return _Header(has_choices=False, states=counts[0], transitions=counts[1])
    return _Header(has_choices=True, states=counts[0], choices=counts[1], transitions=counts[2])


def _read_transition(row: int, line: str, has_choices: bool) -> tuple[Choice, int, str]:
    """A line's choice, next state and probability."""
    words = line.split()
    if not has_choices:
        words.insert(1, "0")
    label = words[4] if len(words) == 5 else ""
    # No label is a number. One in that place is a cost, or shows that the columns are others.
    if len(words) not in (4, 5) or ":" in line or re.match(r"[-+.\d]", label):
        form = f"state {'choice ' * has_choices}next_state probability"
        raise InputError(
            f'row {row} is {shown(line)}, but should be "{form}", with at most an action\'s label '
            "after it. Export the model in PRISM's plain form, with one transition to a line."
        )
    choice = Choice(
        state=whole_number(row, words[0], "the state"),
        number=whole_number(row, words[1], "the choice"),
        label=label if has_choices else "",  # a chain's labels leave nothing to choose
    )
    return choice, whole_number(row, words[2], "the next state"), words[3]
