"""Small pieces that the messages about bad input share."""

import difflib
import math
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from itertools import islice
from numbers import Real
from typing import Any

from jcc_dist.errors import InputError

_MOST_COMPARED = 20_000  # a table may have millions of names, and difflib is slow


def shown(value: object) -> str:
    """A value roughly as a job file spells it, cut short."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return '"' + repr(value[:60])[1:-1] + ('..."' if len(value) > 60 else '"')
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    return reprlib.repr(value)


def listed(words: Iterable[str], last: str = "or") -> str:
    *most, final = words
    return f"{', '.join(most)} {last} {final}" if most else final


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def rounded_down(probability: float) -> str:
    """Never more than holds, so that a user can ask for just this."""
    digits = 4 if probability < 0.999 else 6
    return f"{math.floor(probability * 10**digits) / 10**digits:.{digits}f}"


def proved_figure(bound: float, upper: bool = False) -> str:
    """Rounded to the safe side, and with enough digits to show how small the risk is."""
    digits = max(4, min(12, 2 - math.floor(math.log10(1 - bound)))) if bound < 1 else 0
    rounding = ROUND_CEILING if upper else ROUND_FLOOR
    return f"{Decimal(bound).quantize(Decimal(10) ** -digits, rounding):f}"


def rounded_up(number: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return float(f"{math.ceil(number / unit - 1e-9) * unit:.2g}")


def nearest(word: str, known: Iterable[str]) -> str | None:
    folded = {name.casefold(): name for name in islice(known, _MOST_COMPARED)}
    matches = difflib.get_close_matches(word[:100].casefold(), folded, 1)
    return folded[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the name that was probably meant, or else with some that exist."""
    names = list(known)
    if match := nearest(word, names):
        return f"Did you mean {shown(match)}?"
    some = ", ".join(map(shown, names[:12])) + (" and more" if len(names) > 12 else "")
    return f"Choose from {some}." if names else "There are none to choose from."


def check_argument(name: str, value: object, kind: Any, wanted: str) -> None:
    """For the public functions, where a wrong type would otherwise fail far from its cause."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not {shown(value)}.")


def whole_argument(name: str, value: Any, least: int) -> int:
    """As in a job file, 1e5 is a count and true is none. The result is no NumPy type, for JSON."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not (number and least <= value < math.inf and value % 1 == 0):
        raise InputError(f"{name} must be a whole number, {least} or more, not {shown(value)}.")
    return int(value)


@contextmanager
def naming_source(source: object) -> Iterator[None]:
    """Put a file's or key's name in front of every InputError raised inside."""
    try:
        yield
    except InputError as error:
        if source:
            error.args = (f"{source}: {error}",)
        raise
