"""Record the installed release in tests/data/release/<version>, where the tests find it.

From the tests folder, with the release installed:  python -m release.record
"""

import contextlib
import json
import tempfile
from pathlib import Path

import jax

import gkpjax as gk


def write_table(path, table, decimals=None):
    """One line for each entry, so that diffs are readable."""
    if decimals:
        table = json.loads(json.dumps(table), parse_float=lambda x: round(float(x), decimals) + 0.0)
    lines = [f'"{name}":{json.dumps(one, separators=(",", ":"))}' for name, one in table.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def points_of(run):
    """A run writes its header first, and then stops because nothing fits in its memory."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "results.jsonl"
        with contextlib.suppress(gk.InputError):
            run(out=out, sequences=1, memory=1e-12)
        return json.loads(out.read_bytes().splitlines()[0])["points"]


def record():
    # The cases build arrays as they are imported, so the precision is set first.
    jax.config.update("jax_enable_x64", True)
    from release import documents, figures, pins, runs, surface

    folder = pins.DATA / gk.__version__
    # This fails for a version that is recorded already, whose files must never change.
    folder.mkdir()
    for part in ("results", "reports", "schedules", "codes"):
        (folder / part).mkdir()
    write_table(folder / "library.json", surface.library())
    write_table(folder / "commands.json", surface.commands())
    write_table(folder / "figures.json", {k: one() for k, one in figures.FIGURES.items()}, 12)
    for name, flags in documents.SCHEDULES.items():
        out = folder / "schedules" / f"{name}.json"
        pins.command("compile", pins.INPUTS / "bases.stim", "--out", out, *flags.split())
    for name, source in documents.CODES.items():
        text = pins.command("code", source, "--json")
        (folder / "codes" / f"{name}.json").write_text(text, encoding="utf-8")
    paths = sorted(folder.glob("*/*.json"))
    opened = {path.relative_to(folder).as_posix(): documents.opened(path) for path in paths}
    write_table(folder / "opened.json", opened, 12)
    for name, run in runs.SIMULATED.items():
        for sequences in (runs.BEGUN, runs.EXTENDED):
            run(out=folder / "results" / f"{name}.jsonl", sequences=sequences)
    for name in documents.REPORTS:
        table = folder / "reports" / f"{name}.csv"
        report = documents.report(folder / "results" / f"{name}.jsonl", table)
        write_table(table.with_suffix(".json"), report)
    write_table(folder / "identifiers.json", {k: points_of(one) for k, one in runs.NAMED.items()})


if __name__ == "__main__":
    record()
