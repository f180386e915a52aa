"""What a user does with a cluster: start it, submit jobs, follow them, and browse runs."""
