"""Continuous systems, and their worlds of shapes and maps."""
