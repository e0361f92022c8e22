"""Where the recorded releases are, and how to compare with them."""

import base64
import contextlib
import dataclasses
import io
import json
import zlib
from pathlib import Path

import numpy as np
import pytest

from gkpjax.cli.main import main

DATA = Path(__file__).parents[1] / "data" / "release"
INPUTS = DATA / "inputs"
RELEASES = sorted(folder for folder in DATA.iterdir() if folder != INPUTS)


def load(path):
    return json.loads(path.read_text(encoding="utf-8"))


def case(release, name, *values):
    return pytest.param(release, name, *values, id=f"{release.name}-{name}")


def entries(table):
    """Test parameters (release, name, recorded) from a table of each release."""
    return [
        case(release, name, recorded)
        for release in RELEASES
        for name, recorded in load(release / table).items()
    ]


def plain(value):
    """JSON values, from the public fields of dataclasses, arrays and containers."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def assert_keeps(now, then, tolerance=1e-9, place=""):
    """Everything that was recorded is still there. Dictionaries may have gained keys."""
    if isinstance(then, dict):
        for key in then:
            assert key in now, f"{place}/{key} is gone"
            assert_keeps(now[key], then[key], tolerance, f"{place}/{key}")
    elif isinstance(then, list):
        assert isinstance(now, list) and len(now) == len(then), f"{place}: {now} was {then}"
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_keeps(*pair, tolerance, f"{place}/{index}")
    else:
        near = pytest.approx(then, tolerance, tolerance) if isinstance(then, float) else then
        assert now == near, f"{place}: {now!r} was {then!r}"


def command(*arguments):
    """The standard output of a command that must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([str(argument) for argument in arguments]) == 0
    return output.getvalue()


def result_line(record):
    """A line of a result file, as docs/file-formats.md defines it."""
    compact = {"separators": (",", ":")}
    crc = zlib.crc32(json.dumps(record, sort_keys=True, **compact).encode())
    return json.dumps(record | {"crc": crc}, **compact).encode() + b"\n"


def blocks(data):
    """The decoded blocks of a result file, by point, compiler and first sequence."""
    found = {}
    for record in map(json.loads, data.splitlines()[1:]):
        values = np.frombuffer(base64.b64decode(record["survival"]), "<f8")
        key = record["point"], record["compiler"], record["start"]
        assert key not in found, f"{key} was computed twice"
        found[key] = record | {"survival": values.tolist()}
        del found[key]["crc"]
    return found
