"""The programs that run on a cluster's head, each as a job of Ray's. None of them listens anywhere.

The *queue* (dispatcher.py) stays for as long as the cluster. It starts the submitted jobs in turn,
and publishes their states among Ray's log files, which Ray serves to anyone with its token. An
*errand* (errands.py) is a short job that does one thing for a user, such as accepting new jobs.
"""
