"""The commands whose files are recorded, and what the library reads from those files."""

import csv
import json

from release.pins import INPUTS, command, plain

import gkpjax as gk

SCHEDULES = {
    "plain": "",
    "limited": "--max-squeezing-db 7 --coupling line --pauli-frame",
    "hexagonal": "--code hexagonal --compiler random-walk --seed 2",
    "tesseract": "--code tesseract --compiler constant",
    "predicted": "--compiler gs --compare gs --transmissivity 0.99",
}
CODES = {"qutrit": "qutrit", "qunaught": "qunaught", "d4": "d4", "skewed": INPUTS / "skewed.txt"}
REPORTS = "study", "compiler-objects", "channels", "own-compiler", "per-mode", "automatic-lengths"
_CODE_FIELDS = (
    "modes", "generators", "gauge", "divisors", "dimension", "qudit_dimensions", "distance",
    "canonical_generators", "canonical_gauge", "canonical_transform", "logical_paulis",
)  # fmt: skip


def code_fields(code):
    return {name: plain(getattr(code, name)) for name in _CODE_FIELDS}


def opened(path):
    """Every field of the code or schedule in a file."""
    if path.parent.name == "codes":
        return code_fields(gk.load_code(path))
    schedule = gk.Schedule.load(path)
    return plain(schedule) | {"code": code_fields(schedule.code)}


def report(results, table):
    """The JSON that `gkpjax report` prints. Its CSV goes to `table`."""
    return json.loads(command("report", results, "--json", "--csv", table))


def rows(table):
    with table.open(encoding="utf-8", newline="") as file:
        return [{key: _cell(text) for key, text in row.items()} for row in csv.DictReader(file)]


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text
