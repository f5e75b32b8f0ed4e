"""Graded trees, and level sets of functions with values on the circle. No dynamics."""
