"""The transition kernel of a grid, with a file for each way to get it."""
