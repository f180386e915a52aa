"""A run in MLflow: a tracker keeps its journal, and an uploader makes the records agree with it."""
