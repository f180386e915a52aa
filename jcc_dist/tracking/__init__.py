"""Records runs in MLflow.

The driver, which is the process that directs a solve, writes a journal into the run's folder
(tracker.py). A second process, the uploader, sends that journal to MLflow (uploader.py). It
makes the record (records.py), with its artifacts (artifacts.py) and the controller as a model
(model.py). What cannot be sent at once waits in the outbox (outbox.py).
"""
