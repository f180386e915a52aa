"""The warnings that concern a result, which are both logged and kept for its summary.

They are not picked from the log, which the user may have turned off. Each thread collects its own,
so solves that share a process keep theirs apart, and a worker's do not reach the summary. A notice
of how the work is going, such as a lost worker, is only logged.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(log: logging.Logger, message: str, *arguments: object) -> None:
    """Log a warning as `log.warning` does, and keep its text once if any are being collected."""
    log.warning(message, *arguments, stacklevel=2)
    text = message % arguments if arguments else message
    texts = _collected.get()
    if texts is not None and text not in texts:
        texts.append(text)


@contextmanager
def collecting(earlier: Iterable[str] = ()) -> Iterator[list[str]]:
    """Yield a list that begins with `earlier`, and gains the warnings of this block.

    Those of a block within it go to that block's list alone.
    """
    texts = list(earlier)
    token = _collected.set(texts)
    try:
        yield texts
    finally:
        _collected.reset(token)


def collected() -> list[str]:
    """The warnings of the innermost `collecting` block so far."""
    return list(_collected.get() or ())
