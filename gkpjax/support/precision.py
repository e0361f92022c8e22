"""The precision that commands, runs and studies choose for themselves."""

from contextlib import AbstractContextManager

import jax


def default_precision() -> str:
    """float64, except on a TPU, which has no 64-bit arithmetic. Asking starts JAX's backend."""
    return "float32" if jax.default_backend() == "tpu" else "float64"


def in_default_precision() -> AbstractContextManager:
    """A context that computes in `default_precision`, whatever JAX's own setting."""
    return jax.enable_x64(default_precision() == "float64")
