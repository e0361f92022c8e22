"""The JSON form of a schedule, and the checks on it when it is read back."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..circuits.instructions import Measurement
from ..clifford.coordinates import code_preserving
from ..compilers.sites.hardware import Limits, squeezing_db
from ..compilers.sites.layout import Layout, code_of, fill
from ..gaussian.operation import Gaussian
from ..lattice.automorphisms import form
from ..lattice.code import Code, direct_sum
from ..lattice.lattice import Lattice, frozen
from ..support import checks
from ..support.errors import InputError
from ..support.files import as_text, read_bytes
from ..support.numerics import times_omega
from .contents import Contents
from .step import ScheduleStep

FORMAT, VERSION = "gkpjax-schedule", 1
_METRICS = "envelope_squeezing", "envelope_trace", "envelope_displacement"
_KINDS = {str: "text", list: "a list", dict: "an object", bool: "true or false"}


def _is_set(value: Any, field: dataclasses.Field) -> bool:
    return getattr(value, field.name) != field.default


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if dataclasses.is_dataclass(value):
        given = [f for f in dataclasses.fields(value) if not f.kw_only or _is_set(value, f)]
        return {f.name: _plain(getattr(value, f.name)) for f in given}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _code_to_dict(code: Code) -> dict[str, Any]:
    lattice = code.lattice
    unit, copies = lattice.components[0].lattice, len(lattice.components)
    if (
        unit.modes * copies != code.modes
        or direct_sum(*[code_of(unit)] * copies).lattice != lattice
    ):
        unit, copies = lattice, 1
    return {
        "basis": unit.basis.tolist(),
        "dimensions": list(unit.dims),
        "gauge": unit.gauge.tolist(),
        "copies": copies,
    }


def to_dict(schedule: Contents) -> dict[str, Any]:
    head = {"format": FORMAT, "version": VERSION, "modes": schedule.modes}
    names = [field.name for field in dataclasses.fields(schedule) if field.name != "code"]
    body = {name: _plain(getattr(schedule, name)) for name in names}
    return head | {"code": _code_to_dict(schedule.code)} | body


def read_json(path: Path) -> Any:
    text = as_text(read_bytes(path, limit=None))
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{str(path)!r} is not valid JSON ({error}). Give a file from `gkpjax compile --out`."
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value:
            raise ValueError(f"the key {key!r} is repeated with another value")
    return found


def _field(record: Any, name: str, kind: type = object) -> Any:
    if not isinstance(record, dict) or name not in record:
        raise InputError(f"{name!r} is missing.")
    if not isinstance(record[name], kind):
        raise InputError(f"{name!r} must be {_KINDS[kind]}; got {record[name]!r:.60}.")
    return record[name]


def _whole(value: Any) -> Any:
    """JSON does not tell 2 from 2.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _integer(record: Any, name: str, low: int, high: int) -> int:
    return checks.integer(repr(name), _whole(_field(record, name)), low, high)


def _indices(record: Any, name: str, count: int) -> tuple[int, ...]:
    values = _field(record, name, list)
    found = [checks.integer(f"Each of {name!r}", _whole(one), 0, count - 1) for one in values]
    if len(set(found)) < len(found) or not found:
        raise InputError(f"{name!r} must list distinct indices; got {found}.")
    return tuple(found)


