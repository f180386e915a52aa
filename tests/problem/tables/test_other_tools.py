"""Tables as pandas, Gymnasium and pymdptoolbox produce them."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jcc_dist as jcc
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.action_lists import read_actions
from jcc_dist.problem.tables.files import read_table
from tests.oracles import linear_program
from tests.support import CASES, changed, solved

HEADER = "state,action,next_state,probability,cost"


def case(name, **changes):
    job = jcc.load_job(CASES / "inputs" / f"{name}.toml")
    return changed(job, **{"simulation__episodes": 100} | changes)


@pytest.mark.parametrize(
    ("name", "right"), [("numbered", 0.75), ("below-zero", 0.9), ("fractions", 2 / 3)]
)
def test_known_probabilities(name, right):
    assert solved(case(name)).value == pytest.approx(right, abs=1e-12)


@pytest.mark.parametrize("floats", [["next_state"], ["state"], ["state", "next_state"]])
@pytest.mark.parametrize("form", ["csv", "german", "parquet"])
def test_a_column_of_floats_names_the_same_states(tmp_path, floats, form):
    frame = pd.DataFrame(
        [[0, "go", 1, 0.75, 1], [0, "go", 2, 0.25, 1], [2, "go", 1, 0.5, 1], [2, "go", 3, 0.5, 1]],
        columns=HEADER.split(","),
    ).astype(dict.fromkeys(floats, float) | {"action": "category"})
    path = tmp_path / "table"
    if form == "parquet":
        frame.set_index(["state", "action"]).to_parquet(path)
    else:
        frame.to_csv(path, **({"sep": ";", "decimal": ","} if form == "german" else {}))
    changes = {"system__table": path, "problem__horizon": 2, "world__unsafe": [3.0]}
    found = solved(case("numbered", system__terminal_cost={1: 2}, **changes))
    assert found.value == 0.875 and len(found.policy.arrays["states"]) == 4
    for state in (2, 2.0, np.int64(2), np.float32(2)):
        found.controller.reset()
        assert found.controller.act(state) == "go"


@pytest.mark.parametrize(
    "rows",
    [
        "0,go,1,0.5,1\n0,go,1.0,0.5,1",
        "1,go,1.0,0.5,1\n1,go,end,0.5,1",
        "0,1,0,1,1\n0,1.0,0,1,2",
        "1.0,go,0.5,1,1\n1.00,go,0.5,1,1",
    ],
)
def test_spellings_that_no_type_explains_are_refused(write, refusal, rows):
    assert "may be one name or two" in refusal(read_table, write("t.csv", f"{HEADER}\n{rows}"))


def test_names_that_only_look_like_numbers_stay_apart(write):
    rows = "1.1,go,1.10,1,1\n007,go,7,1,1\n1e3,go,1000,1,1"
    assert len(read_table(write("t.csv", f"{HEADER}\n{rows}")).states) == 6


def test_an_open_quote_names_its_row(refusal):
    assert "row 3 opens a quotation mark" in refusal(build_problem, case("stray-quote"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'{HEADER},n\na,x,b,1,1,"3 in\na,y,b,1,1,5"\na,z,b,1,1,\n', "row 2 opens"),
        (f'{HEADER},"n\na,x,b,1,1,5"\na,z,b,1,1,\n', "row 1 opens"),
        (f'n,{HEADER}\n"old,a,x,b,1,1\nnew",a,y,b,1,1\n', "row 2 opens"),
        (f'"Title\na,x,b,1,1\n"\n{HEADER}\na,y,b,1,1\n', "row 1 opens"),
        (f"a,x,b,1,1\n{HEADER}\nt,y,b,1,1\n", "row 1 is a transition, but the header is row 2"),
    ],
)
def test_no_row_is_swallowed(write, refusal, text, message):
    assert message in refusal(read_table, write("t.csv", text))


def test_a_note_may_have_several_lines(write):
    text = f'{HEADER},note\na,x,b,1,1,"Measured in 2020,\n2021, and 2022"\na,y,b,1,1,"open'
    assert read_table(write("t.csv", text)).actions == ["x", "y"]


def test_fractions(write, refusal):
    table = read_table(write("t.csv", f"{HEADER}\na,x,b,1 / 4,-1/2\na,x,c,0.75,-0.5\n"))
    assert (table.probability.tolist(), table.cost.tolist()) == ([0.25, 0.75], [-0.5])
    assert read_actions(write("a.csv", "1/2,0\n1,-3/4\n"), 2).tolist() == [[0.5, 0], [1, -0.75]]
    for cell in ("1/0", "1/2/2024", "-0.001"):
        assert "row 2" in refusal(read_table, write("t.csv", f"{HEADER}\na,x,b,{cell},1\n"))


@pytest.mark.parametrize("size", [4, 8])
def test_frozen_lake(tmp_path, size):
    lake = gymnasium.make("FrozenLake-v1", map_name=f"{size}x{size}").unwrapped
    rows = [(s, a, *outcome) for s in lake.P for a in lake.P[s] for outcome in lake.P[s][a]]
    columns = ["state", "action", "probability", "next_state", "reward", "terminated"]
    pd.DataFrame(rows, columns=columns).assign(cost=1).to_csv(tmp_path / "t.csv")
    world = {"unsafe": np.flatnonzero(lake.desc == b"H").tolist(), "target": [size**2 - 1]}
    problem = {"objective": "safest", "goal": "reach-avoid", "horizon": 30, "start": 0}
    job = jcc.Job(problem=problem, system={"table": tmp_path / "t.csv"}, world=world)
    outcomes = {(s, a): [(to, p, 0) for p, to, *_ in lake.P[s][a]] for s, a, *_ in rows}
    right = linear_program(outcomes, 0, 30, "safest", 0, reach=True, terminal={}, **world)
    assert solved(changed(job, simulation__episodes=100)).value == pytest.approx(right, abs=1e-6)


P = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0.25, 0.75]]])  # action, state, next state
C = np.array([[1.0, 2], [3, 4]])  # state, action
LISTED = {"layout": "quantecon", "s_indices": [0, 0, 1, 1], "a_indices": [0, 1, 0, 1]}


def objects(matrices):
    held = np.empty(len(matrices), object)
    held[:] = [sparse.csr_matrix(matrix) for matrix in matrices]
    return held


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_containers_of_pymdptoolbox_and_quantecon():
    by_outcome = np.repeat(C.T[..., None], 2, axis=2)
    forms = [
        (P, np.matrix(C)),
        (tuple(map(np.matrix, P)), pd.DataFrame(C)),
        (objects(P), sparse.csr_matrix(C)),
        (objects(P), objects(by_outcome)),
        (P, list(map(np.matrix, by_outcome))),
    ]
    tables = [jcc.table_from_arrays(p, layout="pymdptoolbox", costs=c) for p, c in forms]
    rows = np.matrix(P.transpose(1, 0, 2).reshape(4, 2))
    tables.append(jcc.table_from_arrays(rows, costs=np.matrix(C.ravel()), **LISTED))
    for table in tables:
        assert table.cost.tolist() == [1, 2, 3, 4]
        assert table.probability.tolist() == [0.5, 0.5, 1, 1, 0.25, 0.75]
    by_state = jcc.table_from_arrays(P[:, ::-1], layout="pymdptoolbox", costs=np.matrix([5, 6]))
    assert by_state.cost.tolist() == [5, 5, 6, 6]


def test_a_cost_for_each_transition():
    costs = np.array([[[1, 2], [np.nan, 4]], [[np.inf, 6], [np.inf, 8]]])
    table = jcc.table_from_arrays(P, layout="pymdptoolbox", costs=costs)
    assert table.outcome_cost.tolist() == [1, 2, 6, 4]  # state 1 has lost action 1


def test_a_repeated_pair_is_refused_by_name(refusal):
    keywords = LISTED | {"a_indices": [0, 1, 1, 1], "costs": np.ones(4), "states": "ab"}
    halves = np.array([[1, 0], [1, 0], [0.5, 0], [0, 0.5]])
    said = refusal(jcc.table_from_arrays, halves, **keywords)
    assert 'state "b", action "1" is repeated in s_indices and a_indices, at 2 and 3' in said
