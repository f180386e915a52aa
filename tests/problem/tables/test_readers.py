import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from jcc_dist.job.job import Job
from jcc_dist.job.load import with_changes
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.action_lists import read_actions
from jcc_dist.problem.tables import files
from jcc_dist.problem.tables.arrays import table_from_arrays
from jcc_dist.problem.tables.files import read_table

HEADER = "state,action,next_state,probability,cost\n"
ROWS = "dépôt,go,007,0.75,1250.5\ndépôt,go,NA,0.25,1250.5\n007,go,7,1,0\ndépôt,wait,dépôt,1,0\n"
CLEAN = HEADER + ROWS
EXPECTED = {
    ("dépôt", "go"): (1250.5, {"007": 0.75, "NA": 0.25}),
    ("dépôt", "wait"): (0, {"dépôt": 1}),
    ("007", "go"): (0, {"7": 1}),
}


def content(table):
    outcomes = list(zip(np.take(table.states, table.next_state), table.probability, strict=True))
    return {
        (table.states[state], table.actions[action]): (cost, dict(outcomes[first:end]))
        for state, action, cost, first, end in zip(
            table.state, table.action, table.cost, table.first[:-1], table.first[1:], strict=True
        )
    }


def pair(*probabilities):
    return HEADER + "".join(f"a,go,s{i},{p},1\n" for i, p in enumerate(probabilities))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "fenced": f"```csv\n{CLEAN}```\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted commas": CLEAN.replace("0.75", '"0,75"').replace("1250.5", '"1250,5"'),
    "headings": " State ,ACTION,Next State,Probability,Cost\n" + ROWS,
    "title": "Courier; 2nd try, final\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "padding": CLEAN.replace(",", " , ").replace("\n", ",,\n"),
    "index and notes": "".join(f"{i or ''},{r},note\n" for i, r in enumerate(CLEAN.split())),
    "accents apart": CLEAN.replace("dépôt", unicodedata.normalize("NFD", "dépôt"), 1),
    "percent": CLEAN.replace("0.75", "75%").replace("0.25", "2.5E-1"),
    "impossible outcome": CLEAN + "007,go,NA,0,0\n",
    "split outcome": CLEAN.replace("0.75", "0.5") + "dépôt,go,007,0.25,1250.5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_is_read_however_it_was_saved(write, form):
    assert content(read_table(write("t.csv", FORMS[form]))) == EXPECTED


@pytest.mark.parametrize(
    "written",
    [
        ["0.333"] * 3,
        ["0.33"] * 3,
        ["0.17"] * 6,
        ["0.6667", "0.1667", "0.1667"],
        [0.5, 0.4999999],
        ["0.3333"] * 3 + ["1.235e-05"],
        ["0.5", "0.167", "0.167", "0.167"],
    ],
)
def test_rounded_probabilities_are_normalised(write, written):
    given = np.array(written, float)
    table = read_table(write("t.csv", pair(*written)))
    np.testing.assert_allclose(table.probability, given / given.sum(), rtol=1e-12)


@pytest.mark.parametrize(
    "written",
    [[1, 1], [0.333] * 2, [0.3] * 3, [0.5, 0.49], [0.99], ["0.330"] * 3, [0.9, 0.09, 0.001], [0]],
)
def test_other_sums_are_refused(write, refusal, written):
    said = refusal(read_table, write("t.csv", pair(*written)))
    assert (
        f'(state "a", action "go"): the probabilities sum to {sum(map(float, written)):g}' in said
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        (HEADER, "no rows below the header"),
        (ROWS, "Its first row should be state,action"),
        (CLEAN.replace("probability", "prob_ability2"), 'Rename "prob_ability2"'),
        (CLEAN.replace("cost", "reward"), "changing their sign"),
        (CLEAN.replace("cost", "cost,Cost"), "two columns are called cost"),
        ("Title\n\n" + CLEAN.replace("0.25", "NaN"), 'row 5: probability "NaN" is not a finite'),
        (CLEAN.replace("7,1,0", "7,1,inf"), 'row 4: cost "inf"'),
        (CLEAN.replace("7,1,0", "7,1,1e999"), "too large"),
        (CLEAN.replace("7,1,0", "7,1"), "row 4 has no cost"),
        (CLEAN.replace("0.75", "0,75"), "row 2 has 6 cells"),
        (CLEAN.replace("7,1,0", '7,1,"1,250"'), "decimal mark or a thousands separator"),
        (CLEAN.replace(",", ";").replace(".", ",") + "7;go;7;1;1.250", "thousands separator"),
        (CLEAN.replace("007,go", '"007,go'), "row 4 opens a quotation mark"),
        (pair(1.5, -0.5), 'row 2 (state "a", action "go"): the probability is 1.5'),
        (CLEAN + ROWS, 'the next state "007" is repeated'),
        (CLEAN + "007,go,7,1,0\n", 'rows 4, 6 (state "007", action "go"): the next state'),
        (pair(0.5, 0.499, 0.001) + "a,go,s2,0.001,1\n", 'the next state "s2" is repeated'),
    ],
    ids=lambda value: value[-20:],
)
def test_a_faulty_table_names_the_row(write, refusal, text, message):
    path = write("t.csv", text)
    said = refusal(read_table, path)
    assert said.startswith(str(path)) and message in said


