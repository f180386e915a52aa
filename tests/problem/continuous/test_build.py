import pickle
import shutil
import sys

import cloudpickle
import numpy as np
import pytest

from jcc_dist.job.job import Job
from jcc_dist.job.load import load_job, load_overridden, with_changes
from jcc_dist.problem.build import build_problem
from jcc_dist.problem.continuous.system import System
from jcc_dist.problem.specification import FREE, UNSAFE

MODEL = """\
from __future__ import annotations
import dataclasses
from jcc_dist import System
{imports}

@dataclasses.dataclass
class Tank(System):
    gain: float = 1.0
    inputs = [(0.0, 2.0)]
    def noise(self, rng, n): return rng.normal(0, 0.3, (n, 1))
    def step(self, x, u, w): return x + {inflow} - self.gain * u + w
    def cost(self, x, u, k): return u[:, 0]
"""
LINEAR = {"A": [[1, 2], [0, 1]], "B": [0, 1], "covariance": [0.1, 0.2], "inputs": [[-1, 1]]}


class Tank(System):
    inputs = ((0.0, 2.0),)

    def noise(self, rng, n):
        return rng.normal(0, 0.3, (n, 1))

    def step(self, x, u, w):
        return x + 1 - u + w

    def cost(self, x, u, k):
        return u[:, 0]


def tank(**members):
    return type("Tank", (Tank,), members)()


def build(model, axes=1, parameters=None, actions=None, **world):
    return build_problem(
        Job(
            problem={"goal": "stay-safe", "alpha": 0.5, "horizon": 3, "start": [1] * axes},
            system={"model": model, "parameters": parameters},
            world={"bounds": [[0, 10]] * axes, **world},
            grid={"actions": actions},
        )
    )


def inflow(problem):
    return problem.step(*np.zeros((3, 1, 1))).item()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"inputs": ()}, "Tank.inputs must list [low, high]"),
        ({"inputs": (0, 2)}, "Tank.inputs must list [low, high]"),
        ({"inputs": [(0, np.inf)]}, "Tank.inputs must be finite"),
        ({"periodic_inputs": [1]}, "periodic_inputs must list positions from 0 to 0"),
        ({"periodic_states": [False]}, "periodic_states must list positions"),
        ({"covariance": np.eye(2)}, "must be a 1×1 matrix"),
        ({"covariance": -1}, "positive semidefinite"),
        ({"lipschitz": -1}, "lipschitz must be one number"),
        ({"step": System.step}, "define step(x, u, w)"),
        ({"step": lambda s, x, u, w: (x + w)[:, 0]}, "Tank.step returned shape"),
        ({"step": lambda s, x, u, w: np.where(x > 9, np.nan, x)}, "returned [nan] for state [9."),
        ({"step": lambda s, x, u, w: x + u.mean()}, "step gives state [1] another answer"),
        ({"cost": lambda s, x, u, k: u}, "Tank.cost returned shape"),
        ({"cost": lambda s, x, u, k: u[:, 0] * [1, 2][k]}, "IndexError"),
        ({"cost": lambda s, x, u, k: u[:, 0] + np.linalg.norm(x)}, "cost gives state"),
        ({"shift_invariant": True, "step": lambda s, x, u, w: 0.999 * x + w}, "claims to be"),
        ({"shift_invariant": True, "step": lambda s, x, u, w: (x + w / 99).clip(0)}, "claims to"),
        ({"covariance": 0.09, "step": lambda s, x, u, w: x + u * w}, "step(x, u, 0) + w, but"),
        ({"covariance": 0.3}, "its noise() has covariance [[0.0"),
        ({"covariance": 1, "noise": lambda s, rng, n: rng.normal(0.2, 1, (n, 1))}, "has mean"),
        ({"covariance": 3, "noise": lambda s, rng, n: rng.uniform(-3, 3, (n, 1))}, "not Gaussian"),
    ],
)
def test_a_faulty_system_is_caught(refusal, members, message):
    assert message in refusal(build, tank(**members))


def test_true_claims_pass():
    build(tank(shift_invariant=True, covariance=0.09))
    wraps = {"periodic_states": [0], "step": lambda s, x, u, w: (x + u + w) % 10}
    assert build(tank(shift_invariant=True, covariance=0.09, **wraps)).world.periodic.all()


def test_a_model_need_not_make_sense_where_it_is_never_asked():
    partial = {"step": lambda s, x, u, w: np.where((x < 1) | (u > 1), np.nan, x)}
    build(tank(allowed=lambda s, x, u: u[:, 0] <= 1, **partial), unsafe={"box": [[0, 1]]})
    build(tank(**partial), actions=[0, 1], safe=lambda x: x[:, 0] >= 1)


@pytest.mark.parametrize("start", [[1, 8], [8, 2], [-5, 0]])
def test_any_start_is_valid(world_file, start):
    job = with_changes(load_job(world_file), {"problem.start": start})
    assert build_problem(job).start.tolist() == start


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system.parameters.max_sped": 1}, 'Did you mean "max_speed"?'),
        ({"system.parameters.max_speed": 0}, "system.parameters: max_speed must be above 0"),
        ({"system.parameters.heading_variance": True}, "heading_variance must be finite numbers"),
        ({"system.model": "linear"}, "Linear needs A"),
        ({"world.bounds": [[0, 9]] * 3, "problem.start": [1] * 3}, "state has 2 axes"),
        ({"grid.actions.count": 5}, "grid.actions.count has 1 number, but the system has 2"),
        ({"grid.actions": [[1, 2, 3]]}, "each of grid.actions has 3 numbers"),
        ({"grid.actions": [[1, -3], [1, 90]]}, "action 2, [1.0, 90.0], has input 2 outside"),
        ({"grid.actions": "a.csv"}, "a.csv: there is no such file"),
        ({"system.files": "prices.csv"}, "system.files: there is no"),
    ],
)
def test_faults_in_building_name_the_jobs_file(world_file, refusal, changes, message):
    said = refusal(build_problem, with_changes(load_job(world_file), changes))
    assert said.startswith(str(world_file)) and message in said


