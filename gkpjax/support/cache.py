"""Arrays that are slow to compute, kept between runs."""

import contextlib
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np
import platformdirs

from .files import replacing


def cache_directory() -> Path:
    """$GKPJAX_CACHE_DIR, or the user's cache directory."""
    return Path(os.environ.get("GKPJAX_CACHE_DIR") or platformdirs.user_cache_dir("gkpjax"))


def load(name: str) -> dict[str, np.ndarray] | None:
    """The stored arrays; None if they are missing or damaged."""
    try:
        with (cache_directory() / f"{name}.npz").open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        return None


def store(name: str, arrays: dict[str, np.ndarray]) -> None:
    """Write atomically. A cache that cannot be written costs time only, so failure is ignored."""
    directory = cache_directory()
    with contextlib.suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True, mode=0o700)
        with replacing(directory / f"{name}.npz") as draft:
            np.savez_compressed(draft, allow_pickle=False, **arrays)
