import itertools
import random
import re

import numpy as np
import pytest

from jcc_dist.abstraction.statuses import Statuses
from jcc_dist.errors import InputError
from jcc_dist.job.formula import parse_task
from jcc_dist.problem.automaton import check_can_be_met, make_automaton
from jcc_dist.problem.monitor import BEGIN, LOST, WON
from jcc_dist.problem.task import Task
from tests.formulas import EVERY, continuations, holds, random_formula, written

NAMES = ["a", "b", "c"]
MANY = [f"r{i}" for i in range(30)]


def automaton_of(text, horizon=100, names=NAMES, letters=None):
    letters = np.arange(2 ** len(names)) if letters is None else np.array(letters)
    return make_automaton(parse_task(text, names), names, letters, horizon)


def apart(names):
    return [0, *(1 << i for i in range(len(names)))]


def letter_of(inside):
    return sum(1 << NAMES.index(name) for name in inside)


def by_states(automaton, trace):
    """The outcome, and the step at which the episode ends."""
    state = BEGIN
    for k, inside in enumerate(trace):
        if (state := automaton.table[state, letter_of(inside)]) < 0:
            return state == WON, k
    return automaton.accepting[state], k


def leads_of(automaton):
    """For each step, the finite model's table of the status that each letter leads to."""
    task = Task(automaton, labels={})
    statuses = Statuses(task, automaton.horizon, keeps_failed=False, keeps_arrived=False)
    return [statuses.leads(k) for k in range(automaton.horizon + 1)]


def by_statuses(automaton, leads, trace):
    status = 0
    for k, inside in enumerate(trace):
        if (status := leads[k][status, letter_of(inside)]) < 0:
            return status == WON, k
    return automaton.accepting[automaton.occupants(k)[status]], k


def test_it_agrees_with_the_meaning_of_random_formulas(count=500):
    rng = random.Random(0)
    outcomes = []
    for _ in range(count):
        formula = random_formula(rng, NAMES, rng.randrange(1, 5), EVERY)
        horizon = rng.randrange(1, 9)
        automaton = automaton_of(written(formula), horizon)
        leads = leads_of(automaton)
        for _ in range(25):
            density = rng.random()
            trace = [{n for n in NAMES if rng.random() < density} for _ in range(horizon + 1)]
            outcomes.append(holds(formula, trace))
            assert by_states(automaton, trace)[0] == outcomes[-1], (written(formula), trace)
            assert by_statuses(automaton, leads, trace) == by_states(automaton, trace)
            assert automaton.can_be_met() or not outcomes[-1]
    assert 0.3 < np.mean(outcomes) < 0.7


def test_it_is_minimal_and_settles_at_once():
    """Two beginnings share a state just if no ending tells them apart."""
    rng, endings, tried = random.Random(1), continuations(NAMES[:2], 3), 0
    while tried < 25:
        formula = random_formula(rng, NAMES[:2], 3, EVERY)
        automaton = automaton_of(written(formula), names=NAMES[:2])
        if not 2 < automaton.size <= 5:  # so that these endings are long enough
            continue
        tried, futures = tried + 1, {}
        for beginning in continuations(NAMES[:2], 2)[1:]:
            state = BEGIN
            for k, inside in enumerate(beginning):
                state = automaton.table[state, letter_of(inside)] if state >= 0 or not k else state
            future = tuple(holds(formula, beginning + ending) for ending in endings)
            assert futures.setdefault(future, state) == state
            assert (state == WON, state == LOST) == (all(future), not any(future))
        assert len(set(futures.values())) == len(futures)


@pytest.mark.parametrize(
    ("text", "states", "statuses"),
    [
        ("F (a & (!b U c))", 3, 2),
        ("F a & F b & F c", 8, 7),
        ("F a | F (a & F b)", 2, 1),
        ("G (a -> F[0,40] b)", 42, 41),
        ("F (a & F[0,40] b)", 42, 41),
        ("F[20,60] a", 62, 1),
        ("F[0,50] a & F b", 103, 3),
        ("F[0,1000000000] a", 2, 1),
        ("a", 2, 1),
    ],
)
def test_sizes(text, states, statuses):
    automaton = automaton_of(text)
    assert (automaton.size, automaton.statuses) == (states, statuses)


def test_the_steps_before_a_deadline_are_alike():
    automaton = automaton_of("F[0,50] a & F b")
    assert len({table.tobytes() for table in leads_of(automaton)[1:]}) == 2


@pytest.mark.parametrize(
    ("text", "horizon", "states", "statuses"),
    [
        (" U ".join(MANY), 100, 29 + 2, 29),
        (" & ".join(f"(F r{i} | F r{i + 10})" for i in range(8)), 100, 2**8, 2**8 - 1),
        (" & ".join(f"F {name}" for name in MANY[:12]), 100, 2**12, 2**12 - 1),
        ("F[0,5000] r0 & G !r1", 9000, 5000 + 2, 2),
        (" & ".join(f"F G[0,5] r{i}" for i in range(6)), 100, 1024, 1023),
        (" <-> ".join(MANY), 100, 2, 1),
    ],
    ids=["chain", "either target", "any order", "far deadline", "dwelling", "parity"],
)
def test_a_large_task_over_disjoint_regions_is_accepted(text, horizon, states, statuses):
    automaton = automaton_of(text, horizon, MANY, apart(MANY))
    assert (automaton.size, automaton.statuses) == (states, statuses)


