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

from jcc_dist.errors import InputError, JccError, installing


def home() -> Path:
    """Where runs, the embedded MLflow database and cached kernels live."""
    return Path(os.environ.get("JCC_HOME") or "jcc-runs").expanduser().absolute()


def new_name(job_name: str) -> str:
    """For a run's folder, and for a submitted job."""
    stem = re.sub(r"[^\w.-]+", "-", job_name)[:40].strip("-.") or "run"
    return f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


def as_json(value: Any) -> bytes:
    return json.dumps(value, indent=2, allow_nan=False).encode() + b"\n"


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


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
    """Every write is atomic: a reader sees the whole file or none."""

    url: str  # an absolute path, or a URL such as s3://bucket/run

    @classmethod
    def at(cls, where: str | Path) -> "Folder":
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
        return None if "://" in self.url else Path(self.url)

    @property
    def key(self) -> str:
        """A file name that stands for this folder."""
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
                f"adding the s3 extra: {installing('s3')}"
            ) from error

    def exists(self, name: str) -> bool:
        if self.local is not None:
            return is_there(self.local / name)
        fs, root = self.filesystem()
        return bool(fs.exists(f"{root}/{name}"))

    def files(self) -> list[str]:
        """Every file below, by relative path."""
        if self.local is not None:  # ten times as fast as fsspec
            found = (f"{at}/{name}" for at, _, names in os.walk(self.url) for name in names)
            return sorted(path[len(self.url) + 1 :] for path in found)
        fs, root = self.filesystem()
        return [path[len(root) + 1 :] for path in fs.find(root)]

    def read(self, name: str) -> bytes:
        if self.local is not None:
            is_there(self.local / name)
            return (self.local / name).read_bytes()
        fs, root = self.filesystem()
        return bytes(fs.cat_file(f"{root}/{name}"))

    def write(self, name: str, data: bytes) -> None:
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
        return json.loads(self.read(name))

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, as_json(value))

    def remove(self, name: str) -> None:
        """A file or a whole subfolder, if it is there."""
        fs, root = self.filesystem()
        if fs.exists(f"{root}/{name}"):
            fs.rm(f"{root}/{name}", recursive=True)

    def copy_to(self, other: "Folder") -> None:
        """Copy within one file system, by links where it can, and flush to the disk."""
        names = [name for name in self.files() if not name.endswith(".partial")]
        if self.local is None or other.local is None:
            fs, root = self.filesystem()
            there = other.filesystem()[1]
            fs.copy([f"{root}/{name}" for name in names], [f"{there}/{name}" for name in names])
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
        state = "missing" if missing else "damaged"
        return cls(f"{file.url} is {state}. Restore it from a copy, or solve the job again.")
