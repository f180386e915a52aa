"""The errors that users are meant to read. Each names its cause and the mend."""

import errno
import shlex
import sys


class JccError(Exception):
    """Something went wrong that is neither the input's fault nor α's."""

    exit_status = 1


class InputError(JccError, ValueError):
    """A job, or a file that it names, cannot be used as it stands."""

    exit_status = 2


class UnreachableError(JccError):
    """α cannot be reached or certified. `highest` is the probability that can."""

    exit_status = 3

    def __init__(self, message: str, highest: float = 0.0) -> None:
        super().__init__(message)
        self.highest = highest


def is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def installing(extra: str) -> str:
    """The command that adds an extra to this very installation, from any folder."""
    return shlex.join([sys.executable, "-m", "pip", "install", f"jcc-dist[{extra}]"])
