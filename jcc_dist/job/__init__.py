"""The job file: its keys, how it is loaded and changed, and what is checked without running it."""
