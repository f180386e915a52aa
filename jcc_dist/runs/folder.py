"""A run's folder, on a disk or in an object store."""

import hashlib
import json
import os
import re
import secrets
import shutil
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError, JccError, install_command

# The URLs of runs that another driver has taken over while this process was writing them.
_forbidden_urls: set[str] = set()


def home() -> Path:
    """JCC_HOME: the folder for runs, the embedded MLflow database and cached kernels."""
    return Path(os.environ.get("JCC_HOME") or "jcc-runs").expanduser().absolute()


def new_name(job_name: str) -> str:
    """A unique name for a run's folder or a submitted job, such as slit-20300131-120000-a1b2c3."""
    stem = re.sub(r"[^\w.-]+", "-", job_name)[:40].strip("-.") or "run"
    return f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


def as_json(value: Any) -> bytes:
    """The content of a JSON file. NaN and infinity are refused, as JSON does not have them."""
    return json.dumps(value, indent=2, allow_nan=False).encode() + b"\n"


def checksum(content: bytes) -> str:
    """The SHA-256 digest, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def is_draft(name: str) -> bool:
    """Whether this is the temporary name under which we or Zarr write a file until it is whole."""
    return re.search(r"\.[0-9a-f]{32}\.partial$", name) is not None


def is_there(path: Path) -> bool:
    """Whether a file exists, even if another machine has only just written it.

    NFS remembers for up to a minute that a name was missing. Opening a folder makes it ask again.
    """
    if os.path.exists(path):  # noqa: PTH110, as Path.exists raises without permission
        return True
    if path == path.parent or not is_there(path.parent):
        return False
    with suppress(OSError):
        os.close(os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY))
    return os.path.exists(path)  # noqa: PTH110


@dataclass(frozen=True)
class Folder:
    """A folder on a disk or in an object store. Names of files are relative to it.

    Every write is atomic: a reader sees either the whole file or none of it.
    """

    url: str  # an absolute path, or a URL such as s3://bucket/run

    @classmethod
    def at(cls, where: str | Path) -> "Folder":
        """The folder at a path or URL as a user gave it, which may be relative or hold a ~."""
        text = str(where).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100
        if re.search(r"[*?\[]", text):  # fsspec would copy and remove all that matches
            raise InputError(f"{text} would be read as a pattern. Give a URL without *, ? and [.")
        return cls(text.rstrip("/"))

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.url}/{name}")

    @property
    def local(self) -> Path | None:
        """The folder's path, or None if it is in an object store."""
        return None if "://" in self.url else Path(self.url)

    @property
    def key(self) -> str:
        """A digest of the URL, which can name a file that refers to this folder."""
        return checksum(os.fsencode(self.url))[:32]

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this folder's path in it."""
        import fsspec

        if self.local is not None:  # not parsed as a URL, in which "::" has a meaning
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self.url} cannot be opened: {error}. Give a folder, or an s3:// URL after "
                f"adding the s3 extra: {install_command('s3')}"
            ) from error

    def forbid_writing(self) -> None:
        """Make `check_writable` fail for this folder and all below it, in every thread."""
        _forbidden_urls.add(self.url)

    def allow_writing(self) -> None:
        """Undo `forbid_writing`."""
        _forbidden_urls.discard(self.url)

    def check_writable(self) -> None:
        """Raise PermissionError if this process has lost the lock on the run that holds it."""
        for url in _forbidden_urls.copy():
            if f"{self.url}/".startswith(f"{url}/"):
                raise PermissionError(f"Another driver has taken over {url}.")

    def exists(self, name: str) -> bool:
        """Whether there is a file or subfolder of this name."""
        if self.local is not None:
            return is_there(self.local / name)
        fs, root = self.filesystem()
        return bool(fs.exists(f"{root}/{name}"))

    def files(self) -> list[str]:
        """The relative paths of all files in this folder and its subfolders."""
        if self.local is not None:  # ten times as fast as fsspec
            paths = (f"{parent}/{name}" for parent, _, names in os.walk(self.url) for name in names)
            return sorted(path[len(self.url) + 1 :] for path in paths)
        fs, root = self.filesystem()
        names = (path[len(root) + 1 :] for path in fs.find(root))
        # A web console makes a folder as an empty object whose name ends in a slash.
        return [name for name in names if name and not name.endswith("/")]

    def read(self, name: str) -> bytes:
        """The content of a file. Raises FileNotFoundError if it is missing."""
        if self.local is not None:
            is_there(self.local / name)  # makes NFS look again
            return (self.local / name).read_bytes()
        fs, root = self.filesystem()
        return bytes(fs.cat_file(f"{root}/{name}"))

    def write(self, name: str, data: bytes) -> None:
        """Create or replace a file, with any folders above it, and flush it to the disk."""
        self.check_writable()
        if self.local is None:
            fs, root = self.filesystem()
            fs.pipe_file(f"{root}/{name}", data)
            return
        path = self.local / name
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def read_json(self, name: str) -> Any:
        """The value in a JSON file. Raises FileNotFoundError, or ValueError if it is not JSON."""
        return json.loads(self.read(name))

    def write_json(self, name: str, value: Any) -> None:
        """Create or replace a JSON file."""
        self.write(name, as_json(value))

    def remove(self, name: str) -> None:
        """Remove a file or a whole subfolder, if it exists."""
        self.check_writable()
        fs, root = self.filesystem()
        if fs.exists(f"{root}/{name}"):
            fs.rm(f"{root}/{name}", recursive=True)

    def copy_to(self, other: "Folder") -> None:
        """Copy all files within one file system, as hard links if possible, and flush them."""
        other.check_writable()
        names = [name for name in self.files() if not is_draft(name)]
        if self.local is None or other.local is None:
            fs, root = self.filesystem()
            _, other_root = other.filesystem()
            sources = [f"{root}/{name}" for name in names]
            targets = [f"{other_root}/{name}" for name in names]
            fs.copy(sources, targets)
            return
        for name in names:
            target = other.local / name
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                target.hardlink_to(self.local / name)
            except OSError:
                shutil.copyfile(self.local / name, target)
            with target.open("rb") as file:
                os.fsync(file.fileno())


class DamagedError(JccError):
    """A stored file is missing or fails its checksum."""

    @classmethod
    def of(cls, file: Folder, missing: bool) -> "DamagedError":
        """The error for the file at `file.url`, with its advice."""
        state = "missing" if missing else "damaged"
        return cls(f"{file.url} is {state}. Restore it from a copy, or solve the job again.")
