"""The part of a Ray cluster that a job may take. The queue grants one to each job."""

from contextvars import ContextVar


class Share:
    """The whole cluster. The driver of a submitted job sets a subclass as `CURRENT_SHARE`."""

    cpus: int | None = None  # the job is planned as if the cluster had no more

    def allowed(self) -> int | None:
        """How many cores the job may hold just now, or None for all that are free."""
        return self.cpus

    def holds(self, cores: int) -> None:
        """Be told how many cores the job holds or has asked for."""


CURRENT_SHARE: ContextVar[Share] = ContextVar("share", default=Share())  # noqa: B039, has no state
