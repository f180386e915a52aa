"""Lengths of time, as users write and read them."""

import re
from datetime import timedelta
from numbers import Real

from jcc_dist.errors import InputError
from jcc_dist.messages import shown

_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_PART = r"(\d+(?:\.\d+)?) *(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?) *"
_CLOCK = r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)"  # as for Slurm
_MAX_SECONDS = 1e9  # some 30 years


def seconds_of(limit: str | float | timedelta) -> float:
    """A time limit in seconds. Text needs units, since schedulers differ on a bare number."""
    seconds = 0.0
    if isinstance(limit, timedelta):
        seconds = limit.total_seconds()
    elif isinstance(limit, Real) and not isinstance(limit, bool):
        seconds = float(limit)
    elif isinstance(limit, str):
        text = limit.strip().lower()
        if clock := re.fullmatch(_CLOCK, text):
            counts = [float(count or 0) for count in clock.groups()]
            seconds = sum(n * unit for n, unit in zip(counts, _SECONDS.values(), strict=True))
        elif re.fullmatch(f"(?:{_PART})+", text):
            seconds = sum(float(n) * _SECONDS[unit[0]] for n, unit in re.findall(_PART, text))
    if not 0 < seconds < _MAX_SECONDS:
        raise InputError(
            f"The time limit {shown(limit)} is not a length of time. Give one with its unit, "
            "such as 90s, 45m, 2h or 1h30m."
        )
    return seconds


def duration_text(seconds: float) -> str:
    """The two largest units of a length of time, such as "1h30m"."""
    left = round(seconds)
    parts: list[str] = []
    for unit, size in _SECONDS.items():
        count, left = divmod(left, size)
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return "".join(parts[:2]) or "0s"
