"""The link to our experiment's table of runs, with the columns that tell runs apart.

MLflow's links cannot name columns, but they can name a view that is kept in the experiment's tags.
"""

import json
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.parse import urlencode, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from jcc_dist.launch.loopback import LOOPBACK
from jcc_dist.launch.mlflow_uri import experiment_name

GROUP = "jcc.group"  # a tag: the job's name, or one that jobs submitted together share
_KEY = "jcc"
_WIDTHS = {
    "attributes.`Run Name`": 500,
    "metrics.`alpha`": 90,
    "metrics.`simulated.safety`": 130,
    "metrics.`simulated.cost_safe`": 150,
    "metrics.`seconds.total`": 110,
    "metrics.`simulated.safety_low`": 160,
}
_VIEW = {
    "selectedColumns": list(_WIDTHS),
    "columnOrder": list(_WIDTHS),
    "columnWidths": _WIDTHS,
    "searchFilter": "tags.`jcc.run` != ''",  # branches would fill the table's pages
    "groupBy": {
        "aggregateFunction": "average",
        "groupByKeys": [{"mode": "tag", "groupByData": GROUP}],
    },
    "groupsExpanded": {f"tag.{GROUP}": True},  # the runs of earlier versions, which have no group
    # The defaults, without which the page of an earlier MLflow fails.
    "runsExpanded": {},
    "runsPinned": [],
    "runsHidden": [],
    "runsVisibilityMap": {},
    "runsHiddenMode": "FIRST_10_RUNS",
    "autoRefreshEnabled": True,
}


def runs_page(server: str) -> str:
    """As near to that view as the server allows: it may want a password, or be read-only."""
    page = server
    with suppress(OSError, HTTPException, ValueError, KeyError, TypeError):
        query = urlencode({"experiment_name": experiment_name()})
        number = int(_call(server, f"get-by-name?{query}")["experiment"]["experiment_id"])
        page = f"{server.rstrip('/')}/#/experiments/{number}/runs?workflowType=machine_learning"
        tag = {"key": f"mlflow.sharedViewState.{_KEY}", "value": json.dumps(_VIEW)}
        _call(server, "set-experiment-tag", {"experiment_id": str(number), **tag})
        page += f"&viewStateShareKey={_KEY}"
    return page


def _call(server: str, path: str, body: dict[str, str] | None = None) -> Any:
    url, data = f"{server.rstrip('/')}/api/2.0/mlflow/experiments/{path}", json.dumps(body).encode()
    request = Request(url, data if body else None, {"Content-Type": "application/json"})
    opener = build_opener(ProxyHandler({} if urlsplit(url).hostname == LOOPBACK else None))
    with opener.open(request, timeout=10) as answer:
        return json.load(answer)
