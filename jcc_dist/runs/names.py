"""The files of a run, as docs/stored-runs.md describes them."""

FORMAT = 2  # adds to format 1 what its readers would misread, so one reader serves both

JOB = "job.toml"
HEADER = "run.json"  # makes the folder a run
SUMMARY = "summary.json"  # written last: a run is complete if it has one
FAILURE = "failure.json"
MANIFEST = "manifest.json"
CONTROLLER = "controller.npz"
SOLUTIONS = ("solution.zarr", "second.zarr")  # a mixture can draw on two branches
JOURNAL = "tracking.json"  # only the driver writes it
RECEIPT = "tracking-receipt.json"  # only the uploader writes it
LOCK = ".lock"
WORK = "work"
