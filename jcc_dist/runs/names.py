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
SUBMISSION = "submission.json"  # a submitted job's state; only its cluster's queue has a use for it
LOG = "log.txt"  # what a submitted job has printed
WITHOUT_VALUES = "without-values.txt"  # marks a copy that lacks the files of VALUE_CHUNK on purpose
VALUE_CHUNK = re.compile(
    r"[^/]*\.zarr/value/c/.*"
)  # most of a run's size; no controller reads them
STUDY = "study.json"  # makes the folder a study, and lists its runs
STUDY_TABLE = "study.csv"
STUDY_FIGURE = "study.png"
LOCK = ".lock"
WORK = "work"  # a folder of checkpoints, which is removed when the run is complete
