"""The real commands end, in their own processes, at their default batch sizes and devices.

A deadlock needs a large batch on every core, but not long sequences. So the lengths are cut
to `LENGTHS`, and XLA's optimisations are off.
"""

import itertools
import json
import os
import subprocess
import sys

import pytest

import gkpjax as gk
from gkpjax.compilers.registry import BENCHMARKED
from gkpjax.decoders.registry import DECODERS
from gkpjax.lattice.registry import CODES
from gkpjax.lrb.limits import MAX_MODES

pytestmark = pytest.mark.slow
LENGTHS = "2"
TIMEOUT = 300


def command(*arguments):
    # Optimising is most of the cost of so short a run, and changes nothing about its threads.
    environment = {k: v for k, v in os.environ.items() if k != "JAX_NUM_CPU_DEVICES"}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    line = [sys.executable, "-m", "gkpjax", *map(str, arguments), "--json"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=TIMEOUT, env=environment)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def cases():
    """Every mode count once, and with it the codes and the decoders in turn.

    The smallest size of each code runs every compiler, and so does the largest size of all. So each
    compiler meets every code and every decoder. All the other pairs would not fit the time.
    """
    codes = {name: code for name in CODES if (code := gk.load_code(name)).dimension > 1}
    uses, decoders = dict.fromkeys(codes, 0), itertools.cycle(DECODERS)
    for modes in itertools.chain(range(1, MAX_MODES + 1), itertools.count(1)):
        if all(uses.values()) and sum(uses.values()) >= MAX_MODES:
            return
        fitting = [name for name in codes if modes % codes[name].modes == 0]
        name = min(fitting, key=lambda name: (uses[name], -codes[name].modes))
        compilers = list(BENCHMARKED) if not uses[name] or modes == MAX_MODES else ["lift"]
        uses[name] += 1
        yield pytest.param(name, modes, next(decoders), compilers, id=f"{name}-{modes}")


def benchmark(compilers, *options):
    found = command("lrb", "--lengths", LENGTHS, "--compilers", ",".join(compilers), *options)
    assert [curve["compiler"] for curve in found["curves"]] == compilers
    for curve in found["curves"]:
        # A sampled sum can stray a little past the ends.
        assert all(-0.1 < value < 1.1 for value in curve["survival"])


@pytest.mark.parametrize(("code", "modes", "decoder", "compilers"), list(cases()))
def test_lrb_ends(code, modes, decoder, compilers):
    benchmark(compilers, "--code", code, "--modes", modes, "--decoder", decoder)


@pytest.mark.parametrize(
    ("code", "modes", "sequences"), [("square", 6, 256), ("tesseract", 4, 2048)]
)
def test_lrb_ends_where_it_once_hung(code, modes, sequences):
    benchmark(["lift"], "--code", code, "--modes", modes, "--sequences", sequences)
