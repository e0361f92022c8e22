"""Codes, canonical forms, the Gaussian stabilizer group and logical actions."""
