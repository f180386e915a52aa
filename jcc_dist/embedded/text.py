"""Numbers, arrays and users' names as C text."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jcc_dist.numeric import Array

LINE_WIDTH = 100
INDENT = "    "
MAX_NAME = 40  # characters of a user's name that go into an identifier
_NOT_NUMBERS = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}


def singles(values: ArrayLike) -> Array:
    """The values in single precision. Those that are too large for it become infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(values).astype(np.float32)


def integers(values: ArrayLike) -> Array:
    """The whole numbers in the narrowest type that holds them all."""
    values = np.asarray(values).astype(np.int64)
    low = int(values.min(initial=0))
    high = int(values.max(initial=0))
    return values.astype(np.min_scalar_type(min(low, -high - 1) if low < 0 else high))


def bits(flags: ArrayLike) -> Array:
    """The flags in C order, eight to a byte, as the templates' macro `bit` reads them."""
    return np.packbits(np.asarray(flags, bool), bitorder="little")


def literal(value: float) -> str:
    """The shortest C literal of a number in single precision."""
    return _literals(singles([value]))[0]


def definition(name: str, array: Array) -> str:
    """The C definition of a constant table of floats or integers."""
    kind = "float" if array.dtype == np.float32 else f"{array.dtype.name}_t"
    opening = f"static const {kind} {name}{''.join(f'[{size}]' for size in array.shape)} = "
    return "\n".join(_initializer(_literals(array), array.shape, opening, ";", depth=0))


def _literals(array: Array) -> list[str]:
    if array.dtype != np.float32:
        return list(map(str, array.ravel().tolist()))
    return [_NOT_NUMBERS.get(text) or f"{text}f" for text in array.ravel().astype(str).tolist()]


def _initializer(
    items: Sequence[str], shape: tuple[int, ...], opening: str, closing: str, depth: int
) -> Iterator[str]:
    """The lines of nested braces, with as much on each line as fits."""
    indent = INDENT * depth
    if len(items) < LINE_WIDTH:
        line = f"{indent}{opening}{{{', '.join(_inline(items, shape))}}}{closing}"
        if len(line) <= LINE_WIDTH:
            yield line
            return
    yield f"{indent}{opening}{{"
    inner = indent + INDENT
    size = len(items) // shape[0]
    entries = _inline(items, shape) if size < LINE_WIDTH else []
    widest = max(map(len, entries), default=LINE_WIDTH)
    if per_line := (LINE_WIDTH - len(inner) + 1) // (widest + len(", ")):
        for first in range(0, len(entries), per_line):
            yield f"{inner}{', '.join(entries[first : first + per_line])},"
    else:
        for first in range(0, len(items), size):
            yield from _initializer(items[first : first + size], shape[1:], "", ",", depth + 1)
    yield f"{indent}}}{closing}"


def _inline(items: Sequence[str], shape: tuple[int, ...]) -> Sequence[str]:
    """Each entry along the first axis as one piece of text."""
    for size in reversed(shape[1:]):
        items = [f"{{{', '.join(items[i : i + size])}}}" for i in range(0, len(items), size)]
    return items


def word(name: str) -> str:
    """The name's ASCII letters and digits, with one underscore for whatever lies between them."""
    return "_".join(re.findall(r"[A-Za-z0-9]+", name))


def enumerators(prefix: str, names: Sequence[str]) -> list[tuple[str, str]]:
    """A distinct identifier for each name, and a remark with the name if that does not show it."""
    plain = [word(name)[:MAX_NAME].rstrip("_").upper() for name in names]
    taken = {"", *plain}
    used = {""}
    entries = []
    for position, (name, own) in enumerate(zip(names, plain, strict=True)):
        if own in used:
            while own in taken:
                own = f"{own}_{position}".lstrip("_")
            taken.add(own)
        used.add(own)
        is_shown = own == name.upper() and name.isascii()
        entries.append((f"{prefix}_{own}", "" if is_shown else f'"{comment(name)}"'))
    return entries


def comment(text: str) -> str:
    """The text with escapes for all that could end a comment, or change how it is read."""
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    # Apart from the comment's own marks, two question marks would begin a trigraph.
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda found: f"\\{found[0]}", shown)
