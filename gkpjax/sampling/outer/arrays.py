"""Checks of the arrays of shots that decoders and exports are given."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...support.errors import InputError

# Shots are worked on in slices of about this many numbers, which keeps memory flat.
_SLICE_ENTRIES = 2**18


def checked_bits(name: str, value: Any, columns: int) -> Bool[np.ndarray, "shots columns"]:
    array = np.asarray(value)
    if array.ndim != 2 or array.shape[1] != columns:
        raise InputError(
            f"{name} must have shape (shots, {columns}), with bits unpacked; got {array.shape}."
        )
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must hold only 0 and 1, or booleans.")
    return array.astype(bool, copy=False)


def checked_residues(value: Any, shots: int, roundings: int) -> Float[np.ndarray, "shots R"]:
    array = np.asarray(value)
    if array.shape != (shots, roundings) or array.dtype.kind != "f":
        got = "None" if value is None else f"{array.dtype} of shape {array.shape}"
        raise InputError(
            f"residues must be floats of shape {(shots, roundings)}; got {got}. "
            "Pass the `residues` of the same shots."
        )
    if array.size and not -0.5 <= array.min() <= array.max() <= 0.5:
        raise InputError(
            "residues must lie in [-1/2, 1/2], in units of the logical spacing; got "
            f"{array.min():.3g} to {array.max():.3g}. Pass `Shots.residues`, not the log odds."
        )
    return array


def slices(shots: int, width: int, *, most: int = _SLICE_ENTRIES) -> list[slice]:
    size = max(1, min(most, _SLICE_ENTRIES // max(1, width)))
    return [slice(start, start + size) for start in range(0, shots, size)]
