"""The JSON form of a schedule, and the checks on it when it is read back.

Version 1 lists the preparations, the steps and the measurements, and is written wherever those can
be run in that order; its `program`, if any, adds the layers and the detectors. Version 2 is for
the rest: it has only the `program`, and the steps that that refers to.
"""

import dataclasses
import itertools
import re
import warnings
from typing import Any

import numpy as np

from ..circuits.circuit import circuit_of
from ..circuits.instructions import Measurement, Reset
from ..circuits.program import written
from ..compilers.sites.hardware import Limits
from ..compilers.sites.layout import Layout, code_of, fill, unit_of
from ..compilers.sites.task import mapped
from ..lattice.automorphisms import form
from ..lattice.code import Code
from ..lattice.lattice import Lattice
from ..support import checks
from ..support.errors import InputError, Notice
from ..support.numerics import times_omega
from .contents import Contents, Parts, as_gate, layout_of
from .json_fields import get, get_array, get_integer, get_size, plain, require_letters, whole
from .order import flattened, with_closed_sites
from .program_file import ProgramReader, entries
from .step import ScheduleStep
from .step_file import StepReader

FORMAT, VERSION = "gkpjax-schedule", 2
_SETTINGS = "compiler", "max_squeezing_db", "coupling", "notices"
_MAX_COPIES = 2**31


