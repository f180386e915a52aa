"""Studies: their runs, their table, and their parent run in a real MLflow."""

import csv
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import jcc_dist as jcc
from jcc_dist.cli.study import end_with_study, print_study
from jcc_dist.engine.base import silent
from jcc_dist.engine.plan import Counts
from jcc_dist.job.variants import variants
from jcc_dist.pipeline.study import conclude_study, resume_study, solve_study
from jcc_dist.report import study as figure
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.study import Member, begin_study
from jcc_dist.tracking.process import early_uploader
from tests.service.support import TABLE, Shell, mlflow_client

SETTINGS = ["name==SUM(1)", "simulation.episodes=1000"]
EACH = "problem.alpha=0.99999,0.7,0.9"


def rows_of(folder):
    with Path(folder, "study.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One that is stopped in its third job, and then resumed."""
    folder = tmp_path_factory.mktemp("study") / "out"

    def interrupt(activity, done, total):
        if activity.startswith("Job 3"):
            raise KeyboardInterrupt

    with early_uploader():
        with pytest.raises(KeyboardInterrupt) as interruption:
            solve_study(variants([TABLE], SETTINGS, [EACH]), None, Counts(), folder, interrupt)
        stopped = rows_of(folder)
        result = resume_study(Folder.at(folder), None, silent)
    return SimpleNamespace(folder=folder, advice=interruption.value, stopped=stopped, result=result)


def test_a_failed_job_loses_no_other_and_a_stopped_study_resumes(study):
    assert [row["status"] for row in study.stopped] == ["failed", "complete", "unfinished"]
    assert study.advice.__notes__ == [f"To finish the study: jcc resume {study.folder}"]
    failed, kept, resumed = rows_of(study.folder)
    assert "cannot be reached" in failed["error"] and failed["simulated.safety"] == ""
    assert kept == study.stopped[1]
    assert (resumed["job"], resumed["problem.alpha"]) == ("'=SUM(1)", "0.9")
    summary = jcc.load_run(resumed["run"]).summary
    assert float(resumed["simulated.safety_low"]) == summary["simulated"]["safety_low"]
    assert summary["grid"]["safety"] == pytest.approx(0.9)


def test_mlflow_has_one_parent_with_a_row_for_each_job(study):
    client = mlflow_client(study.result["mlflow_tracking_uri"])
    parent = client.get_run(study.result["mlflow_run_id"])
    query = f"tags.`jcc.group` = '{study.result['title']}'"
    records = client.search_runs([parent.info.experiment_id], query, order_by=["start_time"])
    assert [record.info.status for record in records] == ["FAILED"] * 2 + ["FINISHED"] * 2
    parents = [record.data.tags.get("mlflow.parentRunId") for record in records]
    assert parents == [None, *[parent.info.run_id] * 3]
    assert records[1].data.params["problem.alpha"] == "0.99999"
    stored = client.download_artifacts(parent.info.run_id, "")
    assert rows_of(stored) == rows_of(study.folder) and Path(stored, "study.png").exists()


def test_concluding_again_changes_nothing(study):
    written = {path: path.stat().st_mtime_ns for path in study.folder.iterdir()}
    assert conclude_study(Folder.at(study.folder)) == study.result
    assert written == {path: path.stat().st_mtime_ns for path in study.folder.iterdir()}


def test_the_printed_table_and_the_figure_show_intervals_and_warnings(study, capsys):
    *others, last = study.result["jobs"]
    figures = last["summary"]["simulated"] | {"cost_safe_low": 5.12345, "cost_safe_high": 5.4321}
    summary = last["summary"] | {"simulated": figures, "warnings": ["The cells are coarse."]}
    jobs = [*others, last | {"summary": summary}]
    print_study(study.result | {"jobs": jobs}, as_json=False)
    printed = capsys.readouterr().out
    assert "5.123 to 5.433" in printed and "Job 3. Warning: The cells are coarse." in printed
    legend = figure.draw("title", jobs).axes[-1].get_legend()
    assert {text.get_text() for text in legend.texts} == {"α", "no result", "has a warning"}
    with pytest.raises(jcc.UnreachableError, match=r"job 1 \(problem.alpha=0.99999\): α"):
        end_with_study(study.result, as_json=True)


@pytest.mark.usefixtures("untracked")
def test_runs_may_lie_elsewhere_be_removed_or_never_have_started(study, tmp_path):
    complete = study.result["jobs"][1]["run"]
    for name in ("cancelled", "crashed"):
        Folder.at(tmp_path / name).write_json("run.json", {"name": name})
    urls = [shutil.copytree(complete, tmp_path / "complete")]
    urls += [tmp_path / name for name in ("cancelled", "crashed", "gone")]
    members = [Member(str(url), f"problem.start=[{i}, 1] x='a b=c'") for i, url in enumerate(urls)]
    Path(urls[0], "tracking.json").unlink()
    begin_study(Folder.at(tmp_path / "study"), "title", members)
    jobs = conclude_study(Folder.at(tmp_path / "study"), {str(urls[2]): "It crashed."})["jobs"]
    assert [job["status"] for job in jobs] == ["complete", "unfinished", "failed", "removed"]
    assert jobs[1]["values"] == {"problem.start": "[1, 1]", "x": "'a b=c'"}


def test_bad_input_is_refused_before_anything_is_written(study, tmp_path):
    jobs = variants([TABLE], [], [EACH])
    with pytest.raises(jcc.InputError, match="holds a study"):
        solve_study(jobs, None, Counts(), study.folder, silent)
    with pytest.raises(jcc.InputError, match="not a Ray address"):
        solve_study(jobs, "head", Counts(), tmp_path / "out", silent)
    assert not any(tmp_path.iterdir())


def test_on_ray_the_jobs_have_the_same_results_and_errors(study, tmp_path):
    shell = Shell(tmp_path / "home", {"JCC_DEFER_TRACKING": 1})
    arguments = [word for setting in SETTINGS for word in ("--set", setting)]
    arguments += ["--each", "problem.alpha=0.99999,0.7", "--ray", "local"]
    jobs = shell.json("solve", TABLE, *arguments, status=3)["jobs"]
    assert [job["error"] for job in jobs] == [study.result["jobs"][0]["error"], None]
    for key in ("value", "grid", "simulated"):
        assert jobs[1]["summary"][key] == study.result["jobs"][1]["summary"][key]
