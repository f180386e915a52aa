"""Taking a folder for a new run, so that a kill at any moment leaves nothing in the next try's way.

Before run.json exists, a list of checksums tells our own files from a user's, which are never
removed.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from jcc_dist.errors import InputError
from jcc_dist.runs.folder import Folder, checksum
from jcc_dist.runs.lock import exclusive
from jcc_dist.runs.names import HEADER, LOCK, SUMMARY, WORK

_CLAIM = f"{WORK}/claim.json"
_DRAFT = re.compile(r"(.*/)?\.[0-9a-f]{32}\.partial")


def check_empty(folder: Folder) -> list[str]:
    """Refuse a folder that holds more than what a killed start left, and return those files."""
    found = [name for name in folder.files() if name != LOCK]
    claimed = None
    if _CLAIM in found and HEADER not in found:
        with suppress(FileNotFoundError, ValueError, TypeError):
            claimed = dict(folder.read_json(_CLAIM))

    def is_ours(name: str) -> bool:
        if _DRAFT.fullmatch(name) or claimed is None:
            return bool(_DRAFT.fullmatch(name))
        if name in claimed:
            return bool(checksum(folder.read(name)) == claimed[name])
        return name.startswith(f"{WORK}/")

    if (folder.local is not None and folder.local.is_file()) or not all(map(is_ours, found)):
        unfinished = HEADER in found and SUMMARY not in found
        mend = "Give another --out" + ", or finish it with `jcc resume`" * unfinished
        raise InputError(f"{folder.url} is not empty, and nothing is ever overwritten. {mend}.")
    return found


@contextmanager
def claiming(folder: Folder, files: Mapping[str, bytes]) -> Iterator[None]:
    """Hold an empty folder, with these files written. If we made it, it goes if it ends empty."""
    check_empty(folder)
    ours = folder.local if folder.local and not folder.local.exists() else None
    try:
        with exclusive(folder):
            for name in check_empty(folder):
                if name != _CLAIM:
                    folder.remove(name)
            folder.write_json(_CLAIM, {name: checksum(content) for name, content in files.items()})
            for name, content in files.items():
                folder.write(name, content)
            yield
    finally:
        if ours:
            with suppress(OSError):
                ours.rmdir()


def clear(folder: Folder) -> None:
    """Remove all that a claimed folder holds: first what makes it a run, and last the claim."""
    others = {name.partition("/")[0] for name in folder.files()} - {LOCK, HEADER, WORK}
    for name in (HEADER, *others, WORK):
        folder.remove(name)
