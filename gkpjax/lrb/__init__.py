"""Logical randomized benchmarking: the pure kernel of one sequence, and of a batch."""
