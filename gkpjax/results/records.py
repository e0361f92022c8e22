"""The result file's format: JSON lines, each with a checksum. See docs/file-formats.md."""

import base64
import codecs
import dataclasses
import json
import re
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import __version__
from ..support.errors import InputError, Notice
from .identity import Description
from .tally import Block, Tally

FORMAT, VERSION = "gkpjax-lrb", 1
MAGIC = f'{{"format":"{FORMAT}",'.encode()
_BLOCK_START = b'{"point":'
CurveKey = tuple[str, str]


@dataclasses.dataclass
class Contents:
    """Points by identifier, and tallies by point and compiler. A torn last line starts at `end`."""

    points: dict[str, Description] = dataclasses.field(default_factory=dict)
    tallies: dict[CurveKey, Tally] = dataclasses.field(default_factory=dict)
    release: str = __version__
    end: int = 0


def header_line(points: dict[str, Description]) -> bytes:
    return _line({"format": FORMAT, "version": VERSION, "gkpjax": __version__, "points": points})


def block_line(key: CurveKey, lengths: Iterable[int], block: Block) -> bytes:
    return _line(
        {
            "point": key[0],
            "compiler": key[1],
            "lengths": list(lengths),
            "start": block.start,
            "count": len(block.survival),
            "survival": base64.b64encode(block.survival.astype("<f8").tobytes()).decode(),
            **{name: getattr(block, name).tolist() for name in Block._fields[2:]},
        }
    )


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record | {"crc": _checksum(record)}, separators=(",", ":")).encode() + b"\n"


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True, separators=(",", ":")).encode())


def _parsed(line: bytes) -> dict[str, Any]:
    """Empty unless the line is a JSON object."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def read_contents(file: BinaryIO, path: Path) -> Contents:
    """Each curve gets its sequences from 0 up to the first gap, and none of them twice."""
    contents, damaged, copies = Contents(), [], dict[CurveKey, Tally]()
    for number, line in enumerate(file, 1):
        record = _parsed(line)
        if record.get("format") == FORMAT and record.get("version") != VERSION:
            raise InputError(
                f"{path} has format version {record.get('version')!r:.20}, and this gkpjax reads "
                f"version {VERSION}. Upgrade gkpjax."
            )
        intact = record.pop("crc", None) == _checksum(record) and _take(record, contents, copies)
        if not intact and line.removeprefix(codecs.BOM_UTF8).strip():
            if _is_torn(line, _BLOCK_START if contents.points else MAGIC):
                break
            if not contents.points:
                raise _no_header(path, line, record)
            damaged.append(number)
        contents.end += len(line)
    if damaged:
        warnings.warn(
            f"{path}: skipped {len(damaged)} damaged line(s), first line {damaged[0]}. Repeating "
            "the command that wrote the file fills in any missing sequences.",
            Notice,
            stacklevel=2,
        )
    return contents


def _is_torn(line: bytes, start: bytes) -> bool:
    """Only the beginning of one record qualifies, since a writer removes it."""
    return start.startswith(line[: len(start)]) and not re.search(rb'\n|"crc":\d+}', line)


def _no_header(path: Path, line: bytes, record: dict[str, Any]) -> InputError:
    if record.get("format") == FORMAT or line.startswith(MAGIC):
        problem = "has a damaged or edited first line, so its configuration is unknown"
    elif str(record.get("format")).startswith(FORMAT):
        problem = "is a summary from --json, not a result file from --out"
    else:
        problem = "is not a gkpjax result file, which is UTF-8 with a header on its first line"
    return InputError(f"{path} {problem}. It was left as it is; name another file.")


def _take(record: dict[str, Any], contents: Contents, copies: dict[CurveKey, Tally]) -> bool:
    """Whether the record makes sense.

    Concatenated files may hold several copies of a curve. `copies` has the latest of each, and
    `contents` the longest.
    """
    try:
        if record.get("format") == FORMAT:
            contents.release = record["gkpjax"]
            contents.points |= record["points"]
            return True
        key, lengths = (record["point"], record["compiler"]), tuple(record["lengths"])
        if key[1] not in contents.points[key[0]]["compilers"]:
            return False
        values = np.frombuffer(base64.b64decode(record["survival"]), "<f8")
        diagnostics = (np.array(record[name]) for name in Block._fields[2:])
        block = Block(record["start"], values.reshape(record["count"], len(lengths)), *diagnostics)
        if block.start == 0:
            copies[key] = Tally(lengths)
        for tally in (copies.get(key), contents.tallies.get(key)):
            if tally and (block.start, lengths) == (tally.count, tally.lengths):
                tally.add(block)
                if tally.count > contents.tallies.setdefault(key, tally).count:
                    contents.tallies[key] = tally
                break
    except (KeyError, TypeError, ValueError, IndexError):
        return False
    return True
