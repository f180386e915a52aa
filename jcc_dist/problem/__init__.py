"""What a job poses: a continuous system in its world, or a table, and the goal to meet."""