def to_dict(schedule: Contents, *, listed: bool) -> dict[str, Any]:
    unit = schedule.unit_code.lattice
    code = {"basis": unit.basis.tolist(), "dimensions": list(unit.dims)}
    code |= {"gauge": unit.gauge.tolist(), "copies": schedule.modes // unit.modes}
    data = {"format": FORMAT, "version": 1 if listed else 2, "modes": schedule.modes, "code": code}
    if listed:
        names = [field.name for field in dataclasses.fields(schedule) if field.name != "code"]
        data |= {name: plain(getattr(schedule, name)) for name in names}
        if any(step.tableau is None for step in schedule.steps) or _is_in_three_parts(schedule):
            return data
    else:
        data |= {name: plain(getattr(schedule, name)) for name in _SETTINGS}
        steps = (one for one, _ in written(schedule.program) if isinstance(one, ScheduleStep))
        data["steps"] = plain(tuple(steps))
    return data | {"program": entries(schedule.program, itertools.count())}


def _is_in_three_parts(schedule: Contents) -> bool:
    rank = {Reset: 0, ScheduleStep: 1, Measurement: 2}
    ranks = [rank.get(type(one), 3) for one in schedule.program]
    return 3 not in ranks and ranks == sorted(ranks)


def _unit(record: Any) -> Code:
    dims = [
        checks.integer("Each of 'dimensions'", whole(d), 1, 2)
        for d in get(record, "dimensions", list)
    ]
    size = 2 * checks.integer("The length of 'dimensions'", len(dims), 1, checks.MAX_MODES)
    basis = get_array(record, "basis", (size, size))
    if not np.abs(times_omega(basis) @ basis.T - form(dims)).max() < 1e-6:
        raise InputError(f"'basis' is not a canonical basis for the dimensions {dims}.")
    return code_of(Lattice(basis, dims, list(get_array(record, "gauge", (size,)))))


def checked(data: Any) -> tuple[dict[str, Any] | None, Parts | None]:
    """The fields of a version 1 `Schedule`, and the parts of one with a program.

    Keys that it does not know, such as predictions, are ignored.
    """
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(
            f"This is not a schedule: its 'format' is not {FORMAT!r}. "
            "Give the output of `gkpjax compile --json`."
        )
    version = whole(data.get("version"))
    if type(version) is int and version > VERSION:
        raise InputError(
            f"This schedule has format version {version}, and this gkpjax reads up to {VERSION}. "
            "Upgrade gkpjax, or compile the circuit again."
        )
    reader = _Reader(data)
    try:
        return reader.read()
    except InputError as error:
        raise InputError(
            f"The schedule is damaged{reader.where}: {error} Compile the circuit again."
        ) from None


class _Reader:
    def __init__(self, data: dict[str, Any]) -> None:
        self.data, self.where = data, ""

    def each(self, name: str, read: Any) -> tuple:
        found = []
        for index, record in enumerate(get(self.data, name, list)):
            self.where = f" at {name}[{index}]"
            found.append(read(record))
        self.where = ""
        return tuple(found)

    def read(self) -> tuple[dict[str, Any] | None, Parts | None]:
        data = self.data
        listed = get_integer(data, "version", 1, VERSION) == 1
        given = _unit(get(data, "code", dict))
        most = checks.MAX_MODES // given.modes if listed else _MAX_COPIES
        modes, unit = given.modes * get_integer(data["code"], "copies", 1, most), unit_of(given)
        if get(data, "modes") != modes:
            raise InputError(f"'modes' is {data['modes']!r:.60}, but the code has {modes}.")
        coupling = get(data, "coupling")
        if isinstance(coupling, list):
            coupling = [list(map(whole, e)) if isinstance(e, list) else e for e in coupling]
        limits = Limits.checked(get_size(data, "max_squeezing_db"), coupling, modes, ())
        compiler, step_reader = get(data, "compiler", str), StepReader(unit, modes // unit.modes)
        notices = self.each("notices", lambda text: get({"notice": text}, "notice", str))
        steps, qubits = self.each("steps", step_reader.step), step_reader.qubits
        reader, fields, parts = ProgramReader(qubits, steps), None, None
        if listed:
            fields = self._listed(reader) | dataclasses.asdict(limits)
            fields |= {"code": fill(given, qubits), "compiler": compiler, "notices": notices}
        if not listed or "program" in data:
            try:
                program = reader.program(get(data, "program", list))
            finally:
                place = ".body".join(f"[{index}]" for index in reader.place)
                self.where = place and f" at program{place}"
            parts = Parts(program, unit, qubits, compiler, limits, notices)
            _require_runnable(parts, fields)
        else:
            _notice_late_steps(steps, (fields or {})["measurements"], unit)
        return fields, parts

    def _listed(self, reader: ProgramReader) -> dict[str, Any]:
        data = self.data
        require_letters("preparations", get(data, "preparations", list), "XYZ", reader.qubits)
        if get(data, "pauli_frame") is not None:
            require_letters("pauli_frame", get(data, "pauli_frame", str), "IXYZ", reader.qubits)
        return {
            "steps": reader.steps,
            "preparations": tuple(data["preparations"]),
            "measurements": self.each("measurements", reader.measurement),
            "pauli_frame": data["pauli_frame"],
        }


def _require_runnable(parts: Parts, fields: dict[str, Any] | None) -> None:
    program, layout = parts.program, layout_of(parts.program, parts.code)
    circuit = circuit_of(mapped(program, as_gate), parts.qubits)
    steps = [one for one, _ in written(program) if isinstance(one, ScheduleStep)]
    if fields is not None and not (
        circuit.is_plain
        and (tuple(steps), circuit.counts.gates) == (fields["steps"], len(steps))
        and circuit.preparations == fields["preparations"]
        and circuit.measurements == fields["measurements"]
    ):
        raise InputError("'program' is not the 'preparations', 'steps' and 'measurements'.")
    wide = [step for step in steps if step.modes != layout.locate(step.qubits)[0].labels]
    if wide and not circuit.is_plain:
        raise InputError(f"{wide[0].gate} ({wide[0].location}) acts beyond its own qubits' modes.")
    site_of = {layout.labels[m]: i for i, site in enumerate(layout.sites) for m in site.modes}
    for step, closed in with_closed_sites(flattened(program), layout) if wide else ():
        if late := [mode for mode in step.modes if site_of[mode] in closed]:
            raise InputError(
                f"{step.gate} ({step.location}) acts on mode {late[0]}, after its measurement or "
                "before its reset."
            )


def _notice_late_steps(steps: tuple, measurements: tuple, unit: Code) -> None:
    """Early files put every measurement last, whatever the circuit did. Its lines tell."""

    def line(location: str) -> float:
        return int(found[1]) if (found := re.fullmatch(r"line (\d{1,9})", location)) else np.nan

    held = len(unit.qudit_dimensions)
    layout = Layout(unit, sorted({one.qubit // held for one in measurements}))
    read_at = {
        m: line(one.location) for one in measurements for m in layout.locate([one.qubit])[0].labels
    }
    for step in steps if held == 1 else ():
        if late := [m for m in step.modes if read_at.get(m, np.nan) < line(step.location)]:
            warnings.warn(
                f"The step for {step.gate} ({step.location}) acts on mode {late[0]}, which the "
                "circuit has measured by then. Measure only after the last step, or compile the "
                "circuit again.",
                Notice,
                stacklevel=6,
            )
            return
