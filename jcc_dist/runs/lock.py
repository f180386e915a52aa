"""One driver for each run. The lock of a driver that was killed frees itself."""

from contextlib import AbstractContextManager

from jcc_dist.runs.file_lock import held_on_disk, is_held_on_disk
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.lease import Lease


def exclusive(folder: Folder) -> AbstractContextManager[None]:
    """Hold the run, whose folder is made if need be, or raise a JccError that names who does."""
    return Lease(folder).held() if folder.local is None else held_on_disk(folder, folder.local)


def is_held(folder: Folder) -> bool:
    """Whether a driver is writing the run now."""
    return Lease(folder).is_held() if folder.local is None else is_held_on_disk(folder.local)
