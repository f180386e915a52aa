"""Accepts a batch of jobs: checks them all, gives each its run, and puts them in the queue."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jcc_dist.errors import JccError
from jcc_dist.head.desk import Desk, job_folder, note_in_log, save
from jcc_dist.job.job import Job
from jcc_dist.job.load import load_job
from jcc_dist.launch import mlflow_uri
from jcc_dist.pipeline.pareto import check_fronts
from jcc_dist.pipeline.record import parameters_of
from jcc_dist.pipeline.solvers import solver_for
from jcc_dist.runs.claim import check_empty, clear
from jcc_dist.runs.folder import Folder, home
from jcc_dist.runs.names import FRONT, JOB, STUDY, STUDY_NAMES
from jcc_dist.runs.study import Member, begin_study
from jcc_dist.runs.submission import Submission, is_id, keep_settings
from jcc_dist.runs.writing import creating
from jcc_dist.service import protocol
from jcc_dist.service.protocol import Batch, Order
from jcc_dist.tracking.tracker import record_waiting


def accept(desk: Desk, batch: Batch) -> None:
    """Queue all the jobs, or raise the error of the first that is refused and queue none."""
    ids = [order.id for order in batch.orders] + ([batch.study] if batch.study else [])
    if not all(is_id(job_id) and not (home() / job_id).exists() for job_id in ids):
        raise JccError("The id of a job is taken, or is no id. Submit it again.")
    mlflow_uri.adopt(batch.tracking)
    out = _resolved(batch.out)
    with ExitStack() as stack:
        jobs = {order.id: stack.enter_context(_checked(order, batch)) for order in batch.orders}
        results = {order.id: _result_folder(order, batch, out) for order in batch.orders}
        for result in results.values():
            check_empty(result)
        # A study's folder may hold other things, but none that the study would overwrite.
        if batch.study and out and any(map(out.exists, STUDY_NAMES)):
            check_empty(out)
        with ExitStack() as undo:
            for job_id in ids:
                undo.callback(Folder.at(home()).remove, job_id)
            labels = _begin_study(batch, out, results)
            if batch.study and out:
                undo.callback(out.remove, STUDY)
            for order in batch.orders:
                _create(order, batch, jobs[order.id], results[order.id], labels)
                if results[order.id] != job_folder(order.id) and batch.command != "pareto":
                    undo.callback(clear, results[order.id])
            undo.pop_all()
        if batch.command != "pareto":
            for job_id, job in jobs.items():
                parameters = parameters_of(job, learned=batch.command == "train")
                record_waiting(results[job_id], job.name, parameters)
    _line_up(desk, batch, out, results)


def _resolved(out: str | None) -> Folder | None:
    """The folder that --out names on this machine. A relative path starts from JCC_HOME."""
    if out is None:
        return None
    path = out.removeprefix("file://")
    return Folder.at(out if "://" in path else home() / Path(path).expanduser())


def _result_folder(order: Order, batch: Batch, out: Folder | None) -> Folder:
    if out:
        return out / order.id if batch.study or len(batch.orders) > 1 else out
    return job_folder(order.id) / FRONT if batch.command == "pareto" else job_folder(order.id)


@contextmanager
def _checked(order: Order, batch: Batch) -> Iterator[Job]:
    """The job, once it has passed the checks that a solve begins with."""
    with TemporaryDirectory(prefix="jcc-") as scratch:
        _unpack(order, Folder.at(scratch))
        try:
            job = load_job(Path(scratch, JOB))
            if batch.command == "pareto":
                check_fronts(job)
            else:
                solver_for(job, learns=batch.command == "train").check(job)
        except JccError as error:
            error.args = (_in_users_names(str(error), scratch, order),)
            raise
        yield job


def _unpack(order: Order, folder: Folder) -> None:
    """Write a job's files into the folder, under their own names.

    Ray has unpacked the errand's first archive into the working folder, and others into `sys.path`.
    """
    for name, key in order.files.items():
        if ".." in Path(name).parts or Path(name).is_absolute():
            raise JccError(f"The job's file {name} is not inside its bundle.")
        places = (Path(root, protocol.BLOBS, key) for root in (".", *sys.path))
        folder.write(name, next(place for place in places if place.exists()).read_bytes())


def _in_users_names(message: str, scratch: str, order: Order) -> str:
    """A message without the temporary paths of the job's files, which mean nothing to its owner."""
    message = message.replace(f"{scratch}/{JOB}", order.source or "the job")
    for name in sorted(order.files, key=len, reverse=True):
        short = name.removeprefix("inputs/code/") if "/code/" in name else Path(name).name
        message = message.replace(f"{scratch}/{name}", short).replace(name, short)
    return message


def _begin_study(batch: Batch, out: Folder | None, results: dict[str, Folder]) -> dict[str, Any]:
    """Write any study.json, and return what the study adds to the headers of its runs."""
    if not batch.study:
        return {}
    members = [Member(results[order.id].url, order.values) for order in batch.orders]
    return begin_study(out or job_folder(batch.study), str(batch.study_title), members)


def _create(order: Order, batch: Batch, job: Job, result: Folder, labels: dict[str, Any]) -> None:
    """Store the job, as a run that `jcc resume` can finish at any time."""
    if batch.command == "pareto":
        _unpack(order, job_folder(order.id))
        return
    learns = batch.command == "train"
    header: dict[str, Any] = {
        "solver": solver_for(job, learns).name,
        "id": order.id,
        "owner": batch.owner,
    }
    if not learns:  # the grid is None because its defaults are yet to be chosen
        header |= {"plan": batch.counts, "stated": batch.counts, "grid": None}
    with creating(result, job, header | {"title": order.title} | labels):
        pass


def _line_up(desk: Desk, batch: Batch, out: Folder | None, results: dict[str, Folder]) -> None:
    """Put the jobs at the end of the queue, and after them any study, which draws up its table."""
    common = Submission(batch.command, batch.owner, submitted=time.time())
    submissions = {
        order.id: replace(
            common,
            out=None if results[order.id] == job_folder(order.id) else results[order.id].url,
            changes=order.changes,
            values=order.values or None,
            study=batch.study,
            counts=batch.counts,
            cpus=batch.cpus,
            time_limit=batch.time_limit,
        )
        for order in batch.orders
    }
    if batch.study:
        submissions[batch.study] = replace(common, command="study", out=out.url if out else None)
    with desk.changing():
        for job_id, submission in submissions.items():
            submission.submitted = time.time()  # distinct, as jobs are listed in this order
            keep_settings(job_id, batch.tracking)
            desk.line_up(submission)
            save(job_id, submission)
            note_in_log(job_id, f"Submitted by {batch.owner}.")
