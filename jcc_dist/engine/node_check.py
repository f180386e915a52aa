"""The check that a Ray node can work on a run, which actors and tasks both make."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import NamedTuple

import ray

from jcc_dist.errors import InputError, JccError, is_full_disk
from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import WORK


class Reply(NamedTuple):
    """What a node answers to a check."""

    node: str
    version: str
    fault: str | None  # why the node cannot write the run


class NodeCheck(NamedTuple):
    """A check that a node has the driver's version, and sees the same folder as the driver.

    It comes before the node writes anything, so that nothing ends up on the node's own disk.
    """

    folder: Folder
    name: str  # of a file that the driver has written there
    version: str  # the driver's

    def answer(self) -> Reply:
        """On a node: look for the driver's file, and write it anew."""
        fault: str | None = "the driver's files are not there"
        try:
            if self.folder.exists(self.name):
                self.folder.write(self.name, b"")
                fault = None
        except Exception as error:  # botocore's errors share no base with the disk's
            if is_full_disk(error):
                raise
            fault = str(error)
        return Reply(ray.util.get_node_ip_address(), version("jcc-dist"), fault)

    def check(self, replies: Sequence[Reply]) -> None:
        """On the driver: refuse to go on if any node has failed."""
        other = next((reply for reply in replies if reply.version != self.version), None)
        if other:
            raise JccError(
                f"The node at {other.node} has jcc-dist {other.version}, and the driver has "
                f"{self.version}. Install the same version on every node."
            )
        faults = {reply.node: reply.fault for reply in replies if reply.fault}
        if faults:
            raise InputError(
                f"{self.folder.url} cannot be reached from the node at {', '.join(sorted(faults))}"
                f": {min(faults.values())}. Use --out with a folder that every node shares, or "
                "with an s3:// URL."
            )


@contextmanager
def check_nodes(folder: Folder) -> Iterator[NodeCheck]:
    """A check to send to the nodes. Its file is in the folder while the context lasts."""
    name = f"{WORK}/reach-{uuid.uuid4().hex}"
    folder.write(name, b"")
    try:
        yield NodeCheck(folder, name, version("jcc-dist"))
    finally:
        folder.remove(name)
