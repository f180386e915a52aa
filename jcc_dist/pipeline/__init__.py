"""The steps from a job to its stored run, and those of a study.

solve.py, resume.py, check.py, pareto.py and study.py are where the commands enter. solvers/ has the
ways to find a policy, of which learning is one.
"""
