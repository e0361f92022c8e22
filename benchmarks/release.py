"""Whole jobs beside release 1.0.0, in processor time. `make benchmark` installs it in .venv-1.0."""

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
# A difference of two warm runs in one process, so that set-up cancels.
KERNELS = """
import time, gkpjax as gk
def seconds(lengths):
    times = []
    for _ in range(3):
        start = time.process_time()
        gk.run_lrb(gk.square(3), compilers=["lift"], lengths=lengths, sequences=2048)
        times.append(time.process_time() - start)
    return min(times) / 2048
one = seconds([100])
print((seconds([100, 600]) - seconds([100, 101])) / 499, (seconds(range(96, 105)) - one) / 8, one)
"""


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
    with tempfile.TemporaryDirectory() as cache:
        kernels = [map(float, run(python, cache, "-c", KERNELS)[1].split()) for python in PYTHONS]
    names = "A `lift` step on 3 modes", "Its readout under loss", "A 100-gate sequence on 3 modes"
    return rows + list(map(row, names, *kernels, ("2.7x", "5x", "3x")))
