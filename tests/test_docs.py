"""The manual's examples run as they stand, and all that it mentions exists."""

import ast
import json
import os
import pkgutil
import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import jcc_dist as jcc
from jcc_dist.job.schema import Sections
from jcc_dist.pipeline.examples import examples
from jcc_dist.service.client import Handle
from tests.notebooks import execute
from tests.support import ROOT

BLOCK = re.compile(
    r"(?:Save this as `(\S+)`:\n\n)?```(sh|python|toml|csv|drn|c)\n(.*?)```", re.DOTALL
)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Setting up is what .ci/run does; `jcc ui` serves until it is stopped, and has a test of its own.
ELSEWHERE = ("make ", "git ", "cd ", "pip ", "python3 -m venv", "source ", "jcc ui")

FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
FILE = re.compile(
    r"[\w.-]+(/[\w.-]+)+/?|[\w.-]+/|[\w-]+\.(py|md|toml|txt|csv|json|ya?ml|sh|npz|parquet|png|zarr|db)"
)
FOLDERS = ("jcc_dist", "tests", "benchmarks", "cluster", "jobs", "docs", ".ci")
NOT_OURS = {"DiscreteDP", "JobSubmissionClient", "solve_ivp"}  # other libraries' names


@pytest.mark.parametrize(
    ("page", "fewest"),
    [("README.md", 3), ("docs/tutorial.md", 7), ("docs/extending.md", 2), ("docs/c-export.md", 8)],
)
def test_a_pages_commands_and_code_run(tmp_path, page, fewest):
    settings = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    commands = []
    for name, language, text in BLOCK.findall((ROOT / page).read_text("utf-8")):
        if name:
            (tmp_path / name).write_text(text, "utf-8")
        elif language == "python":
            commands.append([sys.executable, "-c", text])
        elif language == "sh":
            commands += [
                ["sh", "-c", line] for line in text.splitlines() if not line.startswith(ELSEWHERE)
            ]
    assert len(commands) >= fewest
    for command in commands:
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, (command, done.stderr)


