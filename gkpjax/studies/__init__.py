"""Optimisation of continuous parameters with optax."""
