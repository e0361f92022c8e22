"""Appending to a result file, so that a run can stop at any byte and be resumed."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from .. import __version__
from ..support.errors import InputError, Notice
from .identity import LATER_DEFAULTS, Description, essence
from .records import CURVES, Contents, CurveKey, Format, header_line, read_contents, same_kind


class Writer:
    """A result file that this process alone appends to. Without a path, it does nothing."""

    def __init__(self, path: Path | None, kind: Format = CURVES) -> None:
        self._path, self._kind = path, kind
        self._file: BinaryIO | None = None
        self._held = contextlib.ExitStack()

    def resume(self, points: dict[str, Description]) -> dict[CurveKey, Any]:
        """Open or create the file for these points, and return what it holds already."""
        path = self._path
        if path is None:
            return {}
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise InputError(f"Cannot write {path}: it must be a file in a folder that exists.")
        try:
            file = self._file = self._held.enter_context(path.open("a+b", buffering=0))
            self._lock(file, path)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Name another.") from error
        with open(file.fileno(), "rb", closefd=False) as buffered:
            buffered.seek(0)
            contents = read_contents(buffered, path)
        if contents.points:
            same_kind(self._kind, contents.kind or self._kind, path)
            _require_same_run(contents, points, path)
        with self._explaining_failure():
            if contents.end < os.fstat(file.fileno()).st_size:
                file.truncate(contents.end)
            file.seek(max(contents.end - 1, 0))
            unfinished = file.read(1) not in (b"", b"\n")
        self.append(
            b"\n" * unfinished + (b"" if contents.points else header_line(self._kind, points))
        )
        return contents.tallies

    def append(self, lines: bytes) -> None:
        if self._file is None or not lines:
            return
        with self._explaining_failure():
            while lines:
                lines = lines[self._file.write(lines) :]
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._held.close()

    def _lock(self, file: BinaryIO, path: Path) -> None:
        """Lock the file itself, which ends with the process, or else put a marker beside it."""
        refusal = f"Another run is writing {path}. Wait for it to end, or name another file."
        # Some cluster file systems have no locks, and that of Windows would keep readers out too.
        with contextlib.suppress(OSError):
            if sys.platform != "win32":
                if not filelock.lock_descriptor(file.fileno(), blocking=False):
                    raise InputError(refusal)
                return
        marker = f"{path.resolve()}.lock"
        try:
            self._held.enter_context(filelock.SoftFileLock(marker, timeout=0))
        except filelock.Timeout:
            raise InputError(f"{refusal} If that run has died, delete {marker}.") from None

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write {self._path}: {error.strerror}. What it holds is safe; "
                "make room and repeat the command to resume.",
            ) from error


def _require_same_run(contents: Contents, points: dict[str, Description], path: Path) -> None:
    stored = contents.points
    if stored.keys() != points.keys():
        difference = f"it has {len(stored)} point(s), and this run {len(points)}"
        old = [stored[key] for key in stored if key not in points]
        new = [points[key] for key in points if key not in stored]
        if old and new:
            difference = _difference(essence(old[0]), essence(new[0]))
        raise InputError(
            f"{path} holds another configuration: {difference}. It was left as it is. Name "
            "another file; `gkpjax report` reads several together."
        )
    if contents.release != __version__:
        warnings.warn(
            f"{path} was started by gkpjax {contents.release}, and this is {__version__}.",
            Notice,
            stacklevel=2,
        )


def _difference(old: Description, new: Description, place: str = "") -> str:
    for key in new | old:
        there, here = (one.get(key, LATER_DEFAULTS.get(key)) for one in (old, new))
        if there == here:
            continue
        if key == "code":
            return "its code has other generators or another gauge"
        if key == "circuit":
            return "its circuit is another"
        if isinstance(there, dict) and isinstance(here, dict):
            if there.keys() == here.keys():
                return _difference(there, here, f"{key} ")
            there, here = list(there), list(here)
        shown = (json.dumps(value).replace("null", "automatic") for value in (there, here))
        return "{}{} is {:.80} there and {:.80} here".format(place, key, *shown)
    return "it has other settings"
