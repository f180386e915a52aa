"""Plans a job's workers, and runs the passes of dp/ on them: in this process, or on Ray actors.

workers.py loads a model onto them, and solver.py solves and stores its sweeps.
"""
