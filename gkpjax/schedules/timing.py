"""When the noise acts among the steps of a plain schedule, whose modes are numbered from zero."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..circuits.instructions import Measurement, Reset, Tick
from ..circuits.limits import MAX_OPERATIONS
from ..circuits.program import counts, unrolled
from ..compilers.sites.layout import Layout
from ..compilers.sites.task import mapped
from ..lattice.code import Code
from ..noise.timed import Durations
from ..support.errors import InputError
from .clock import Wait, step_seconds, with_waits
from .step import ScheduleProgram, ScheduleStep


class Layer(NamedTuple):
    """Steps, and then noise on the `noisy` modes: a device's for `seconds`, and any other if the
    layer `counts` as a step."""

    steps: Sequence[ScheduleStep]
    noisy: bool | Bool[np.ndarray, " modes"]
    seconds: float = 0.0
    counts: bool = True


def each_step(program: ScheduleProgram, durations: Durations | None) -> Iterator[Layer]:
    return (_at_once([one], durations) for one in program if isinstance(one, ScheduleStep))


def readout(durations: Durations | None) -> Layer:
    return Layer([], True, float(durations.measurement or 0) if durations else 0.0, False)


def _at_once(steps: Sequence[ScheduleStep], durations: Durations | None) -> Layer:
    return Layer(steps, True, max(step_seconds(s, durations) for s in steps) if durations else 0.0)


def earliest(steps: Sequence[ScheduleStep]) -> list[list[ScheduleStep]]:
    """Layers in which each step follows the last one that shares a mode with it."""
    found: list[list[ScheduleStep]] = []
    depth: dict[int, int] = {}
    for step in steps:
        level = max(depth.get(mode, 0) for mode in step.modes)
        depth.update(dict.fromkeys(step.modes, level + 1))
        found += [[] for _ in range(level + 1 - len(found))]
        found[level].append(step)
    return found


def layers(
    program: ScheduleProgram, unit: Code, modes: int, durations: Durations | None
) -> Iterator[Layer]:
    """Noise at each Tick, on each site between its last reset and its last readout."""
    if (ticks := counts(program).ticks) > MAX_OPERATIONS:
        raise InputError(
            f"The circuit has {ticks:,} TICKs, past the limit of {MAX_OPERATIONS:,} for noise by "
            "layer. Use fewer, with a stronger noise."
        )
    if not ticks:
        steps = [one for one in program if isinstance(one, ScheduleStep)]
        yield from (_at_once(layer, durations) for layer in earliest(steps))
        yield readout(durations)
        return
    timed = ScheduleStep, Tick, Measurement, Reset
    program = mapped(program, lambda one: one if isinstance(one, timed) else None)
    layout = Layout(unit, range(modes // unit.modes))
    if durations is not None:
        held: list[list[int]] = [[] for _ in layout.sites]
        for qubit in range(layout.held * len(layout.copies)):
            held[layout.site_of(qubit)].append(qubit)
        sites = zip((site.modes for site in layout.sites), held, strict=True)
        program = with_waits(program, durations, sites)
    events = list(unrolled(program))
    start, end = np.full(modes, -1), np.full(modes, len(events))
    for at, one in enumerate(events):
        if isinstance(one, Measurement | Reset):
            site = layout.sites[layout.site_of(one.qubit)]
            (start if isinstance(one, Reset) else end)[list(site.modes)] = at
    pending: list[ScheduleStep] = []
    for at, one in enumerate(events):
        if isinstance(one, ScheduleStep):
            pending.append(one)
        elif isinstance(one, Tick | Wait):
            seconds = one.seconds if isinstance(one, Wait) else 0.0
            yield Layer(pending, (start < at) & (at < end), seconds, isinstance(one, Tick))
            pending = []
    yield Layer(pending, False)
