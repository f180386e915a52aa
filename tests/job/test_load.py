import subprocess
import sys
import time

import numpy as np
import pytest

from jcc_dist.job.job import Job, locate
from jcc_dist.job.load import load_job, load_overridden, with_changes
from jcc_dist.job.schema import collisions_of
from jcc_dist.problem.continuous.builtin import Unicycle

TABLE = {
    "problem": {"goal": "stay-safe", "alpha": 0.5, "horizon": 2, "start": 0},
    "system": {"table": "table.csv"},
}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.alpah=0.5", "unknown key problem.alpah. Did you mean alpha?"),
        ("problem.seed=1", "Did you mean grid.seed? It belongs under [grid]."),
        ("horizon=1", "Did you mean problem.horizon?"),
        ("simulation.episods=1", "Did you mean episodes?"),
        ("wrold.map=x", "unknown key wrold. Did you mean world?"),
        ("problem.zzz=1", "The keys there are objective, goal, alpha, lambda"),
        ("world.unsafe=[{ball={centre=[1,1],radius=1}}]", "ball.centre. Did you mean center?"),
        ("world.safe=[{bx=[[0,1]]}]", "unknown key world.safe[0].bx. Did you mean box?"),
        ("problem.alpha=95", "problem.alpha must be at most 1, not 95. Write a probability"),
        ("problem.alpha=true", "problem.alpha must be a number, not true."),
        ("problem.alpha=nan", "must be a finite number"),
        ("problem.alpha=0,9", 'not "0,9". Write a probability, like 0.95. Numbers have no quotes'),
        ("problem.horizon=true", "must be a whole number, not true"),
        ("problem.horizon=2.5", "must be a whole number, not 2.5"),
        ("problem.horizon=1e9", "must be at most 1,000,000"),
        ("rl.seeds=true", "rl.seeds must be a whole number"),
        ("problem.goal=reach_avoid", 'Did you mean "reach-avoid"?'),
        ("problem.start=[true,1]", "problem.start[0] must be a number, not true"),
        ("problem.start=[1,2,3]", "problem.start has 3 numbers, but world.bounds has 2 axes"),
        ("problem.start=depot", "must be a list of numbers"),
        ("grid.cell=-1", "grid.cell must be above 0"),
        ("grid.cell=fine", "grid.cell must be a number or a list"),
        ("grid.cell=[0.1]", "grid.cell has 1 number"),
        ("grid.actions={count=[2,0]}", "grid.actions.count[1] must be at least 1"),
        ("grid.actions={}", "exactly one of count and random"),
        ("grid.actions=[]", "grid.actions is empty"),
        ("grid.actions=[[1,2],[3]]", "grid.actions[1] has 1 number"),
        ("grid.actions.count=[10000,10000]", "more than 1,000,000 actions"),
        ("world.bounds=[0,10]", "world.bounds[0] must be a pair of numbers"),
        ("world.bounds=[[0,1],[2]]", "world.bounds[1] must be a pair of numbers"),
        ("world.bounds=[[0,1,2],[0,1]]", "world.bounds[0] must be a pair of numbers"),
        ("world.bounds=[[0,0],[10,10]]", "world.bounds[0] is [0, 0], which is empty"),
        ("world.unsafe=[{box=[[2,1]]}]", "world.unsafe[0].box[0] is [2, 1], which is reversed"),
        ("world.unsafe=[{box=[[0,1],[0,1],[0,1]]}]", "world.unsafe[0] has 3 axes"),
        ("world.unsafe=[{}]", "exactly one of box, ball and polygon"),
        ("world.unsafe=[{ball={center=[1,1]}}]", "world.unsafe[0].ball.radius is missing"),
        ("world.unsafe=[{polygon=[[0,0],[1,1]]}]", "must have at least 3 entries"),
        ("world.unsafe=[{polygon=[[0,0],[1,1],[2,2]]}]", "has no area"),
        ("world.unsafe=crash", "Only tables have named states"),
        ("world.target=[]", "world.target is missing"),
        ("world.safe=safe.py:inside", 'Set world.collisions = "point"'),
        ("world.safe=inside", '"file.py:function"'),
        ("system.model=unicyle", 'Did you mean "unicycle"?'),
        ("system.model=model.py", '"file.py:Class"'),
        ("system.table=table.csv", "both given"),
        ("system.terminal_cost.door=1", "applies to tables only"),
        ("system.terminal_cost.door=x", "system.terminal_cost.door must be a number"),
        ("problem.alpha.low=1", "problem.alpha has no keys"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_mend(world_file, refusal, override, message):
    said = refusal(load_overridden, world_file, [override])
    assert said.startswith(str(world_file)) and message in said


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem.alpha": None}, "problem.alpha is missing"),
        ({"problem.goal": None}, 'problem.goal is missing. Add goal = "reach-avoid"'),
        ({"problem.guarantee": "bound"}, "does not apply to a table"),
        ({"problem.start": [0.0]}, "must be the name of a state"),
        ({"grid.cell": 0.1}, "grid.cell does not apply to a table"),
        ({"world.robot_radius": 0.1}, "world.robot_radius does not apply to a table"),
        ({"world.unsafe": [{"box": [[0, 1]]}]}, "must name states"),
        ({"system.table": np.eye(2)}, "table_from_arrays"),
        ({"system.table": None}, "needs a model or a table"),
    ],
)
def test_mistakes_in_a_job_built_in_python(refusal, changes, message):
    assert message in refusal(with_changes, Job(**TABLE), changes)


