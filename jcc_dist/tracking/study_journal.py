"""The journal of a study, whose record in MLflow is the parent of its jobs' records."""

from dataclasses import replace
from typing import Any

from jcc_dist.runs.folder import Folder
from jcc_dist.runs.study import read_study
from jcc_dist.tracking.journal import Journal, new_journal


def study_journal(folder: Folder) -> Journal:
    """The study's journal as it is stored, or a new one. It goes where its jobs' records do."""
    study = read_study(folder)
    journal = Journal.read(folder)
    if journal is None:
        listed: dict[str, dict[str, None]] = {}
        for member in study.members:
            for key, value in member.changes.items():
                listed.setdefault(key, {})[value] = None
        parameters = {f"each.{key}": ", ".join(values) for key, values in listed.items()}
        journal = new_journal(study.title, parameters, group=study.title)
        journal.started = study.started
    journals = (Journal.read(Folder(member.run_url)) for member in study.members)
    first = next(filter(None, journals), journal)
    address: dict[str, Any] = first.address() | {"key": study.key}
    return replace(journal, **address)