def test_an_episode_ends_only_where_the_formula_alone_settles_it():
    """That regions cannot overlap settles nothing: stored policies and costs rest on this."""
    automaton = automaton_of("F (a & b) | c", letters=apart(NAMES))
    assert automaton.table.tolist() == [[0, 0, 0, 0], [0, 0, 0, WON]]
    contradiction = automaton_of("F (a & X b) & G !b | c", letters=apart(NAMES))
    assert contradiction.table[BEGIN].tolist() == [LOST, LOST, LOST, WON]


def test_too_many_copies_of_the_model_are_refused():
    automaton = automaton_of(" & ".join(f"F r{i}" for i in range(13)), 20, MANY, apart(MANY))
    with pytest.raises(InputError, match="4,096 states of its automaton can occur at one step"):
        automaton.can_be_met()


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        *[(f"a {word} b", ("&", "a", "b")) for word in ("&&", "and", "∧")],
        *[(f"a {word} b", ("|", "a", "b")) for word in ("||", "OR", "\u2228")],
        *[(f"a {word} b", ("->", "a", "b")) for word in ("=>", "implies", "→", "⇒")],
        *[(f"a {word} b", ("<->", "a", "b")) for word in ("<=>", "iff", "↔", "⇔")],
        *[(f"a {word} b", ("U", "a", "b")) for word in ("until", "u")],
        *[(f"a {word} b", ("R", "a", "b")) for word in ("release", "r")],
        *[(f"{word} a", ("!", "a")) for word in ("~", "not", "¬")],
        *[(f"{word} a", ("F", "a")) for word in ("<>", "eventually", "f", "◇")],
        *[(f"{word} a", ("G", "a")) for word in ("[]", "always", "g", "□")],
        *[(f"{word} a", ("X", "a")) for word in ("next", "x", "○")],
        ("a w b", ("W", "a", "b")),
        ("wx a", ("WX", "a")),
        ("a U Last", ("U", "a", "last")),
        ("True U a | FALSE", ("F", "a")),
        ("GFa", ("G", ("F", "a"))),
        ("FWXa", ("F", ("WX", "a"))),
        ("XaUb", ("U", ("X", "a"), "b")),
        ("F<=5 a", ("F[]", "a", 0, 5)),
        ("a U<=5 b", ("U[]", "a", "b", 0, 5)),
    ],
)
def test_the_rewrite_that_an_error_advises_means_the_same(text, meaning):
    automaton = automaton_of(as_advised(text, NAMES), horizon=7)
    rng = random.Random(0)
    for _ in range(150):
        density = rng.random()
        trace = [{n for n in NAMES if rng.random() < density} for _ in range(rng.randrange(1, 9))]
        assert by_states(automaton, trace)[0] == holds(meaning, trace), trace


def as_advised(text, names):
    """The text once every error's advice has been followed to the letter."""
    try:
        parse_task(text, names)
    except InputError as error:
        reason, _, marks = str(error).split("\n")
        if rewrite := re.search(r"For (\S+), write (\S+)\.", reason):
            return as_advised(text.replace(*rewrite.groups()), names)
        advice = re.search(r"Write (\S+) for it|each operator: (.*)\.", reason)
        start = marks.index("^") - 2
        return as_advised(text[:start] + (advice[1] or advice[2]) + text[len(marks) - 2 :], names)
    return text


def test_advice_keeps_an_operator_that_runs_into_a_name_with_its_letter():
    assert as_advised("FGate", ["Gate"]) == "F Gate"


def test_the_advice_for_a_weak_next_whose_name_is_taken_means_the_same():
    with pytest.raises(InputError, match="in WX p, write !X !p"):
        parse_task("WX a", ["a", "WX"])
    automaton = automaton_of("!X !a")
    for trace in continuations(["a"], 3)[1:]:
        assert by_states(automaton, trace)[0] == holds(("WX", "a"), trace)


def test_a_long_tour_in_order_is_small():
    text = "".join(f"F ({name} & " for name in MANY) + "true" + ")" * len(MANY)
    automaton = automaton_of(text, names=MANY, letters=apart(MANY))
    assert automaton.size == 31
    assert automaton.names[:3] == ["0: begun", "1: after r0", "2: after r0, r1"]


@pytest.mark.parametrize(
    "text",
    [
        " & ".join(f"F {name}" for name in MANY),
        "G (r0 -> F[40,40] r1)",
        " & ".join(f"(F {a} | G {b})" for a, b in itertools.pairwise(MANY)),
    ],
    ids=["any order", "delay", "clauses"],
)
def test_a_huge_automaton_is_refused(text):
    with pytest.raises(InputError, match="too large: its automaton has over 50,000 states"):
        automaton_of(text, names=MANY, letters=apart(MANY))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("F a & G !a", "contradicts itself"),
        ("F (a & b)", "overlap"),
        ("G X a", "contradicts itself"),
        ("F[4,9] a", "horizon of 3 steps"),
        ("F (a & F (b & F (c & F (a & F b))))", "horizon of 3 steps"),
    ],
)
def test_a_task_that_can_never_be_met_says_why(text, words):
    automaton = automaton_of(text, 3, letters=apart(NAMES))
    with pytest.raises(InputError, match=f"can never be met.*{words}"):
        check_can_be_met(automaton, parse_task(text, NAMES))
