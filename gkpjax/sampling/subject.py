"""A circuit as the subject of sampling: what counts as an error, and its code distance."""

import dataclasses
import functools

import stim

from ..circuits.circuit import Circuit, circuit_of
from ..circuits.instructions import Detector
from ..circuits.stim_writer import stim_text
from ..support.errors import InputError

# Stim searches for parities, and for the distance, in the unrolled circuit.
_MOST_SEARCHED_RECORDS, _MOST_SEARCHED_INSTRUCTIONS = 4096, 50_000
_FEW_TURNS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """`circuit` is the given one, with its fixed parities as detectors if it declares nothing."""

    circuit: Circuit
    error_means: str

    @staticmethod
    def of(circuit: Circuit) -> "Subject":
        if circuit.counts.observables:
            return Subject(circuit, "a shot in which any observable is wrong")
        if circuit.counts.detectors:
            return Subject(circuit, "a shot in which a detector fires, as there is no observable")
        return Subject(_with_checks(circuit), "a record that the ideal circuit never gives")

    @functools.cached_property
    def text(self) -> str:
        return stim_text(self.circuit.to_stim())

    @functools.cached_property
    def distance(self) -> int | None:
        """The fewest faults, each seen by at most two detectors, that flip an observable unseen."""
        counts = self.circuit.counts
        if not (counts.detectors and counts.observables):
            return None
        # A memory's distance does not depend on its number of rounds.
        long = counts.instructions > _MOST_SEARCHED_INSTRUCTIONS
        faulty = _with_faults(self.circuit.compact().to_stim().without_noise(), long)
        try:
            return len(faulty.detector_error_model().shortest_graphlike_error())
        except (ValueError, IndexError):
            return None


def _with_checks(circuit: Circuit) -> Circuit:
    records = circuit.counts.records
    if not 0 < records <= _MOST_SEARCHED_RECORDS or circuit.counts.instructions > 10**6:
        raise InputError(
            f"The circuit has {records:,} measurement(s) and no detector or observable, so nothing "
            "says what an error is. Give it measurements, and DETECTOR or OBSERVABLE_INCLUDE lines."
        )
    found = circuit.compact().to_stim().without_noise().missing_detectors()
    checks = [Detector(tuple(t.value for t in line.targets_copy()), ()) for line in found]
    if not checks:
        raise InputError(
            "Every outcome of the circuit is random, so no record can show an error. Measure "
            "something that the ideal circuit determines."
        )
    return circuit_of((*circuit.program, *checks), circuit.qubits, circuit.label, circuit.notices)


def _with_faults(circuit: stim.Circuit, shorten: bool) -> stim.Circuit:
    """Faults on the qubits of every operation: before a measurement, and after any other."""
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            turns = min(item.repeat_count, _FEW_TURNS) if shorten else item.repeat_count
            lines += [f"REPEAT {turns} {{", str(_with_faults(item.body_copy(), shorten)), "}"]
            continue
        gate = stim.gate_data(item.name)
        acts = gate.is_unitary or gate.is_reset or gate.produces_measurements
        qubits = {t.qubit_value for t in item.targets_copy() if acts and gate.name != "MPAD"}
        targets = " ".join(map(str, qubits - {None}))
        fault = f"X_ERROR(0.001) {targets}\nZ_ERROR(0.001) {targets}" if targets else ""
        lines += [fault, str(item)] if gate.produces_measurements else [str(item), fault]
    return stim.Circuit("\n".join(lines))
