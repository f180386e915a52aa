"""A real S3 server on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from jcc_dist.launch.loopback import free_port
from tests.service.support import until


@contextmanager
def s3_server():
    """Yields a bucket's URL, and the variables that lead a client to it and nowhere else."""
    s3fs = pytest.importorskip("s3fs", reason="the s3 extra is not installed")
    port = free_port(0)
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=os.environ | variables, **quiet) as server:
        try:
            until(listening)
            make_bucket = Request(f"{variables['AWS_ENDPOINT_URL']}/runs", method="PUT")
            build_opener(ProxyHandler({})).open(make_bucket).close()
            s3fs.S3FileSystem.clear_instance_cache()  # they remember an earlier server
            yield "s3://runs", variables
        finally:
            server.kill()
