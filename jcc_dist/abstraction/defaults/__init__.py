"""What a job leaves out of [grid], chosen from the job alone."""
