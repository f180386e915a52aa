"""Export a policy as C, and write it only once the compiled code has passed its own test of α."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ByteSize, TypeAdapter, ValidationError

from jcc_dist.embedded import report
from jcc_dist.embedded.certificate import Demand, Verdict, certify
from jcc_dist.embedded.choice import Chooser
from jcc_dist.embedded.compiled import Compiled, compiler
from jcc_dist.embedded.laws.law import Law
from jcc_dist.embedded.program import name_for
from jcc_dist.errors import InputError, UnreachableError
from jcc_dist.messages import comment_lines, rounded_down, shown
from jcc_dist.new_files import check_absent, write_new_files
from jcc_dist.policy.confidence import lower_bound
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.export import COMMENT_WIDTH
from jcc_dist.problem.build import Problem
from jcc_dist.problem.tables.problem import TableProblem

# Each is a seed and a stream. The solver and `Run.simulate` use other streams, whatever their seed.
CHOOSING_SEED = (0, 2000)
CERTIFYING_SEED = (0, 2001)


def size_in_bytes(size: object) -> int:
    """A size such as 131072 or "128KiB", in bytes."""
    try:
        count = 0 if isinstance(size, bool) else TypeAdapter(ByteSize).validate_python(size)
    except (ValidationError, OverflowError):
        count = 0
    if count < 1:
        raise InputError(f'the size must be like 131072, "128KiB" or "2MB", not {shown(size)}.')
    return int(count)


def check_possible(path: Path) -> None:
    """Refuse what can be refused before any of the job's code has run."""
    name_for(path)
    check_absent([path, path.with_suffix(".h")])
    compiler()


def export_c(
    path: Path,
    policy: Policy,
    problem: Problem,
    demand: Demand,
    original: Mapping[str, Any],
    max_size: int | None = None,
    warnings: Sequence[str] = (),
) -> dict[str, Any]:
    """Write the C file and its header, and return what `jcc export --json` prints.

    `original` is the `simulated` section of the run's summary, and `warnings` are the run's.
    """
    _check_testable(problem, demand)
    chooser = Chooser(path, policy, problem, demand)
    law = chooser.law(max_size, CHOOSING_SEED)
    program = chooser.program(law)
    verdict = certify(problem, Compiled(program), law.weights, demand, CERTIFYING_SEED)
    if not verdict.is_met:
        raise _refusal(law, demand, verdict, original)

    accepts_all = original["accepted"] == original["safety"]
    accepted_share = 1.0 if accepts_all else max(original["accepted"], demand.alpha or 0)
    result = {
        "files": [str(path), str(program.header_path)],
        "bytes": program.size,
        "alpha": demand.alpha,
        "simulated": report.simulated(problem, verdict, accepted_share),
        "exact_safety": verdict.exact_safety,
        "original": {"bytes": _bytes_of(policy), "simulated": dict(original)},
        "notes": report.notes(demand, verdict, law.shrinking, original),
    }
    header = program.header(_comment(result, warnings))
    write_new_files({path: program.source.encode(), program.header_path: header.encode()})
    return result


def _check_testable(problem: Problem, demand: Demand) -> None:
    """Refuse an α that episodes could not show even if all were safe."""
    count, risk = demand.looks()[-1]
    highest = lower_bound(count, count, risk)
    if (demand.alpha or 0) > highest and not isinstance(problem, TableProblem):
        raise UnreachableError(
            f"α = {demand.alpha:.10g} cannot be certified for C code: {count:,} episodes can show "
            f"at most {rounded_down(highest)}. Solve for a lower alpha, or export as .py.",
            highest,
        )


def _refusal(
    law: Law, demand: Demand, verdict: Verdict, original: Mapping[str, Any]
) -> UnreachableError:
    count, scenarios = verdict.outcomes.safe.shape
    if verdict.exact_safety is None:
        highest = verdict.safety_low
        rate = verdict.outcomes.fewest_safe / count
        where = " of its least safe scenario" if scenarios > 1 else ""
        found = f"is safe in {rate:.3%} of {count:,} episodes{where}, which certifies"
    else:
        highest = verdict.exact_safety
        found = "has an exact safety of"
    if law.shrinking:
        mend = "Allow it more bytes."
    elif original.get("replay"):
        mend = "That is on the model, as the sequences are used up. Solve without them, or use .py."
    else:
        mend = (
            'Solve the job with guarantee = "simulated". If it passed that, single precision may '
            "be too coarse for its states: measure them from a nearer origin."
        )
    return UnreachableError(
        f"α = {demand.alpha:.10g} is not met, so nothing was written: the C controller {found} "
        f"{rounded_down(highest)}. {mend}",
        highest,
    )


def _bytes_of(policy: Policy) -> int:
    """The size of a policy's arrays, without reading those that are still on the disk."""
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in policy.arrays.values())


def _comment(result: Mapping[str, Any], warnings: Sequence[str]) -> list[str]:
    """The lines that the header has about the certificate, and the run's warnings."""
    rows = [f"    {label:<30}{run:>14}{c:>14}" for label, run, c in report.comparison(result)]
    scope = "The figures hold for the system as it is modelled, from the job's start."
    lines = [*comment_lines(" ".join([*result["notes"], scope]), COMMENT_WIDTH), "", *rows]
    for warning in warnings:
        lines += ["", *comment_lines(f"Warning: {warning}", COMMENT_WIDTH)]
    return lines
