"""A job whose --out has been cleared, and given to another job."""

import uuid

import pytest

from jcc_dist.cli.submitted import _solve
from jcc_dist.errors import InputError
from jcc_dist.head.board import Board
from jcc_dist.head.desk import job_folder
from jcc_dist.head.uploads import note_state
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.submission import Submission
from jcc_dist.runs.writing import complete
from jcc_dist.tracking.journal import Journal

pytestmark = pytest.mark.usefixtures("untracked")


@pytest.fixture(params=["disk", "store"])
def run(request, tmp_path):
    """The run of the job "later", in a folder that "earlier" has named too."""
    is_local = request.param == "disk"
    run = Folder.at(tmp_path / "run" if is_local else f"memory://{uuid.uuid4().hex}")
    run.write_json("run.json", {"id": "later"})
    for name in ("earlier", "later"):
        Submission("solve", "ann", 0, out=run.url, status="FAILED").write(job_folder(name))
    return run


def test_only_the_owner_of_a_run_shows_its_summary(run, tmp_path):
    complete(run, {"mlflow_run_id": None})
    board = Board(tmp_path / "board", tmp_path / "staged")
    board.refresh()
    assert board.status("later").summary and board.status("earlier").summary is None


def test_only_the_owner_of_a_run_ends_its_record(run):
    Journal("run", "unused", "jcc", {}, status="SCHEDULED").write(run)
    for name, status in (("earlier", "SCHEDULED"), ("later", "FAILED")):
        note_state(name, Submission.read(job_folder(name)))
        assert Journal.read(run).status == status


def test_a_job_does_not_solve_anothers_run(run):
    folder = job_folder("earlier")
    with pytest.raises(InputError, match="another run"):
        _solve(Submission.read(folder), folder, run, "local", progress=print)