def test_alpha_and_lambda_exclude_each_other_unless_safest(refusal):
    both = TABLE["problem"] | {"lambda": 3}
    assert "both given" in refusal(Job, **TABLE | {"problem": both})
    Job(**TABLE | {"problem": both | {"objective": "safest"}})


def test_robot_radius_is_refused_where_it_cannot_work(world_file, refusal):
    job = load_overridden(world_file, ["world.robot_radius=0.2"])
    assert "with world.safe" in refusal(with_changes, job, {"world.safe": {"box": [[0, 1]]}})
    cube = [[0, 1]] * 3
    changes = {"world.bounds": cube, "problem.start": [0] * 3, "world.unsafe": {"box": cube}}
    assert "more than two axes" in refusal(with_changes, job, changes)


def test_overrides_replace_their_rivals(world_file):
    job = load_overridden(world_file, ["problem.lambda = 18", "grid.actions.random=50", "name=a b"])
    assert (job.name, job.problem.alpha, job.problem.lam) == ("a b", None, 18)
    assert (job.grid.actions.count, job.grid.actions.random) == (None, 50)
    back = with_changes(job, {"problem.alpha": 0.9, "grid.actions": "a.csv"})
    assert (back.problem.alpha, back.problem.lam, job.problem.lam) == (0.9, None, 18)
    assert locate(back, "a.csv") == world_file.parent / "a.csv"
    assert with_changes(back, {"grid.actions.count": [2, 2]}).grid.actions.count == [2, 2]


@pytest.mark.parametrize("override", ["problem.alpha", "=1", "name=", "world.target=[door]"])
def test_a_malformed_override_is_refused(world_file, refusal, override):
    assert refusal(load_overridden, world_file, [override]).startswith("--set")


def test_python_values_equal_the_files(world_file):
    stated = load_overridden(world_file, ["simulation.episodes=1e5"])
    job = Job(
        problem={"goal": "reach-avoid", "alpha": np.float64(0.6), "horizon": np.int64(15)}
        | {"start": np.array([0.5, 1])},
        system={"model": Unicycle()},
        world=stated.world,
        grid={"actions": np.eye(2)},
    )
    assert (job.problem, job.world) == (stated.problem, stated.world)
    assert job.simulation == stated.simulation and job.grid.actions == [[1, 0], [0, 1]]
    assert collisions_of(job) == collisions_of(stated) == "segment"
    assert collisions_of(with_changes(job, {"system.model": "linear"})) == "point"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_job_file_is_read_however_it_was_saved(world_file, write, encoding, newline):
    text = 'name = "café"\n' + world_file.read_text().replace("[problem]", "[ Problem ]")
    text = text.replace("alpha", "Alpha").replace("\n", newline)
    job = load_job(write("saved.toml", text.encode(encoding)))
    assert (job.name, job.problem) == ("café", load_job(world_file).problem)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.6", "0,6", "line 3 is not valid TOML"),
        ("0.6", "0,6", "Write decimals with a point"),
        ("0.6", ".6", "a digit on both sides"),
        ("[0.5, 1.0]", "[0,5; 1,0]", "Separate entries with commas"),
        ("[0.5, 1.0]", "[0,5, 1,0]", "problem.start has 4 numbers"),
        ('"unicycle"', "“unicycle”", "straight quotes"),
        ('"unicycle"', "unicycle", "Put text in quotes"),
        ('"unicycle"', '"C:\\models\\m.py:M"', "forward slashes"),
        ("[problem]", "My first job\n[problem]", "begin a title or a comment with #"),
        ("[grid]", "[world]", "only once"),
        ("horizon", "Alpha = 0.5\nhorizon", "problem.alpha is given twice"),
    ],
)
def test_a_mistyped_job_file_names_the_cause(world_file, write, refusal, old, new, message):
    assert message in refusal(load_job, write("a.toml", world_file.read_text().replace(old, new)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(b"", "problem is missing", id="empty"),
        pytest.param(b"PK\x03\x04", "Excel", id="workbook"),
        pytest.param(bytes(range(256)), "UTF-8", id="binary"),
        pytest.param("#é\n".encode() + "#é".encode("cp1252"), "line 2 is in an", id="mixed"),
        pytest.param(b"a=" + b"[" * 100_000, "32 deep", id="brackets"),
        pytest.param(b"a=" + b"[" * 40 + b"]" * 40, "32 deep", id="lists"),
        pytest.param(b"a." * 100_000 + b"a=1", "32 deep", id="dots"),
        pytest.param(b"a=" + b"9" * 5000, "digits", id="digits"),
        pytest.param(b"#" * 4_000_001, "limit for its kind is 4 MB", id="size"),
    ],
)
def test_what_is_no_job_is_refused_quickly(write, refusal, content, message):
    began = time.process_time()
    assert message in refusal(load_job, write("a.toml", content))
    assert time.process_time() - began < 2


def test_a_wrong_path_is_named(world_file, refusal):
    assert "Did you mean world.toml?" in refusal(load_job, world_file.with_name("wrld.toml"))
    assert "folder" in refusal(load_job, world_file.parent)


def test_loading_a_job_imports_nothing_heavy(world_file):
    code = (
        "import sys; from jcc_dist.job.load import load_job; load_job(sys.argv[1]);"
        "print(*{'numba', 'pyarrow', 'scipy', 'PIL', 'yaml'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code, world_file]).strip() == b""
