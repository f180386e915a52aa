"""Formats values, lists and suggestions for messages, and checks the arguments of the API."""

import difflib
import math
import re
import reprlib
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from itertools import islice
from numbers import Real
from typing import Any

from jcc_dist.errors import InputError

_MAX_NAMES_COMPARED = 20_000  # a table may have millions of names, and difflib is slow
_MAX_NAMES_SHOWN = 12  # about one line
_MAX_TEXT_SHOWN = 60  # characters


def shown(value: object) -> str:
    """A value roughly as a job file spells it, cut short."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        escaped = repr(value[:_MAX_TEXT_SHOWN])[1:-1]
        return f'"{escaped}..."' if len(value) > _MAX_TEXT_SHOWN else f'"{escaped}"'
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    return reprlib.repr(value)


def comment_lines(text: str, width: int) -> list[str]:
    """Any text as lines of printable ASCII, which cannot end a comment in C or in Python."""
    text = text.replace("α", "alpha").replace("λ", "lambda")
    text = text.encode("ascii", "backslashreplace").decode()
    text = re.sub(r"[^ -~]", " ", text)
    # A space parts the characters of /* and */, and of C's trigraphs, which begin with ??.
    return textwrap.wrap(re.sub(r"/(?=\*)|\*(?=/)|\?(?=\?)", r"\g<0> ", text), width)


def listed(words: Iterable[str], last: str = "or") -> str:
    """The words as in a sentence, such as "a, b or c"."""
    *others, final = words
    return f"{', '.join(others)} {last} {final}" if others else final


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count with its noun, such as "1 state" or "1,200 states"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def tail_label(tail: float) -> str:
    """What `cost_tail` is, for a table or a figure."""
    return f"mean cost, dearest {100 * tail:.6g} %" if tail else "highest accepted cost"


def rounded_down(probability: float) -> str:
    """A probability rounded down, so that a user who asks for the printed α can have it."""
    digits = 4 if probability < 0.999 else 6
    return f"{math.floor(probability * 10**digits) / 10**digits:.{digits}f}"


def proved_figure(bound: float, upper: bool = False) -> str:
    """A proved bound on a probability, rounded outwards so that the printed bound holds too.

    It has 4 to 12 decimals: enough to show three digits of the risk, 1 − bound.
    """
    digits = max(4, min(12, 2 - math.floor(math.log10(1 - bound)))) if bound < 1 else 0
    rounding = ROUND_CEILING if upper else ROUND_FLOOR
    return f"{Decimal(bound).quantize(Decimal(10) ** -digits, rounding):f}"


def rounded_up(number: float) -> float:
    """A positive number rounded up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return float(f"{math.ceil(number / unit - 1e-9) * unit:.2g}")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known name that is most like `word`, ignoring case, or None if none is close."""
    folded = {name.casefold(): name for name in islice(known, _MAX_NAMES_COMPARED)}
    matches = difflib.get_close_matches(word[:100].casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the name that was probably meant, or else with some that exist."""
    names = list(known)
    if match := nearest(word, names):
        return f"Did you mean {shown(match)}?"
    if not names:
        return "There are none to choose from."
    choices = ", ".join(map(shown, names[:_MAX_NAMES_SHOWN]))
    if len(names) > _MAX_NAMES_SHOWN:
        choices += " and more"
    return f"Choose from {choices}."


def check_argument(name: str, value: object, kind: Any, wanted: str) -> None:
    """Raise InputError unless the argument has the type `kind`, which `wanted` puts into words.

    A wrong type would otherwise fail far from the call that gave it.
    """
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not {shown(value)}.")


def whole_argument(name: str, value: Any, least: int) -> int:
    """The argument as a plain int. Raises InputError unless it is whole and at least `least`.

    As in a job file, 1e5 is accepted and True is not.
    """
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value % 1 == 0):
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
