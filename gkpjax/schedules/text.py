"""Schedules and predictions as text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..support import checks
from ..support.tables import aligned
from .step import ScheduleStep

if TYPE_CHECKING:
    from .prediction import Prediction
    from .schedule import Schedule


def _indices(values: Sequence[int]) -> str:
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
    where = str(number), step.gate, _indices(step.qubits), _indices(step.modes)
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


def summary(schedule: "Schedule", rows: int | None) -> str:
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


def prediction_tables(predictions: Sequence["Prediction"], rows: int | None) -> str:
    """The compilers side by side, and then each outcome's error rate."""
    table = [["compiler", "survival", "worst qubit's survival", "record error rate"]]
    for one in predictions:
        worst = min(one.qubit_survival, key=lambda chance: chance.low)
        table.append([one.compiler, str(one.survival), str(worst), str(one.error_rate or "-")])
    parts = [aligned(table, left=1)]
    outcomes = predictions[0].outcomes
    if outcomes and rows != 0:
        table = [["record", "measures", "ideally", *(one.compiler for one in predictions)]]
        for index, outcome in enumerate(outcomes[:rows]):
            ideal = "random" if outcome.check is None else str(outcome.parity)
            if outcome.check is not None and len(outcome.check) > 1:
                ideal = f"parity of {_indices(outcome.check)} is {outcome.parity}"
            rates = [str(one.outcomes[index].error_rate or "-") for one in predictions]
            table.append([str(index), f"{outcome.basis}{outcome.qubit}", ideal, *rates])
        parts.append("Error rate of each outcome\n" + aligned(table, left=3))
        if len(table) <= len(outcomes):
            parts[-1] += f"\n... and {len(outcomes) - len(table) + 1:,} more"
    parts.append("A plain number is exact, 'a +- b' is sampled, and 'a to b' gives bounds.")
    return "\n\n".join(parts)