def test_the_notebook_runs_to_a_certified_controller(untracked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    notebook = json.loads((ROOT / "docs" / "notebook.ipynb").read_text("utf-8"))
    stored = kinds_of_output(notebook)
    names = execute(notebook)
    alpha = names["job"].problem.alpha
    assert names["run"].summary["simulated"]["safety_low"] >= alpha
    assert names["exported"]["simulated"]["safety_low"] >= alpha
    assert kinds_of_output(notebook) == stored, "run python -m benchmarks.pictures notebook"


def kinds_of_output(notebook):
    cells = [cell.get("outputs", []) for cell in notebook["cells"]]
    return [[list(output.get("data", ["text"])) for output in outputs] for outputs in cells]


def test_the_gallery_shows_every_example():
    rows = (ROOT / "docs" / "gallery" / "index.md").read_text("utf-8")
    shown = re.findall(r"^\| \[!\[.*`jcc init (\w+)`.*`jcc solve \1.toml`", rows, re.MULTILINE)
    assert sorted(shown) == list(examples())


def test_the_reference_has_every_public_name():
    hooks = (ROOT / "docs" / "theme" / "hooks.py").read_text("utf-8")
    assert set(re.findall(r'"jcc_dist\.(\w+)":', hooks)) == set(jcc.__all__)


@pytest.mark.parametrize(
    "page", ["job-file.md", "tables-and-maps.md", "own-systems.md", "real-systems.md"]
)
def test_a_reference_pages_jobs_build(tmp_path, monkeypatch, page):
    from jcc_dist.problem.build import build_problem

    monkeypatch.chdir(tmp_path)
    names = {}
    for name, language, text in BLOCK.findall((ROOT / "docs" / page).read_text("utf-8")):
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
    jobs = [jcc.load_job(path) for path in tmp_path.glob("*.toml")]
    jobs += [value for value in names.values() if isinstance(value, jcc.Job)]
    assert jobs
    for job in jobs:
        build_problem(job)


@cache
def project_paths():
    paths = [*ROOT.iterdir(), *(path for name in FOLDERS for path in (ROOT / name).rglob("*"))]
    return [f"/{path.relative_to(ROOT).as_posix()}" for path in paths]


@cache
def code_vocabulary():
    """The identifiers and the strings of our code, without its comments and docstrings."""
    identifiers, strings = set(), set()
    for path in (*ROOT.glob("jcc_dist/**/*.py"), *ROOT.glob("benchmarks/*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            identifiers |= {getattr(node, field, None) for field in ("id", "name", "attr", "arg")}
            if isinstance(node, ast.Constant) and node not in docstrings:
                strings.add(node.value)
    return identifiers, {string for string in strings if isinstance(string, str)}


def link_resolves(link, page):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", target.read_text("utf-8")), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def file_resolves(path):
    """In the project, whose stored runs count too, or named by the code that writes it."""
    path = path.removeprefix("./").removeprefix("JCC_HOME/").removeprefix("RUN/").rstrip("/")
    if path.startswith("build/site"):  # which `make docs` makes
        return True
    return path in code_vocabulary()[1] or any(p.endswith(f"/{path}") for p in project_paths())


def is_job_key(parts, section=Sections):
    if not parts:
        return True
    fields = {f.alias or key: f for key, f in getattr(section, "model_fields", {}).items()}
    if parts[0] not in fields:
        return False
    kind = fields[parts[0]].annotation
    return any(is_job_key(parts[1:], option) for option in (kind, *get_args(kind)))


def is_member(parts, owner):
    for part in parts:
        members = owner if isinstance(owner, dict) else dir(owner)
        if part not in members:
            # A part of the summary that does not apply to this run has no keys to look at.
            return owner is None and any(part in known for known in code_vocabulary())
        owner = owner[part] if isinstance(owner, dict) else getattr(owner, part)
    return True


def name_resolves(name, objects):
    """A key of the job or the summary, an attribute, a string such as a tag, or an import."""
    parts = name.split(".")
    if is_job_key(parts) or is_member(parts, objects) or name in code_vocabulary()[1]:
        return True
    ours = [p for p in project_paths() if p.startswith("/jcc_dist/")]
    packages = [p.split("/")[1:-1] for p in ours if p.endswith(f"/{parts[0]}.py")]
    for package in ([], *packages):
        with suppress(ImportError, AttributeError):
            pkgutil.resolve_name(".".join([*package, *parts]))
            return True
    return False


def identifier_resolves(name):
    identifiers, strings = code_vocabulary()
    return name in identifiers or name in strings


def unresolved(page, objects):
    """The page's links, files and names that lead nowhere."""
    text = page.read_text("utf-8")
    prose, code = FENCED.sub("", text), "\n".join(FENCED.findall(text))
    links = re.findall(r"\]\((?!https?:)([^)]*)\)", prose)
    missing = [link for link in links if not link_resolves(link, page)]

    # The reader's own files and variables are those that the page's examples introduce.
    own = {*re.findall(r"Save this as `(\S+)`", text), *re.findall(r"[\w.]+", code)}
    mentions = {re.sub(r"\(.*\)$|=.*| = .*", "", span) for span in re.findall(r"`(.+?)`", prose)}
    ours = rf"(?<![\w./])(?:{'|'.join(map(re.escape, FOLDERS))})[./][\w./-]*\w"
    for mention in sorted(mentions - own | set(re.findall(ours, text))):
        if FILE.fullmatch(mention):
            found = file_resolves(mention)
        elif re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+", mention):
            found = name_resolves(mention, objects)
        elif re.fullmatch(r"[A-Z][a-z]\w+|[a-z]\w*_\w+", mention):
            found = identifier_resolves(mention) or mention in NOT_OURS
        else:
            continue
        if not found:
            missing.append(mention)
    return missing


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    """The summary's keys, and the objects that the manual calls by these names."""
    from jcc_dist.rl import Environment

    job = jcc.load_job(ROOT / "jobs/courier.toml")
    run = jcc.solve(job, out=tmp_path_factory.mktemp("docs") / "run")
    env = Environment(jcc.load_job(ROOT / "jobs/slit.toml"), lam=1.0)
    named = {"job": job, "run": run, "controller": run.controller(), "env": env}
    optional = {"scenarios": [], "replay": {"conditional": False, "doubts": []}}
    named |= {"client": jcc.Client, "handle": Handle(None, "id")}
    optional |= {"tail": 0.1, "cost_tail": 1.0}
    named["simulated"] = run.summary["simulated"] | optional
    return run.summary | named | {"np": np, "jcc": jcc}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_all_that_a_page_mentions_exists(page, objects):
    assert unresolved(page, objects) == []


@pytest.mark.parametrize(
    ("form", "right", "wrong"),
    [
        ("[a]({})", "page.md", "gone.md"),
        ("[a]({})", "#a-heading", "#a-comment"),
        ("`{}`", "launch/loopback.py", "engine/loopback.py"),
        ("`{}`", "visibility.py", "sight.py"),
        ("`{}`", "pareto.parquet", "front.parquet"),
        ("`{}`", "tracking/", "runs/tracking/"),
        ("`{}`", "jcc_dist.problem.tables.files.read_table", "jcc_dist.problem.tables.read_table"),
        ("`{}`", "rounds.search", "rounds.find"),
        ("`{}=50`", "grid.actions.random", "grid.actions.samples"),
        ("`{}`", "simulated.safety_low", "grid.safety_low"),
        ("`{}(x)`", "controller.act", "controller.step"),
        ("`{}`", "PolicySet", "Explorer"),
        ("`{}`", "plan_job", "roll_call"),
        ("```sh\npython -m {}\n```", "benchmarks.paper", "benchmarks.gone"),
        ("```sh\njcc solve {}\n```", "jobs/slit.toml", "jobs/gone.toml"),
    ],
)
def test_a_stale_mention_is_found(tmp_path, objects, form, right, wrong):
    page = tmp_path / "page.md"
    lines = ["# A heading", "```sh\n# A comment\n```", form.format(right), form.format(wrong)]
    page.write_text("\n\n".join(lines), "utf-8")
    assert unresolved(page, objects) == [wrong]
