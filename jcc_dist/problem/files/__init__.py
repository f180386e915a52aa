"""Readers of the files that a job names: tables, action lists, maps and Python."""
