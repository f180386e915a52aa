"""The names that we use in MLflow, as docs/tracking.md describes them."""

import html
import re
from collections.abc import Sequence

KEY = "jcc.key"  # holds the journal's key, by which a record is found again
RUN = "jcc.run"  # the run's folder
STUDY = "jcc.study"  # on a study's parent run, the study's folder
ARRAYS = "jcc.arrays"
JOB_ID = "jcc.id"
OWNER = "jcc.owner"
ERROR = "jcc.error"
WARNINGS = "jcc.warnings"
MODEL = "jcc.model"  # the controller's URI as a model
COPY = "jcc.copy"  # the URI by which `load_run` opens the run

# What MODEL and COPY hold if they have no URI.
PENDING = "pending"
NONE = "none: "  # and the reason

DESCRIPTION = "mlflow.note.content"  # heads the page of a run or a model
USER = "mlflow.user"
PARENT = "mlflow.parentRunId"
SOURCE = "mlflow.source.name"

_MAX_BYTES = 5000  # MLflow's limit


def of_warnings(warnings: Sequence[str]) -> dict[str, str]:
    """The tags that hold a result's warnings, for programs and for the reader of its page."""
    if not warnings:
        return {}
    description = "\n\n".join(f"**Warning:** {_as_markdown(text)}" for text in warnings)
    return {WARNINGS: "\n".join(warnings), DESCRIPTION: description}


def shortened(text: str) -> str:
    """The text, cut to the length that a tag may have."""
    return text.encode(errors="replace")[:_MAX_BYTES].decode(errors="ignore")


def _as_markdown(text: str) -> str:
    """Markdown that shows the text as it is, with any names of the user's that it quotes."""
    return re.sub(r"[\\`*_\[\]]", r"\\\g<0>", html.escape(text, quote=False))
