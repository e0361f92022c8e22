"""Reading a user's file as text, and writing a file whole or not at all."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .errors import InputError

MAX_BYTES = 32 * 2**20


def checked_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file; got {path!r:.80}.")
    return Path(path).expanduser()


def read_bytes(path: Path, *, limit: int | None = MAX_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {str(path)!r}: {reason}. Check the path.") from error
    if limit is not None and len(data) > limit:
        raise InputError(f"{str(path)!r} is past the limit of {limit // 2**20} MiB. Shorten it.")
    return data


def as_text(data: bytes) -> str:
    """Text with Unix line ends.

    A byte that does not decode is harmless in a comment, and a syntax error anywhere else.
    """
    return re.sub(r"\r+\n|\r", "\n", data.decode(json.detect_encoding(data), errors="replace"))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only once it is complete."""
    try:
        # A pipe or a terminal cannot be replaced, and holds nothing to lose.
        if path.exists() and not path.is_file():
            yield path
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(prefix=".gkpjax-", dir=target.parent) as folder:
            draft = Path(folder) / path.name
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}. It was left as it was."
        raise type(error)(error.errno, message) from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
