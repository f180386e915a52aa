"""A run as HTML, which is how a notebook shows it: its certificate, warnings and main figure."""

import base64
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import jinja2

from jcc_dist.runs.folder import Folder
from jcc_dist.runs.wording import headline, result_notes, safety_interval, scenario_rows

FIGURE = "figures/trajectories.png"
_COSTS = {
    "cost_accepted": "accepted episodes",
    "cost_safe": "safe episodes",
    "cost_all": "all episodes",
    "cost_tail": "the dearest episodes (CVaR)",
}
# It sets no colour of text or background, so that it suits light and dark themes.
_TEMPLATE = """\
<div class="jcc-run">
<p><strong>{{ headline }}</strong></p>
{% for warning in warnings %}
<p style="border-left: 4px solid #D55E00; padding-left: 0.6em">Warning: {{ warning }}</p>
{% endfor %}
<table>
{% for label, value in rows %}
<tr><th style="text-align: left">{{ label }}</th><td style="text-align: left">{{ value }}</td></tr>
{% endfor %}
</table>
{% for note in notes %}
<p>{{ note }}</p>
{% endfor %}
{% if figure %}
<img alt="The run's episodes" style="max-width: 100%" src="data:image/png;base64,{{ figure }}">
{% endif %}
</div>"""


def run_html(folder: Folder, summary: Mapping[str, Any]) -> str:
    """The run's results as a piece of HTML that needs no other file. All text is escaped."""
    replay = summary["simulated"].get("replay") or {}
    doubts = [f"The bounds are conditional. {doubt}" for doubt in replay.get("doubts", [])]
    return jinja2.Template(_TEMPLATE, autoescape=True, trim_blocks=True).render(
        headline=headline(summary),
        warnings=[*summary.get("warnings", []), *doubts],
        rows=[*_statistics(summary), ("run", folder.url.rstrip("/").rpartition("/")[2])],
        notes=result_notes(summary),
        figure=_encoded_figure(folder),
    )


def _statistics(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A label and a text for each row of the table."""
    simulated = summary["simulated"]
    scenarios = simulated.get("scenarios")
    if summary["guarantee"] == "grid":
        yield "safety on the finite model", f"{summary['grid']['safety']:.4f}"
    yield "safety in the worst scenario" if scenarios else "safety", f"{simulated['safety']:.4f}"
    yield "confidence bounds on safety", safety_interval(simulated)
    for name, safety, low, _ in scenario_rows(scenarios) if scenarios else ():
        yield f"scenario: {name}", f"{safety:.4f}, and at least {low:.4f}"
    if simulated["accepted"] != simulated["safety"]:
        yield "accepted", f"{simulated['accepted']:.4f}"
    for key, episodes in _COSTS.items():
        if simulated.get(key) is not None:
            yield f"mean cost of {episodes}", _cost(simulated, key)
    kind = "measured sequences" if simulated.get("replay") else "simulated episodes"
    yield kind, f"{simulated['episodes']:,}"


def _cost(simulated: Mapping[str, Any], key: str) -> str:
    """A mean cost, with its confidence interval if the summary has one."""
    low = simulated.get(f"{key}_low")
    high = simulated.get(f"{key}_high")
    interval = "" if low is None or high is None else f" ({low:.5g} to {high:.5g})"
    return f"{simulated[key]:.5g}{interval}"


def _encoded_figure(folder: Folder) -> str | None:
    """The figure of the episodes in Base64, or None, since users may delete a run's figures."""
    with suppress(OSError):
        return base64.b64encode(folder.read(FIGURE)).decode()
    return None
