"""The one place where users' files are opened and decoded."""

import codecs
import logging
import unicodedata
from pathlib import Path

from jcc_dist.errors import InputError
from jcc_dist.messages import nearest
from jcc_dist.result_warnings import warn

MB = 1_000_000
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"{\\rtf": "a rich-text document",
}

log = logging.getLogger(__name__)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content. Errors leave it to the caller to name the file."""
    try:
        if not path.exists():
            raise InputError(f"there is no such file. {_advice_for_missing_file(path)}")
        if not path.is_file():
            raise InputError("this is a folder or a device. Name a file.")
        if (size := path.stat().st_size) > limit:
            raise InputError(
                f"the file has {size / MB:,.2f} MB, and the limit for its kind is "
                f"{limit / MB:g} MB. Check that it is the right file."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from error


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, path: Path) -> str:
    """Text with plain newlines and no byte-order mark, however it was saved."""
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"this is {kind}. Save its content as plain text (a table as CSV).")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = _from_code_page(data, error, path)
    if "\0" in text:
        raise InputError("this is not a text file. Save it as plain text in UTF-8.")
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS's end-of-file mark
    return _without_code_fence(text.replace("\r\n", "\n").replace("\r", "\n"))


def canonical(name: str) -> str:
    """A name without padding, and with its accents spelled one way."""
    return unicodedata.normalize("NFC", name.strip())


def beside(folder: Path, name: str) -> Path:
    """The file that a path in a user's file means, be it written on Windows or a Mac."""
    forward = name.replace("\\", "/")
    for spelling in (name, forward, *(unicodedata.normalize(f, forward) for f in ("NFC", "NFD"))):
        try:
            if (path := folder / Path(spelling).expanduser()).exists():
                return path
        except (OSError, RuntimeError):
            break
    return folder / name


def _without_code_fence(text: str) -> str:
    """Remove a Markdown fence that was copied with the text. Lines keep their numbers."""
    if text.startswith("```") and (closed := text.rstrip()).endswith("\n```"):
        return closed[closed.index("\n") : -3]
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero half of each ASCII character.
    even = data[:2000:2].count(0)
    odd = data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _from_code_page(data: bytes, error: UnicodeDecodeError, path: Path) -> str:
    """Read what is not UTF-8 as Windows-1252, with a warning, or else refuse it."""
    line = data.count(b"\n", 0, error.start) + 1
    # In a file that is partly UTF-8, one name could silently become two.
    if error.encoding == "utf-8" and b"\0" not in data and data.decode(errors="ignore").isascii():
        text = data.decode("cp1252", errors="replace")
        if "\ufffd" not in text:
            warn(
                log,
                "%s is not UTF-8, so it was read as Windows-1252. If the letter %s in line %d "
                "is wrong, save the file as UTF-8.",
                path,
                text[error.start],
                line,
            )
            return text
    raise InputError(f"line {line} is in an unknown or mixed encoding. Save the file as UTF-8.")


def _advice_for_missing_file(path: Path) -> str:
    if not str(path).isprintable():
        return "Write paths with forward slashes: in double quotes, a backslash is an escape."
    others = (other.name for other in path.parent.iterdir()) if path.parent.is_dir() else ()
    if match := nearest(path.name, others):
        return f"Did you mean {match}?"
    return "Check the path; one that is written in a file is relative to that file."
