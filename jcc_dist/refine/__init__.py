"""Dynamic programming on small grids, one for each step, that follow where the episodes go.

rounds.py is the loop, and the place to start reading. docs/solvers.md explains the method.
"""
