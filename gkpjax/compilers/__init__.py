"""Strategies that pick a Gaussian implementation for each logical gate."""
