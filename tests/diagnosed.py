"""A solve with the checks and warnings of `jcc solve`, but no figures or tracking."""

import logging
from logging.handlers import BufferingHandler
from types import SimpleNamespace

import jcc_dist as jcc
from jcc_dist.pipeline.diagnosis import warn_of_result
from jcc_dist.pipeline.margin import with_margin
from jcc_dist.policy.confidence import statistics
from tests.support import CASES, changed, session_of


def case(name, **changes):
    """A job as a newcomer writes it, with fewer episodes."""
    job = jcc.load_job(CASES / "defaults" / f"{name}.toml")
    return changed(job, **{"simulation__episodes": 20_000} | changes)


def diagnosed(job):
    said, logger = BufferingHandler(1000), logging.getLogger("jcc_dist")
    said.setLevel(logging.WARNING)
    logger.addHandler(said)
    try:
        with session_of(job) as session:
            session, policies = with_margin(session)
            session.check_reachable(policies)
            answer, episodes, risk = session.search(policies)
            warn_of_result(session, answer.mixture, episodes)
    finally:
        logger.removeHandler(said)
    return SimpleNamespace(
        **statistics(episodes, risk),
        value=answer.value,
        highest=policies.highest,
        budgets=len(policies.candidates),
        chosen=session.prepared.chosen,
        warnings="\n".join(record.getMessage() for record in said.buffer),
    )