def test_exact_repeats_that_the_sum_needs_are_added_aloud(write, caplog):
    table = read_table(write("t.csv", pair(0.8, 0.1) + "a,go,s1,0.1,1\n"))
    assert table.probability.tolist() == [0.8, 0.2] and "rows 3, 4" in caplog.text


def test_each_outcome_keeps_its_cost(write):
    rows = "a,go,b,0.3,5\na,go,c,0.1,20\na,go,b,0.6,1\na,go,d,0,0\n"
    table = read_table(write("t.csv", HEADER + rows))
    for t in table, read_table(write("t.parquet", files.to_parquet(table))):
        assert np.take(t.states, t.next_state).tolist() == ["b", "b", "c"]
        assert (t.cost.tolist(), t.outcome_cost.tolist()) == ([1], [1, 5, 20])
        assert t.probability.tolist() == pytest.approx([0.6, 0.3, 0.1])


def test_too_many_rows_are_refused(write, refusal, monkeypatch):
    monkeypatch.setattr(files, "MAX_ROWS", 2)
    assert "more than 2 rows" in refusal(read_table, write("t.csv", CLEAN))


def test_parquet_with_integer_names_and_single_precision(tmp_path, refusal):
    def read(cost):
        columns = {"State": [0, 0], "action": pa.array(["a", "a"]).dictionary_encode()}
        columns |= {"next state": [0, 1], "probability": np.float32([0.1, 0.9]), "cost": cost}
        pq.write_table(pa.table(columns), tmp_path / "t.parquet")
        return read_table(tmp_path / "t.parquet")

    assert content(read(np.float32([0.1, 0.1]))) == {("0", "a"): (0.1, {"0": 0.1, "1": 0.9})}
    assert "row 2 has no cost" in refusal(read, [1, None])
    assert "row 2 (state" in refusal(read, [1, np.nan])
    assert "must hold numbers" in refusal(read, [True, True])


@pytest.fixture
def job(write):
    return Job(
        problem={"goal": "reach-avoid", "alpha": 0.5, "horizon": 3, "start": "dépôt"},
        system={"table": write("t.csv", CLEAN), "terminal_cost": {7: 0.5}},
        world={"target": [7], "unsafe": "NA"},
    )


def test_a_job_finds_its_states(job):
    problem = build_problem(job)
    names = np.array(problem.table.states)
    assert (names[problem.start], *names[problem.target], *names[problem.unsafe]) == (
        ("dépôt", "7", "NA")
    )
    assert problem.terminal.tolist() == (problem.target * 0.5).tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem.start": "depôt"}, 'problem.start: the table has no state "depôt". Did you'),
        ({"world.unsafe": "na"}, 'Did you mean "NA"?'),
        ({"system.terminal_cost.x": 1}, "system.terminal_cost: the table has no state"),
        ({"world.unsafe": ["NA", 7]}, "in world.target and world.unsafe"),
        ({"world.unsafe": []}, '"NA" has no action, but can be reached in 1 step'),
        ({"problem.goal": "stay-safe"}, '"7" has no action, but can be reached in 2 steps'),
        ({"problem.on_failure": "continue"}, "a failed episode runs on"),
    ],
)
def test_a_job_that_does_not_fit_its_table(job, refusal, changes, message):
    assert message in refusal(build_problem, with_changes(job, changes))


def test_a_state_needs_no_action_where_no_episode_acts(job):
    build_problem(with_changes(job, {"problem.goal": "stay-safe", "problem.horizon": 2}))
    build_problem(with_changes(job, {"world.unsafe": [], "problem.start": "007"}))
    build_problem(with_changes(job, {"problem.start": "NA"}))


def test_a_target_needs_actions_only_if_a_failed_episode_can_enter_it(job, write, refusal):
    job = with_changes(job, {"problem.on_failure": "continue"})
    write("t.csv", CLEAN + "NA,stay,NA,1,0\n")
    build_problem(job)
    write("t.csv", CLEAN + "NA,go,7,1,0\n")
    assert '"7" has no action' in refusal(build_problem, job)


Q = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]])  # state, action, next state
R = np.array([[5, 10], [-1, -np.inf]])
P = Q.transpose(1, 0, 2)
PAIRS = {"s_indices": [1, 0, 0], "a_indices": [0, 1, 0], "rewards": [-1, 10, 5]}


@pytest.mark.parametrize(
    ("transitions", "layout", "keywords"),
    [
        (Q, "quantecon", {"rewards": R}),
        (Q.tolist(), "quantecon", {"costs": -R}),
        (sparse.csr_matrix([[0, 1], [0, 1], [0.5, 0.5]]), "quantecon", PAIRS),
        (P, "pymdptoolbox", {"rewards": R}),
        ([sparse.csr_matrix(p) for p in P], "pymdptoolbox", {"rewards": R}),
        (P, "pymdptoolbox", {"rewards": np.repeat(R.T[..., None], 2, axis=2)}),
    ],
)
def test_every_layout_gives_the_same_table(transitions, layout, keywords):
    assert content(table_from_arrays(transitions, layout=layout, actions="ab", **keywords)) == {
        ("0", "a"): (-5, {"0": 0.5, "1": 0.5}),
        ("0", "b"): (-10, {"1": 1}),
        ("1", "a"): (1, {"1": 1}),
    }


