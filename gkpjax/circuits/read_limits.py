"""The limits on what the circuit readers accept, and the reading of files within them."""

import codecs
from pathlib import Path

from gkpjax.errors import InputError

MAX_QUBITS = 1024
MAX_OPERATIONS = 1_000_000
MAX_DEPTH = 64
MAX_FILE_BYTES = 32 * 2**20


def check_qubits(count: int, location: str) -> None:
    if count > MAX_QUBITS:
        raise InputError(
            f"The circuit needs {count:,} qubits ({location}), past the limit of {MAX_QUBITS:,}. "
            "Use fewer qubits, numbered from 0 without large gaps."
        )


def check_operations(count: int, location: str) -> None:
    if count > MAX_OPERATIONS:
        raise InputError(
            f"The circuit expands past the limit of {MAX_OPERATIONS:,} gates ({location}). "
            "Use fewer repetitions, or split the circuit."
        )


def check_depth(depth: int, location: str) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"The circuit is nested past the limit of {MAX_DEPTH} levels ({location}). "
            "Flatten its loops, gate definitions or includes."
        )


def read_text(path: Path) -> str:
    """A file's text with Unix line ends, whichever Unicode encoding it was saved in."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {str(path)!r}: {reason}. Check the path.") from error
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"{str(path)!r} is past the limit of {MAX_FILE_BYTES // 2**20} MiB. "
            "Use loops, or split the circuit."
        )
    # A byte that does not decode is harmless in a comment, and a syntax error anywhere else.
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{str(path)!r} is not a text file. Give a Stim or OpenQASM file.")
    return text


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if data[0:4:2] == b"\0\0" else "utf-8"
