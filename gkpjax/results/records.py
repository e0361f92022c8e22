"""The result file's format: JSON lines, each with a checksum. See docs/file-formats.md."""

import base64
import codecs
import contextlib
import dataclasses
import json
import re
import warnings
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .. import __version__
from ..support.errors import InputError, Notice
from .identity import Description
from .shots import ShotBlock, ShotTally
from .tally import Block, Tally

_BLOCK_START = b'{"point":'
CurveKey = tuple[str, str]


class Format(NamedTuple):
    """A kind of result file. `read` gives a record's block, and an empty tally for its point."""

    name: str
    version: int
    holds: str
    read: Callable[[dict[str, Any]], tuple[Any, Callable[[Description], Any]]]


@dataclasses.dataclass
class Contents:
    """Points by identifier, and tallies by point and compiler. A torn last line starts at `end`."""

    points: dict[str, Description] = dataclasses.field(default_factory=dict)
    tallies: dict[CurveKey, Any] = dataclasses.field(default_factory=dict)
    kind: Format | None = None
    release: str = __version__
    end: int = 0


def header_line(kind: Format, points: dict[str, Description]) -> bytes:
    head = {"format": kind.name, "version": kind.version, "gkpjax": __version__}
    return _line(head | {"points": points})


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


def _read_block(record: dict[str, Any]) -> tuple[Block, Callable[[Description], Tally]]:
    shape = record["count"], len(record["lengths"])
    values = np.frombuffer(base64.b64decode(record["survival"]), "<f8").reshape(shape)
    diagnostics = (np.array(record[name]) for name in Block._fields[2:])
    block = Block(record["start"], values, *diagnostics)
    return block, lambda point: Tally(record["lengths"], pooled=point.get("stream") == "pool")


def shot_line(key: CurveKey, tally: ShotTally, block: ShotBlock) -> bytes:
    counts = {name: np.asarray(value).tolist() for name, value in block._asdict().items()}
    origin = {"point": key[0], "compiler": key[1], "schedule": tally.layout}
    return _line(origin | counts | {"notices": tally.notices})


def _read_shots(record: dict[str, Any]) -> tuple[ShotBlock, Callable[[Description], ShotTally]]:
    start, shots, errors, *counts = (record[name] for name in ShotBlock._fields[:-1])
    fired, flipped = (np.array(part, np.int64) for part in counts)
    block = ShotBlock(start, shots, errors, fired, flipped, record.get("runaway", 0))
    return block, lambda _: ShotTally(record["schedule"], record["notices"])


CURVES: Format = Format("gkpjax-lrb", 1, "benchmarks", _read_block)
SHOTS = Format("gkpjax-shots", 1, "sampled circuits", _read_shots)
_FORMATS = {kind.name: kind for kind in (CURVES, SHOTS)}


def holds_results(start: bytes) -> bool:
    """Whether a file that begins with these bytes is a result file."""
    return any(f'{{"format":"{name}",'.encode() in start for name in _FORMATS)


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


def first_points(path: Path) -> dict[str, Description]:
    """Those of the file's header, if it has one. Opening it for a run reports any fault."""
    contents = Contents()
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                lines = (line for line in file if line.removeprefix(codecs.BOM_UTF8).strip())
                record = _parsed(next(lines, b""))
            if record.pop("crc", None) == _checksum(record):
                _take(record, contents, {})
    return contents.points


def read_contents(file: BinaryIO, path: Path) -> Contents:
    """Each curve gets its sequences from 0 up to the first gap, and none of them twice."""
    contents, damaged, copies = Contents(), [], dict[CurveKey, Any]()
    for number, line in enumerate(file, 1):
        record = _parsed(line)
        if kind := _FORMATS.get(str(record.get("format"))):
            if record.get("version") != kind.version:
                raise InputError(
                    f"{path} has format version {record.get('version')!r:.20}, and this gkpjax "
                    f"reads version {kind.version}. Upgrade gkpjax."
                )
            contents.kind = same_kind(contents.kind or kind, kind, path)
        intact = record.pop("crc", None) == _checksum(record) and _take(record, contents, copies)
        if not intact and line.removeprefix(codecs.BOM_UTF8).strip():
            if _is_torn(line, contents):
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


def same_kind(first: Format, second: Format, path: Path) -> Format:
    if first != second:
        raise InputError(
            f"{path} holds {second.holds}, which cannot be put together with {first.holds}. "
            "It was left as it is. Keep them in separate files and reports."
        )
    return first


def _is_torn(line: bytes, contents: Contents) -> bool:
    """Only the beginning of one record qualifies, since a writer removes it."""
    starts = (
        [_BLOCK_START] if contents.points else [f'{{"format":"{n}",'.encode() for n in _FORMATS]
    )
    begun = any(start.startswith(line[: len(start)]) for start in starts)
    return begun and not re.search(rb'\n|"crc":\d+}', line)


def _no_header(path: Path, line: bytes, record: dict[str, Any]) -> InputError:
    if str(record.get("format")) in _FORMATS or holds_results(line[:64]):
        problem = "has a damaged or edited first line, so its configuration is unknown"
    elif str(record.get("format")).startswith(("gkpjax-lrb", "gkpjax-sample")):
        problem = "is a summary from --json, not a result file from --out"
    else:
        problem = "is not a gkpjax result file, which is UTF-8 with a header on its first line"
    return InputError(f"{path} {problem}. It was left as it is; name another file.")


def _take(record: dict[str, Any], contents: Contents, copies: dict[CurveKey, Any]) -> bool:
    """Whether the record makes sense.

    Concatenated files may hold several copies of a curve. `copies` has the latest of each, and
    `contents` the longest.
    """
    try:
        if record.get("format") in _FORMATS:
            contents.release = record["gkpjax"]
            contents.points |= record["points"]
            return True
        key = record["point"], record["compiler"]
        if key[1] not in contents.points[key[0]]["compilers"] or contents.kind is None:
            return False
        block, empty = contents.kind.read(record)
        if block.start == 0:
            copies[key] = empty(contents.points[key[0]])
        layout = record.get("schedule") or tuple(record["lengths"])
        for tally in (copies.get(key), contents.tallies.get(key)):
            if tally and (block.start, layout) == (tally.count, tally.layout):
                tally.add(block)
                if tally.count > contents.tallies.setdefault(key, tally).count:
                    contents.tallies[key] = tally
                break
    except (KeyError, TypeError, ValueError, IndexError):
        return False
    return True
