"""The rules on resets, measurements and skipped instructions that every format shares."""

from collections.abc import Sequence

import stim

from ..support.errors import InputError
from .circuit import Basis, Circuit, Gate, Measurement
from .limits import check_operations

# Below this many radians, an angle is off only through floating point.
_VISIBLE_ROUNDING = 1e-9


def feed_forward(name: str, location: str) -> InputError:
    return InputError(
        f"{name} ({location}) is feed-forward: a classical value decides what is applied. "
        "Only a fixed sequence of gates can be compiled; remove the condition, or split the "
        "circuit there."
    )


def unbound_parameter(parameter: str, location: str) -> InputError:
    return InputError(f"The parameter {parameter!r} ({location}) is unbound. Give it a value.")


class CircuitBuilder:
    """Collects operations in time order, and refuses those that a `Circuit` cannot hold."""

    def __init__(self, labels: Sequence[str]) -> None:
        if not labels:
            raise InputError("The circuit is empty: it has no qubits. Give one with at least one.")
        self._labels = tuple(labels)
        self._gates: list[Gate] = []
        self._measurements: list[Measurement] = []
        self._preparations: list[Basis] = ["Z"] * len(labels)
        self._used: set[int] = set()
        self._measured_at: dict[int, str] = {}
        self._notes: dict[str, dict[str, str]] = {}
        self._roundings: list[tuple[float, Gate]] = []
        self._shared: dict[str, stim.Tableau] = {}
        # Each entry holds the tableau that it is keyed on, so that the id is never recycled.
        self._seen: dict[int, tuple[stim.Tableau, stim.Tableau]] = {}

    def gate(
        self,
        name: str,
        qubits: tuple[int, ...],
        tableau: stim.Tableau,
        location: str,
        rounding: float = 0.0,
    ) -> None:
        self._use(name, qubits, location)
        if id(tableau) not in self._seen:
            shared = self._shared.setdefault(str(tableau), tableau.copy())
            self._seen[id(tableau)] = tableau, shared
        self._gates.append(Gate(name, qubits, self._seen[id(tableau)][1], location))
        check_operations(len(self._gates), location)
        if rounding > _VISIBLE_ROUNDING:
            self._roundings.append((rounding, self._gates[-1]))

    def measure(
        self, name: str, qubit: int, location: str, basis: Basis = "Z", inverted: bool = False
    ) -> None:
        self._use(name, (qubit,), location)
        self._measured_at[qubit] = location
        self._measurements.append(Measurement(qubit, basis, inverted, location))

    def measure_jointly(self, name: str, qubits: tuple[int, ...], location: str) -> None:
        self._use(name, qubits, location)
        self._measured_at.update(dict.fromkeys(qubits, location))
        self.note("Skipped final joint measurements, which get no outcome", name, location)

    def reset(self, name: str, qubit: int, location: str, basis: Basis = "Z") -> None:
        if qubit in self._used:
            self._use(name, (qubit,), location)
            raise InputError(
                f"{name!r} ({location}) is a mid-circuit reset of qubit {self._labels[qubit]}. "
                "Reset a qubit only before its first gate, or use a fresh one."
            )
        self._preparations[qubit] = basis

    def note(self, kind: str, name: str, location: str) -> None:
        """Record `name` under the notice that starts with `kind`."""
        self._notes.setdefault(kind, {}).setdefault(name, location)

    def finish(self) -> Circuit:
        notices = [
            f"{kind}: {', '.join(f'{name} (first at {at})' for name, at in names.items())}."
            for kind, names in self._notes.items()
        ]
        if self._roundings:
            largest, gate = max(self._roundings, key=lambda entry: entry[0])
            notices.append(
                f"Rounded {len(self._roundings):,} gate(s) to the nearest Clifford, by "
                f"{sum(entry[0] for entry in self._roundings):.1e} rad in all and at most "
                f"{largest:.1e} rad ({gate.name}, {gate.location})."
            )
        return Circuit(
            qubits=len(self._labels),
            gates=tuple(self._gates),
            measurements=tuple(self._measurements),
            preparations=tuple(self._preparations),
            labels=self._labels,
            notices=tuple(notices),
        )

    def _use(self, name: str, qubits: tuple[int, ...], location: str) -> None:
        for qubit in qubits:
            if qubit in self._measured_at:
                raise InputError(
                    f"{name!r} ({location}) reuses qubit {self._labels[qubit]} after its "
                    f"measurement ({self._measured_at[qubit]}). Measure each qubit once, after "
                    "its last gate, or use a fresh one."
                )
        self._used.update(qubits)
