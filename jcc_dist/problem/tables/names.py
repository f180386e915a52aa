"""Match names that have several spellings, as pandas writes the state 1 as 1.0 among floats."""

import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

from jcc_dist.errors import InputError
from jcc_dist.messages import shown
from jcc_dist.result_warnings import warn

_FLOAT = re.compile(r"-?(0|[1-9]\d{0,30})[.,]\d{1,30}([eE][-+]\d\d)?")

log = logging.getLogger(__name__)


def _without_decimals(name: str) -> str:
    """A whole number without the decimals that a float has; any other name as it is."""
    if _FLOAT.fullmatch(name):
        number = Decimal(name.replace(",", "."))
        if number == int(number):
            return str(int(number))
    return name


def unify_spellings(columns: Sequence[list[str]]) -> list[list[str]]:
    """The distinct names of columns that name the same things, with one spelling for each number.

    Two spellings are one name only if a whole column of floats explains them.
    """
    if not _clash(name for column in columns for name in column):
        return list(columns)
    for column in columns:
        check_spellings(column)
    columns = [
        list(map(_without_decimals, column)) if all(map(_FLOAT.fullmatch, column)) else column
        for column in columns
    ]
    check_spellings(name for column in columns for name in column)
    return columns


def check_spellings(names: Iterable[str]) -> None:
    """Refuse names such as 1 and 1.0, which spell one number in two ways."""
    if clash := _clash(names):
        raise InputError(
            f"{shown(clash[0])} and {shown(clash[1])} may be one name or two. Spell them alike "
            "if they are one, and rename one of them if not."
        )


def positions(names: Sequence[str], known: Sequence[str]) -> list[int | None]:
    """Where each name, or else its other spelling, stands among the known ones."""
    index = {name: i for i, name in enumerate(known)}
    if all(name in index for name in names):
        return [index[name] for name in names]
    by_number = {_without_decimals(name): i for name, i in index.items()}
    return [index.get(name, by_number.get(_without_decimals(name))) for name in names]


def warn_of_lookalikes(names: Iterable[str]) -> None:
    """Warn of names that differ only slightly, since a mistyped unsafe state would count as safe.

    Single letters are exempt, as they often differ by case alone.
    """

    def folded(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold().rstrip(".") if name[1:] else name

    if clash := _clash(names, folded):
        warn(
            log, "The table has both %s and %s, which count as different names.", *map(shown, clash)
        )


def _clash(
    names: Iterable[str], key: Callable[[str], str] = _without_decimals
) -> tuple[str, str] | None:
    """The first two different names that have the same key."""
    spellings: dict[str, str] = {}
    for name in names:
        if (first := spellings.setdefault(key(name), name)) != name:
            return first, name
    return None
