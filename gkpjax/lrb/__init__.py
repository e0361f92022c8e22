"""Logical randomized benchmarking."""
