"""A run in MLflow: a tracker keeps its journal, and a courier makes the records agree with it."""
