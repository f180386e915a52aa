"""A run on a disk or in an object store."""
