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
from jcc_dist.launch.mlflow_uri import experiment_id, experiment_name

GROUP_TAG = "jcc.group"  # the job's name, or a name shared by jobs that were submitted together
_VIEW_NAME = "jcc"
_COLUMN_WIDTHS = {  # in pixels
    "attributes.`Run Name`": 500,
    "metrics.`alpha`": 90,
    "metrics.`simulated.safety`": 130,
    "metrics.`simulated.cost_safe`": 150,
    "metrics.`seconds.total`": 110,
    "metrics.`simulated.safety_low`": 160,
}
_VIEW = {
    "selectedColumns": list(_COLUMN_WIDTHS),
    "columnOrder": list(_COLUMN_WIDTHS),
    "columnWidths": _COLUMN_WIDTHS,
    "searchFilter": "tags.`jcc.key` != ''",  # hides the branches that earlier releases recorded
    "groupBy": {
        "aggregateFunction": "average",
        "groupByKeys": [{"mode": "tag", "groupByData": GROUP_TAG}],
    },
    # This opens the runs of earlier releases, which have no group.
    "groupsExpanded": {f"tag.{GROUP_TAG}": True},
    # The defaults, without which the page of an earlier MLflow fails.
    "runsExpanded": {},
    "runsPinned": [],
    "runsHidden": [],
    "runsVisibilityMap": {},
    "runsHiddenMode": "FIRST_10_RUNS",
    "autoRefreshEnabled": True,
}


def runs_page(server: str) -> str:
    """Store our view on the server at this URL, and return the link to it.

    If the server is read-only, the link is to the plain table of runs. If it wants a password, or
    does not have the experiment, the link is to its front page.
    """
    page = server
    with suppress(OSError, HTTPException, ValueError, KeyError, TypeError):
        number = _experiment_number(server)
        page = f"{server.rstrip('/')}/#/experiments/{number}/runs?workflowType=machine_learning"
        tag = {"key": f"mlflow.sharedViewState.{_VIEW_NAME}", "value": json.dumps(_VIEW)}
        _call(server, "set-experiment-tag", {"experiment_id": str(number), **tag})
        page += f"&viewStateShareKey={_VIEW_NAME}"
    return page


def _experiment_number(server: str) -> int:
    """The id of the experiment that runs go to."""
    if chosen := experiment_id():
        return int(chosen)
    query = urlencode({"experiment_name": experiment_name()})
    return int(_call(server, f"get-by-name?{query}")["experiment"]["experiment_id"])


def _call(server: str, path: str, body: dict[str, str] | None = None) -> Any:
    """Call MLflow's REST API for experiments: a POST if there is a body, and otherwise a GET."""
    url = f"{server.rstrip('/')}/api/2.0/mlflow/experiments/{path}"
    data = json.dumps(body).encode() if body else None
    request = Request(url, data, headers={"Content-Type": "application/json"})
    proxies: dict[str, str] | None = {} if urlsplit(url).hostname == LOOPBACK else None
    opener = build_opener(ProxyHandler(proxies))  # None means the user's proxies
    with opener.open(request, timeout=10) as answer:
        return json.load(answer)
