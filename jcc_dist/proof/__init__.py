"""Bounds on a controller's probability that hold on the continuous system: see docs/theorem.md."""
