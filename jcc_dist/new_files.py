"""Write the files that a user asks for: whole or not at all, and never over another file."""

import os
import uuid
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from jcc_dist.errors import InputError, JccError, is_full_disk


class WriteError(JccError, OSError):
    """The file system refused a file. `errno` says why."""


def write_new_files(contents: Mapping[Path, bytes]) -> None:
    """Create all these files, with any folders above them. After a failure, none of them exists."""
    check_absent(contents)
    with ExitStack() as undo:
        for path, content in contents.items():
            try:
                _write_new_file(path, content)
            except OSError as error:
                raise _cannot_write(path, error) from error
            undo.callback(_remove, path)
        undo.pop_all()


def check_absent(paths: Iterable[Path]) -> None:
    """Refuse a name that is taken. Call this before any long work on the files' contents."""
    for path in paths:
        if os.path.lexists(path):
            raise _exists(path)


def _write_new_file(path: Path, content: bytes) -> None:
    """Write a draft beside the file, which gets the file's name only once it is on the disk."""
    with suppress(FileExistsError):  # if the folder is a file, opening the draft says so
        path.parent.mkdir(parents=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # a network file system may report a full disk only now
        _publish(draft, path)
    except FileExistsError:
        raise _exists(path) from None
    finally:
        _remove(draft)


def _publish(draft: Path, path: Path) -> None:
    """Give the draft its name, or raise FileExistsError. A plain rename would overwrite."""
    try:
        os.link(draft, path)
    except OSError:
        # FAT and many network shares have no hard links. Reserve the name, and then replace it.
        path.touch(exist_ok=False)
        try:
            draft.replace(path)
        except BaseException:
            _remove(path)
            raise


def _remove(path: Path) -> None:
    with suppress(OSError):  # the error that led here is the one to report
        path.unlink()


def _exists(path: Path) -> InputError:
    return InputError(f"{path} exists, and nothing is ever overwritten. Remove it or name another.")


def _cannot_write(path: Path, cause: OSError) -> WriteError:
    advice = "Free some space, or name" if is_full_disk(cause) else "Name"
    error = WriteError(
        f"{path} was not written: {cause.strerror or cause}. {advice} another place for it."
    )
    error.errno = cause.errno
    return error