def _array(record: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = checks.finite_array(repr(name), _field(record, name))
    if array.shape != shape:
        raise InputError(f"{name!r} must have shape {shape}; got {array.shape}.")
    return frozen(array)


def _size(record: Any, name: str) -> float | None:
    value = _field(record, name)
    if value is not None and (type(value) not in (int, float) or not 0 <= value < 1e300):
        raise InputError(f"{name!r} must be a finite number, zero or more; got {value!r:.60}.")
    return None if value is None else float(value)


def _letters(name: str, values: Any, alphabet: str, count: int) -> None:
    if len(values) != count or any(value not in tuple(alphabet) for value in values):
        raise InputError(f"{name!r} needs {count} of {', '.join(alphabet)}; got {values!r:.60}.")


def _code(record: Any) -> Code:
    dims = [
        checks.integer("Each of 'dimensions'", _whole(d), 1, 2)
        for d in _field(record, "dimensions", list)
    ]
    size = 2 * checks.integer("The length of 'dimensions'", len(dims), 1, checks.MAX_MODES)
    basis = _array(record, "basis", (size, size))
    if not np.abs(times_omega(basis) @ basis.T - form(dims)).max() < 1e-6:
        raise InputError(f"'basis' is not a canonical basis for the dimensions {dims}.")
    unit = code_of(Lattice(basis, dims, list(_array(record, "gauge", (size,)))))
    return fill(unit, dims.count(2) * _integer(record, "copies", 1, checks.MAX_MODES))


class _StepReader:
    def __init__(self, code: Code) -> None:
        self.layout, self.qubits = Layout(code), len(code.qudit_dimensions)
        self.site_of = {m: i for i, site in enumerate(self.layout.sites) for m in site.modes}
        self.known: dict[tuple, tuple] = {}

    def operation(self, record: Any, modes: tuple[int, ...]) -> tuple:
        """The matrix, the shift and their sizes. Equal steps are checked once."""
        patch, size = self.layout.patch(self.site_of[mode] for mode in modes), 2 * len(modes)
        if patch.modes != modes:
            raise InputError(f"'modes' must be {list(patch.modes)}; got {list(modes)}.")
        matrix, shift = _array(record, "symplectic", (size, size)), _array(record, "shift", (size,))
        key = patch.lattice, matrix.tobytes(), shift.tobytes()
        if key not in self.known:
            problem = code_preserving(code_of(patch.lattice), Gaussian(matrix, shift))
            if isinstance(problem, str):
                raise InputError(f"It does not preserve the code: {problem}.")
            self.known[key] = matrix, shift, squeezing_db(matrix), np.linalg.norm(shift)
        return self.known[key]

    def step(self, record: Any) -> ScheduleStep:
        modes = _indices(record, "modes", self.layout.code.modes)
        matrix, shift, *actual = self.operation(record, modes)
        sizes: list[Any] = []
        for name, value in zip(("squeezing_db", "displacement"), actual, strict=True):
            sizes.append(_size(record, name))
            if sizes[-1] is None or not math.isclose(sizes[-1], value, abs_tol=1e-6):
                raise InputError(f"{name!r} is {sizes[-1]}, but the operation gives {value:.6f}.")
        sizes += [_size(record, name) for name in _METRICS]
        sizes.append(_field(record, "proven_minimal", bool))
        gate, location = _field(record, "gate", str), _field(record, "location", str)
        qubits = _indices(record, "qubits", self.qubits)
        return ScheduleStep(gate, qubits, location, modes, matrix, shift, *sizes)

    def measurement(self, record: Any) -> Measurement:
        basis, inverted = _field(record, "basis", str), _field(record, "inverted", bool)
        _letters("basis", [basis], "XYZ", 1)
        qubit = _integer(record, "qubit", 0, self.qubits - 1)
        bit = _field(record, "bit", str) if "bit" in record else None
        number = _integer(record, "record", 0, 2**63) if "record" in record else None
        location = _field(record, "location", str)
        return Measurement(qubit, basis, inverted, location, bit=bit, record=number)


def checked_fields(data: Any) -> dict[str, Any]:
    """The fields of a `Schedule`. Keys that it does not know, such as predictions, are ignored."""
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(
            f"This is not a schedule: its 'format' is not {FORMAT!r}. "
            "Give the output of `gkpjax compile --json`."
        )
    version = _whole(data.get("version"))
    if type(version) is int and version > VERSION:
        raise InputError(
            f"This schedule has format version {version}, and this gkpjax reads up to {VERSION}. "
            "Upgrade gkpjax, or compile the circuit again."
        )
    where = ""

    def each(name: str, read: Any) -> tuple:
        nonlocal where
        found = []
        for index, record in enumerate(_field(data, name, list)):
            where = f" at {name}[{index}]"
            found.append(read(record))
        where = ""
        return tuple(found)

    try:
        _integer(data, "version", 1, VERSION)
        reader = _StepReader(_code(_field(data, "code", dict)))
        return _settings(data, reader) | {
            "steps": each("steps", reader.step),
            "measurements": each("measurements", reader.measurement),
            "notices": each("notices", lambda text: _field({"notice": text}, "notice", str)),
        }
    except InputError as error:
        raise InputError(
            f"The schedule is damaged{where}: {error} Compile the circuit again."
        ) from None


def _settings(data: dict[str, Any], reader: _StepReader) -> dict[str, Any]:
    code = reader.layout.code
    if _field(data, "modes") != code.modes:
        raise InputError(f"'modes' is {data['modes']!r:.60}, but the code has {code.modes}.")
    _letters("preparations", _field(data, "preparations", list), "XYZ", reader.qubits)
    if _field(data, "pauli_frame") is not None:
        _letters("pauli_frame", _field(data, "pauli_frame", str), "IXYZ", reader.qubits)
    coupling = _field(data, "coupling")
    if isinstance(coupling, list):
        coupling = [list(map(_whole, e)) if isinstance(e, list) else e for e in coupling]
    limits = Limits.checked(_size(data, "max_squeezing_db"), coupling, code.modes)
    return dataclasses.asdict(limits) | {
        "code": code,
        "compiler": _field(data, "compiler", str),
        "preparations": tuple(data["preparations"]),
        "pauli_frame": data["pauli_frame"],
    }
