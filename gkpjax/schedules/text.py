"""Schedules as text."""

from collections.abc import Sequence

from ..support import checks
from ..support.tables import aligned
from .contents import Contents
from .step import ScheduleStep


def index_list(values: Sequence[int]) -> str:
    if len(values) > 5:
        return f"{values[0]},{values[1]},...,{values[-1]} ({len(values)})"
    return ",".join(map(str, values))


def _number(value: float | None) -> str:
    return "overflow" if value is None else f"{value:.2f}" if value < 1e6 else f"{value:.2e}"


def _row(number: int, step: ScheduleStep) -> list[str]:
    sizes = (
        step.squeezing_db,
        step.displacement,
        step.envelope_squeezing,
        step.envelope_displacement,
    )
    where = str(number), step.gate, index_list(step.qubits), index_list(step.modes)
    return [*where, *map(_number, sizes), "yes" if step.proven_minimal else "no"]


def _totals(steps: Sequence[ScheduleStep]) -> list[str]:
    hardest = max(range(len(steps)), key=lambda index: round(steps[index].squeezing_db, 9))
    costs = [step.envelope_squeezing for step in steps]
    peak = None if None in costs else max(cost or 0 for cost in costs)
    return [
        f"Most squeezing in a step: {steps[hardest].squeezing_db:.2f} dB "
        f"(step {hardest + 1}, {steps[hardest].gate}, {steps[hardest].location})",
        f"Longest displacement in a step: {_number(max(step.displacement for step in steps))}",
        f"Most modes in a step: {max(len(step.modes) for step in steps)}",
        f"Envelope Tr ln^2: {_number(peak)} at most, {_number(costs[-1])} at the end; proven "
        f"minimal after {sum(step.proven_minimal for step in steps):,} of {len(steps):,} steps",
    ]


def summary(schedule: Contents, rows: int | None) -> str:
    steps = schedule.steps
    shown = steps if rows is None else steps[: checks.integer("rows", rows, 0, 2**62)]
    lines = [
        f"{len(steps):,} step(s) for {len(schedule.preparations)} qubit(s) on {schedule.modes} "
        f"mode(s), by the {schedule.compiler} compiler"
    ]
    if schedule.max_squeezing_db is not None:
        lines.append(f"Cap on squeezing: {schedule.max_squeezing_db:g} dB")
    if schedule.coupling is not None:
        lines.append(f"Coupling graph: {len(schedule.coupling)} edge(s)")
    if schedule.pauli_frame is not None:
        lines.append(f"Pauli left to software after the last step: {schedule.pauli_frame}")
    if steps:
        lines += _totals(steps)
    if shown:
        head = ["step", "gate", "qubits", "modes", "dB", "shift", "Tr ln^2", "|mu|^2", "minimal"]
        table = [head, *(_row(number, step) for number, step in enumerate(shown, 1))]
        lines += ["", aligned(table, left=4)]
        if len(shown) < len(steps):
            lines.append(f"... and {len(steps) - len(shown):,} more")
    return "\n".join(lines)
