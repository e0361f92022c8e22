"""Errors, checks, numerics, the cache, and reading and writing files."""
