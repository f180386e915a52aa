"""What learning needs to know of a job."""

from dataclasses import dataclass

from jcc_dist.job.job import Job, alpha_of


@dataclass(frozen=True)
class Settings:
    objective: str
    alpha: float | None
    lam: float | None
    episodes: int  # of the certificate
    confidence: float
    updates: int
    schedule: str

    @classmethod
    def of(cls, job: Job) -> "Settings":
        aim = job.problem.objective, alpha_of(job), job.problem.lam
        certificate = job.simulation.episodes, job.simulation.confidence
        return cls(*aim, *certificate, job.rl.updates, job.rl.schedule)