@pytest.mark.parametrize(
    ("transitions", "keywords", "message"),
    [
        (Q, {}, "either rewards"),
        (Q, {"costs": R}, "the cost is -inf"),
        (Q, {"rewards": R[0]}, "has shape (2, 2, 2) and rewards (2,)"),
        (Q * 2 / 3, {"rewards": R}, 'state "0", action "0": the probabilities sum to 0.66'),
        (Q * [1, 0], {"rewards": R}, "sum to 0. To forbid the action"),
        (Q * [1, np.nan], {"rewards": R}, "the probability is nan"),
        (Q, {"rewards": R, "states": "aa"}, "distinct"),
        (Q[0], {"rewards": [1, 1], "s_indices": [0, 2], "a_indices": [0, 0]}, "from 0 to 1"),
        (P * [1, 0], {"layout": "pymdptoolbox", "costs": np.ones((2, 2, 2))}, "sum to 0. To"),
    ],
)
def test_faulty_arrays(refusal, transitions, keywords, message):
    assert message in refusal(table_from_arrays, transitions, **{"layout": "quantecon"} | keywords)


def test_sparse_arrays_never_go_dense():
    n = 100_000  # dense, this would be 80 GB
    table = table_from_arrays([sparse.eye(n)], layout="pymdptoolbox", costs=np.ones(n))
    assert np.array_equal(table.next_state, np.arange(n))


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n1.5,-2\n",
        "speed,heading\r\n0,0\r\n\r\n1.5, -2\r\n",
        "\ufeffActions, 2 in all\n\nu1;u2\n0;0\n1,5;-2\n;\n",
        "0,0;0,0\n1,5;-2,0",
        "# speed heading\n0.0e+00 0.0e+00\n1.5e+00 -2.0e+00\n",
        '"0","0"\n"1,5","-2"\n',
        ",0,1\n0,0.0,0.0\n1,1.5,-2.0\n",
        "0\t0\n1,5\t-2\n".encode("utf-16"),
    ],
)
def test_an_action_list_is_read_however_it_was_saved(write, text):
    assert read_actions(write("a.csv", text), 2).tolist() == [[0, 0], [1.5, -2]]


@pytest.mark.parametrize(
    "text",
    [
        "Heading (rad);Speed (m/s)\n0;0\n-2;1,5\n",
        "name,speed,heading,note\nrest,0,0,\ngo,1.5,-2,fast\n",
        ",heading,speed\n0,0,0\n1,-2,1.5\n",
        "Speed, heading: all we use\nspeed,heading\n0,0\n1.5,-2\n",
    ],
)
def test_named_inputs_choose_their_columns(write, text):
    found = read_actions(write("a.csv", text), 2, ("speed", "heading"))
    assert found.tolist() == [[0, 0], [1.5, -2]]


def test_a_header_that_may_be_an_action_is_pointed_out(write, caplog):
    assert read_actions(write("a.csv", "u\nabout 0.5\n1\n"), 1).tolist() == [[1]]
    assert 'row 2, "about 0.5", was taken as the header' in caplog.text


def test_names_that_look_alike_are_pointed_out(write, caplog):
    read_table(write("t.csv", CLEAN + "Dépôt,go,NA,1,0\n"))
    assert 'both "dépôt" and "Dépôt"' in caplog.text


@pytest.mark.parametrize(
    "text", ["0.5\n1\n", "u\n0,5\n1\n", '"0,5"\n1\n', "0,5;\n1;\n", ",u\n0,0.5\n1,1\n"]
)
def test_actions_of_one_input(write, text):
    assert read_actions(write("a.csv", text), 1).tolist() == [[0.5], [1]]


@pytest.mark.parametrize(
    ("text", "inputs", "message"),
    [
        ("u1,u2\n", 2, "there are no actions"),
        ("1,2,3\n", 2, "row 1 has 3 cells, but the system has 2 inputs"),
        ("1,2\n3\n", 2, "row 2 has no input 2"),
        ("1,x\n3,4\n", 2, 'row 1: input 2 "x" is not'),
        ("x,1\n3,4\n", 2, 'row 1: input 1 "x" is not'),
        ("nan,nan\n3,4\n", 2, 'row 1: input 1 "nan" is not'),
        ("0,1\n0.5,1.0\n", 2, "a header that numbers the columns"),
        ("1,5\n2,5\n", 1, "row 1 has 2 cells"),
        ("1\n2,5\n", 1, "row 2 has 2 cells"),
        ("u1,u2\n1,5\n", 1, "row 2 has 2 cells"),
    ],
)
def test_a_faulty_action_list_names_the_row(write, refusal, text, inputs, message):
    assert message in refusal(read_actions, write("a.csv", text), inputs)
