"""The files of a run, as docs/stored-runs.md describes them."""

import re

# Each format only adds to the one before, so one reader serves all. It has a new number because
# earlier readers would misread those additions.
FORMAT = 3

JOB = "job.toml"
HEADER = "run.json"  # makes the folder a run
SUMMARY = "summary.json"  # written last: a run is complete if it has one
FAILURE = "failure.json"  # why the last attempt failed
MANIFEST = "manifest.json"  # the checksums of the other files
CONTROLLER = "controller.npz"
SOLUTIONS = ("solution.zarr", "second.zarr")  # a mixture can draw on two branches
REFINED = "refined.npz"  # there if the delivered policy is a refined one
REFINED_GRIDS = "refined.zarr"
JOURNAL = "tracking.json"  # the records for MLflow; only the driver writes it
RECEIPT = "tracking-receipt.json"  # the run's id in MLflow; only the uploader writes it
WITHOUT_VALUES = "without-values.txt"  # marks a copy that lacks the files of VALUE_CHUNK on purpose
# The chunks of values make up most of a run's size, and no controller reads them.
VALUE_CHUNK = re.compile(r"[^/]*\.zarr/value/c/.*")
STUDY = "study.json"  # makes the folder a study, and lists its runs
STUDY_TABLE = "study.csv"
STUDY_FIGURE = "study.png"
LOCK = ".lock"
WORK = "work"  # a folder of checkpoints, which is removed when the run is complete
FETCHING = ".fetching"  # marks the folder of a fetch that has not ended

# In a submitted job's folder, which is usually its run too.
SUBMISSION = "submission.json"  # its state
LOG = "log.txt"  # what it has printed
PROGRESS = "progress.json"  # what its driver is doing
RESULT = "result.json"  # in place of a summary, the table of a Pareto front or a study
FRONT = "front"  # the folder of a Pareto front, unless --out names another
FRONT_FILES = ("pareto.parquet", "pareto.png")
FRONT_SUM = "front.sha256"  # in a job's own folder, to tell its front from a later one

# All that jcc-dist writes at the top of a run's folder, and of a study's beside its runs.
RUN_NAMES = {
    *(JOB, "inputs", HEADER, SUMMARY, FAILURE, MANIFEST, CONTROLLER, "figures", WORK),
    *(*SOLUTIONS, REFINED, REFINED_GRIDS, JOURNAL, RECEIPT, WITHOUT_VALUES, FETCHING),
    *(f"{table}.parquet" for table in ("history", "refinement", "slabs", "trajectories")),
}
STUDY_NAMES = {STUDY, STUDY_TABLE, STUDY_FIGURE, JOURNAL, RECEIPT}
