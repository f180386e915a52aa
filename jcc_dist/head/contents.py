"""Lists the files of a job's result, for a user who is about to fetch them.

A file is `{"name", "pieces"}`, and a piece `{"path", "bytes", "checksum"}`, with its path on the
board. Ray serves only whole files from the head's disk. So a file that is large, or in an object
store, is copied into pieces, and a broken connection loses no more than one of them.
"""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from jcc_dist.runs.folder import Folder, checksum, is_draft
from jcc_dist.runs.names import JOURNAL, LOCK, VALUE_CHUNK, WORK
from jcc_dist.service import protocol

PIECE_BYTES = 2**23  # as large as the largest chunk of an array
PIECE_SECONDS = 6 * 3600  # for which a copied piece is kept


def run_files(run: Folder, values: bool) -> list[str]:
    """The files of a run that belong in a copy. Without its journal, a copy has no records."""
    return [
        name
        for name in run.files()
        if name.partition("/")[0] not in (JOURNAL, LOCK, WORK)
        and (values or not VALUE_CHUNK.fullmatch(name))
    ]


def listed(
    job_id: str, result: Folder, names: list[str], staged: Path, prefix: str = ""
) -> Iterator[dict[str, Any]]:
    """Describe those of these files that exist. `prefix` goes before their names in the copy."""
    for name in names:
        if is_draft(name) or not result.exists(name):
            continue
        path = result.local and result.local / name
        if path and (path.is_symlink() or not path.is_file()):
            continue  # a link could lead anywhere
        if path and path.stat().st_size <= PIECE_BYTES:
            pieces = [_piece(f"{protocol.RESULTS}/{job_id}/{name}", path.read_bytes())]
        else:
            pieces = list(_staged_pieces(result, name, staged))
        yield {"name": prefix + name, "pieces": pieces}


def remove_old_pieces(staged: Path) -> None:
    """Delete the pieces that no fetch has asked for lately."""
    for piece in staged.glob("*"):
        with suppress(OSError):
            if piece.stat().st_mtime < time.time() - PIECE_SECONDS:
                piece.unlink()


def _staged_pieces(result: Folder, name: str, staged: Path) -> Iterator[dict[str, Any]]:
    filesystem, root = result.filesystem()
    with filesystem.open(f"{root}/{name}", "rb") as file:
        while content := file.read(PIECE_BYTES):
            key = checksum(content)
            if (staged / key).exists():
                os.utime(staged / key)  # keeps it for longer
            else:
                Folder.at(staged).write(key, content)
            yield _piece(f"{protocol.STAGED}/{key}", content)


def _piece(path: str, content: bytes) -> dict[str, Any]:
    return {"path": path, "bytes": len(content), "checksum": checksum(content)}
