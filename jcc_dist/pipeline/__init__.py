"""The steps of solve, train, pareto, check and resume, each in a file of that name."""
