"""Whole jobs beside release 1.0.0, in processor time. `make benchmark` installs it in .venv-1.0."""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import duration

ROOT = Path(__file__).parents[1]
PYTHONS = sys.executable, os.environ.get("GKPJAX_RELEASE", str(ROOT / ".venv-1.0/bin/python"))
JOBS = str(Path(__file__).with_name("release_jobs.py"))


def run(python, cache, *arguments):
    """The processor time and the output. Each side imports its own installation."""
    dropped = "PYTHONDONTWRITEBYTECODE", "PYTHONPATH" * (python != sys.executable)
    env = {key: value for key, value in os.environ.items() if key not in dropped}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "examples").symlink_to(ROOT / "examples")
        options = {"cwd": folder, "env": env | {"GKPJAX_CACHE_DIR": cache}, "text": True}
        done = subprocess.run([python, *arguments], check=True, capture_output=True, **options)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


def row(what, ours, theirs, target):
    return what, f"{theirs / ours:.1f}x ({duration(ours)} against {duration(theirs)})", target


def repeated(arguments, times):
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        sides = list(zip(PYTHONS, (ours, theirs), strict=True))
        return [[run(*side, *arguments)[0] for side in sides] for _ in range(times)]


def measure() -> list[tuple[str, str, str]]:
    rows = []
    for line, targets in [
        ("lrb", ("2x", "2x")),
        ("lrb --modes 3", ("2x", "3x")),
        ("compile examples/ghz.stim --transmissivity 0.999", ("2x",)),
    ]:
        times = repeated(["-m", "gkpjax", *line.split()], len(targets))
        for state, pair, target in zip(("empty cache", "repeated"), times, targets, strict=False):
            rows.append(row(f"`gkpjax {line}`, {state}", *pair, target))
    # The release has neither the cache's line nor random inputs, so both sides go without those.
    example = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())[0]
    example = example.replace(', initial="random"', "")
    example = example.replace("gk.enable_cache()", "getattr(gk, 'enable_cache', tuple)()")
    rows.append(
        row("The README's first example, repeated", *repeated(["-c", example], 2)[1], "2.5x")
    )
    names = "A `lift` step on 3 modes", "Its readout under loss", "A 100-gate sequence on 3 modes"
    rows += map(row, names, *inside("sequences", 3), ("2.7x", "5x", "3x"))
    for modes in 4, 6, 8:
        ours, theirs = inside("sequences", modes)
        rows.append(row(f"A `lift` step on {modes} modes", ours[0], theirs[0], "30x"))
        rows.append(row(f"A 100-gate sequence on {modes} modes", ours[2], theirs[2], "10x"))
    for qubits, target in (3, "3x"), (8, "6x"):
        (ours, *mild), (theirs, *before) = inside("circuit", qubits)
        rows.append(
            row(f"`compile_circuit`, 10,000 gates on {qubits} qubits", ours, theirs, target)
        )
        changes = [f"{a / b - 1:+.0%}" for a, b in zip(mild, before, strict=True)]
        sizes = "dB", "shift", "envelope Tr ln^2", "trace"
        text = "; ".join(map("{} {}, {}".format, sizes, changes[::2], changes[1::2]))
        rows.append(("Its steps' mean and greatest size", text, "at most +15%"))
    return rows


def inside(*job):
    """The figures of a job that times itself, from each side."""
    with tempfile.TemporaryDirectory() as cache:
        return [json.loads(run(python, cache, JOBS, *map(str, job))[1]) for python in PYTHONS]
