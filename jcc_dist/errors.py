"""The errors that users are meant to read. Each message gives the cause, and how to fix it."""

import errno
import shlex
import sys
from collections.abc import Sequence


class JccError(Exception):
    """The base of this package's errors. `exit_status` is that of the `jcc` command.

    It is raised itself for failures that are not due to the job, such as a full disk.
    """

    exit_status = 1


class InputError(JccError, ValueError):
    """A job, or a file that it names, cannot be used as it stands."""

    exit_status = 2


class UnreachableError(JccError):
    """α cannot be reached or certified. `highest` is the highest α that can."""

    exit_status = 3

    def __init__(self, message: str, highest: float = 0.0) -> None:
        super().__init__(message)
        self.highest = highest


def joint_error(failures: Sequence[tuple[str, int]]) -> JccError:
    """One error for these messages and exit statuses. It has their status, if all have the same."""
    statuses = {status for _, status in failures}
    kinds = [kind for kind in (InputError, UnreachableError) if statuses == {kind.exit_status}]
    kind = kinds[0] if kinds else JccError
    return kind("\n".join(message for message, _ in failures))


def is_full_disk(error: BaseException) -> bool:
    """Whether the error means that a disk is full, or that the user's quota is used up."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def install_command(extra: str) -> str:
    """The shell command that installs an optional extra, such as "s3", for this interpreter."""
    return shlex.join([sys.executable, "-m", "pip", "install", f"jcc-dist[{extra}]"])
