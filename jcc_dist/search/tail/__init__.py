"""The search for an objective with a tail, which has a threshold to find as well as λ.

objectives/cvar.py states the problem. All costs here are rounded, and counted from the baseline.
"""
