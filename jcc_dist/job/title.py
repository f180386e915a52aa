"""A run's name, which tells it from other runs of the same job."""

import json

from jcc_dist.job.job import Job, alpha_of, changes_of, lambda_of

_ALWAYS_IN_TITLE = "name", "problem.objective", "problem.alpha", "problem.lambda", "problem.tail"
_MAX_VALUE_LENGTH = 40


def title_of(job: Job, learned: bool = False) -> str:
    """A title such as "slit, safe-optimal, α=0.9, grid.cell=0.1"."""
    objective = job.problem.objective
    words = [job.name, f"learned {objective}" if learned else objective]
    if (alpha := alpha_of(job)) is not None:
        words.append(f"α={alpha:.10g}")
    elif (lam := lambda_of(job)) is not None:
        words.append(f"λ={lam:.10g}")
    if job.problem.tail is not None:
        words.append(f"tail={job.problem.tail:.10g}")
    changes = {key: value for key, value in changes_of(job).items() if key not in _ALWAYS_IN_TITLE}
    return ", ".join([*words, *(f"{key}={_short(value)}" for key, value in changes.items())])


def changes_as_text(job: Job) -> dict[str, str]:
    """Each key that was set on top of the job's file, with its value in short."""
    return {key: _short(value) for key, value in changes_of(job).items()}


def _short(value: object) -> str:
    if value is None:
        return "default"
    written = json.dumps(value, default=lambda it: type(it).__name__, ensure_ascii=False)
    text = written.replace('"', "").replace(", ", ",")
    return text if len(text) <= _MAX_VALUE_LENGTH else text[: _MAX_VALUE_LENGTH - 1] + "…"
