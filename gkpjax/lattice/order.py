"""The order of a generator matrix's columns: ours, qqpp, or interleaved by mode, qpqp."""

import warnings

import numpy as np

from ..support.errors import Notice, unknown_name
from ..support.numerics import times_omega
from .geometry import exact_product, reducing_transform
from .lattice import connected_groups

_ORDERS = {"qqpp": "qqpp", "qpqp": "qpqp", "xxpp": "qqpp", "xpxp": "qpqp"}
# Six typed digits pass, and are then made exact.
INTEGRALITY_TOLERANCE = 2e-5
HOW_TO_INTERLEAVE = 'If its columns are q1 p1 q2 p2, give order="qpqp" (--order qpqp)'


def checked_order(order: str | None) -> str | None:
    if order is not None and str(order).lower() not in _ORDERS:
        raise unknown_name("order", order, _ORDERS)
    return order and _ORDERS[order.lower()]


def from_interleaved(generators: np.ndarray) -> np.ndarray:
    return np.hstack([generators[:, 0::2], generators[:, 1::2]])


def is_integral_if_interleaved(generators: np.ndarray) -> bool:
    rows = from_interleaved(generators)
    gram = times_omega(rows) @ rows.T
    allowed = INTEGRALITY_TOLERANCE * np.maximum(1, np.abs(gram) / 2)
    return bool((np.abs(gram - np.rint(gram)) <= allowed).all())


def notice_interleaving(generators: np.ndarray) -> None:
    """A matrix can be a code in both orders. That only one splits it by mode is a strong hint."""
    if len(generators) == 2 or not is_integral_if_interleaved(generators):
        return
    bases = generators, exact_product(reducing_transform(generators), generators)
    if max(_summands(from_interleaved(basis)) for basis in bases) > max(map(_summands, bases)):
        warnings.warn(
            "The generator matrix was read in qqpp order, but only qpqp order makes it a direct "
            f'sum. {HOW_TO_INTERLEAVE}; order="qqpp" silences this.',
            Notice,
            stacklevel=3,
        )


def _summands(rows: np.ndarray) -> int:
    """The number of groups of modes that no row joins."""
    touches = (np.abs(rows) > 1e-5 * np.abs(rows).max(1, keepdims=True)).reshape(len(rows), 2, -1)
    modes = touches.any(1)
    return len(connected_groups(modes.T @ modes))
