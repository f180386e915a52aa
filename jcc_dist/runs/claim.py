"""Takes an empty folder for a new run, so that the command can be repeated if it is killed.

A run's inputs are written before run.json, which makes the folder a run. So we first write a
claim: the names and checksums of those inputs. With it, the next attempt can tell our leftovers,
which it removes, from a user's files, which are never removed.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from jcc_dist.errors import InputError
from jcc_dist.runs.folder import Folder, checksum, is_draft
from jcc_dist.runs.lock import exclusive
from jcc_dist.runs.names import HEADER, LOCK, LOG, SUBMISSION, SUMMARY, WORK

_CLAIM = f"{WORK}/claim.json"


def check_empty(folder: Folder) -> list[str]:
    """The leftovers of a killed attempt. Raises InputError if the folder holds anything else."""
    names = [name for name in folder.files() if name != LOCK]
    claimed = None
    if _CLAIM in names and HEADER not in names:
        with suppress(FileNotFoundError, ValueError, TypeError):
            claimed = dict(folder.read_json(_CLAIM))

    def is_leftover(name: str) -> bool:
        if is_draft(name):
            return True
        if claimed is None:
            return False
        if name in claimed:
            return bool(checksum(folder.read(name)) == claimed[name])
        return name.startswith(f"{WORK}/")

    is_file = folder.local is not None and folder.local.is_file()
    if is_file or not all(map(is_leftover, names)):
        advice = "Give another --out"
        if HEADER in names and SUMMARY not in names:
            advice += ", or finish it with `jcc resume`"
        raise InputError(f"{folder.url} is not empty, and nothing is ever overwritten. {advice}.")
    return names


@contextmanager
def claiming(folder: Folder, files: Mapping[str, bytes]) -> Iterator[None]:
    """Lock an empty folder for this block, and write these files into it.

    A folder that this has created is removed again if the block leaves it empty.
    """
    check_empty(folder)
    created = folder.local if folder.local and not folder.local.exists() else None
    try:
        with exclusive(folder):
            for name in check_empty(folder):  # again, now that nobody else can write
                if name != _CLAIM:
                    folder.remove(name)
            folder.write_json(_CLAIM, {name: checksum(content) for name, content in files.items()})
            for name, content in files.items():
                folder.write(name, content)
            yield
    finally:
        if created:
            with suppress(OSError):
                created.rmdir()


def clear(folder: Folder) -> None:
    """Remove all that a claimed folder holds.

    run.json goes first and the claim last, so that a kill in between leaves only leftovers.
    """
    others = {name.partition("/")[0] for name in folder.files()} - {LOCK, HEADER, WORK}
    for name in (HEADER, *others, WORK):
        folder.remove(name)


def move_refused(run: Folder, to: Folder) -> None:
    """Move a run that was refused before any work on it, and leave its folder free for another."""
    names = [name for name in run.files() if name not in (LOCK, SUBMISSION, LOG)]
    for name in sorted(names, key=lambda name: name == HEADER):
        to.write(name, run.read(name))
    clear(run)
    if run.local:
        with suppress(OSError):
            run.local.rmdir()