def test_the_unicycles_inputs_cannot_be_swapped_unnoticed(world_file, write, refusal):
    job = load_overridden(world_file, ["grid.actions=a.csv"])
    write("a.csv", "Speed (m/s),Heading\n1,2\n")
    build_problem(job)
    write("a.csv", "Heading,Speed (m/s)\n2,1\n")
    assert build_problem(job).listed_actions.tolist() == [[1, 2]]
    write("a.csv", "Heading,Velocity\n2,1\n")
    assert "Order them speed, heading" in refusal(build_problem, job)


def test_a_safe_function_is_checked(write, refusal):
    path = write("safe.py", "def low(x):\n    x -= 5\n    return x[:, 0] < 0\n")
    x = np.array([[1.0], [6.0]])
    assert build(Tank, safe=f"{path}:low").event_at(x).tolist() == [FREE, UNSAFE]
    assert x.tolist() == [[1], [6]]
    assert "True or False" in refusal(build, Tank, safe=lambda x: x[:, 0] - 5)
    assert "True or False" in refusal(build, Tank, safe=lambda x: x < 5)
    assert "world.safe raised IndexError" in refusal(build, Tank, safe=lambda x: x[:, 1] < 5)


def test_the_linear_system():
    weights = {"state_weight": [4, 0], "state_reference": [1, 0], "input_weight": 9}
    problem = build("linear", 2, LINEAR | weights | {"offset": [0, 10]})
    x, u = np.array([[3.0, 1.0]]), np.array([[1.0]])
    assert problem.step(x, u, np.array([[0.5, 0]])).tolist() == [[5.5, 12]]
    assert problem.cost(x, u, 0) == 16 + 9 and not problem.defines("terminal_cost")
    assert problem.system.lipschitz == pytest.approx(1 + 2**0.5)
    assert not problem.system.shift_invariant

    changes = {"cost": "norm", "terminal_weight": 1, "A": np.eye(2)}
    problem = pickle.loads(pickle.dumps(build("linear", 2, LINEAR | weights | changes)))
    assert problem.cost(x, u, 0) == 4 + 3 and problem.terminal_cost(x) == 5**0.5
    assert problem.system.shift_invariant


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[1, 2]]}, "A must be a square matrix"),
        ({"A": [[1, 2], [3]]}, "in rows of one length"),
        ({"B": [[0, 1]]}, "B must be 2×1"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"offset": [1, 2, 3]}, "offset must be a list of 2 numbers"),
        ({"cost": "square"}, '"quadratic" or "norm"'),
    ],
)
def test_a_faulty_linear_system(refusal, changes, message):
    assert message in refusal(build, "linear", 2, LINEAR | changes)


def test_files_of_one_name_do_not_collide_and_travel_by_value(write, tmp_path):
    imports = "import rain\nfrom parts.pump import rate"
    problems = []
    for number in (1, 2):
        write(f"{number}/rain.py", f"import parts.pump\nAMOUNT = {number}")
        write(f"{number}/parts/pump.py", "import rain\nfrom . import valve\nrate = valve.rate")
        write(f"{number}/parts/valve.py", f"def rate(): return {10 * number}")
        path = write(f"{number}/m.py", MODEL.format(imports=imports, inflow="rain.AMOUNT + rate()"))
        problems.append(build(f"{path}:Tank", parameters={"gain": 2}))
    assert not {"rain", "parts", "m"} & sys.modules.keys()
    assert not list(tmp_path.rglob("__pycache__"))

    sent = cloudpickle.dumps(problems)
    shutil.rmtree(tmp_path)
    received = pickle.loads(cloudpickle.dumps(pickle.loads(sent)))
    assert list(map(inflow, problems)) == list(map(inflow, received)) == [11, 22]
    assert received[0].system.gain == 2


@pytest.mark.parametrize(
    ("imports", "name", "message"),
    [
        ("", "Tnak", 'has no class or function Tnak. Did you mean "Tank"?'),
        ("def (", "Tank", "m.py: line 4 is not valid Python"),
        ("import no_such_package", "Tank", "ModuleNotFoundError in m.py, line 4"),
        ("raise SystemExit", "Tank", '__name__ == "__main__"'),
        ("open('no-such-file')", "Tank", "list it in system.files"),
        ("class Plain: pass", "Plain", "must derive from jcc_dist.System"),
        ("def make(size): pass", "make", "make needs size"),
        ("def make(): 1 / 0", "make", "making make raised ZeroDivisionError in m.py, line 4"),
    ],
)
def test_a_faulty_model_file(write, refusal, imports, name, message):
    path = write("m.py", MODEL.format(imports=imports, inflow=1))
    assert message in refusal(build, f"{path}:{name}")


def test_a_sibling_imported_inside_a_method_is_explained(write, refusal):
    write("rain.py", "AMOUNT = 1")
    path = write("m.py", MODEL.format(imports="def late():\n import rain", inflow="late()"))
    assert "at the top of the file" in refusal(build, f"{path}:Tank")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_saved_on_windows(write, encoding):
    text = MODEL.format(imports="", inflow="ord('é')").replace("\n", "\r\n")
    assert inflow(build(f"{write('m.py', text.encode(encoding))}:Tank")) == ord("é")
