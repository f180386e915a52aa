"""What a job's driver tells the queue, in a file in the job's folder."""

from dataclasses import asdict, dataclass

from jcc_dist.runs.folder import Folder
from jcc_dist.runs.names import PROGRESS


@dataclass
class Report:
    """The content of progress.json, which lasts for one attempt."""

    activity: str = "Starting"
    progress: float | None = None  # the share of that activity which is done, if it can be told
    cores: int = 0  # that the job holds or has asked the autoscaler for
    error: str | None = None
    exit_status: int | None = None  # set last, by a driver that ends in an orderly way

    @classmethod
    def read(cls, job: Folder) -> "Report":
        """The latest report, or a blank one if the driver has made none."""
        try:
            return cls(**job.read_json(PROGRESS))
        except (OSError, ValueError, TypeError):
            return cls()

    def write(self, job: Folder) -> None:
        """Store it in the job's folder."""
        job.write_json(PROGRESS, asdict(self))
