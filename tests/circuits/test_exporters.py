"""What transpilers, other toolkits and the OpenQASM specification really write."""

import re
from pathlib import Path

import numpy as np
import pytest
import stim

from gkpjax import InputError, Notice, read_circuit

qiskit = pytest.importorskip("qiskit")
pytest.importorskip("qiskit.qasm3")
library = pytest.importorskip("qiskit.circuit.library")
info = pytest.importorskip("qiskit.quantum_info")
generator = pytest.importorskip("qiskit.circuit.random")
pytestmark = pytest.mark.filterwarnings("ignore::gkpjax.Notice")

DATA = Path(__file__).parents[1] / "data"
BARE = "OPENQASM 3.0;\nqubit[2] q;\n"
THREE = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[2] q;\n'


def circuit_of(text):
    return stim.Circuit(text.replace(";", "\n"))


def assert_same(circuit, reference):
    ours = circuit.tableau().to_unitary_matrix(endian="little")
    overlap = np.vdot(ours, info.Operator(reference).data) / len(ours)
    assert abs(overlap) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "expected", "notice"),
    [
        ("angle-wrap", "I 0", ""),
        ("classical-bits", "X 0;M 0 1", ""),
        ("exported-readout", "H 1;CX 1 0;X 0;M 0 1", "Left out gates"),
        ("gate-in-annotation", "Z 0;X 0;M 0", ""),
        ("qasm2-gphase", "S 0;H 0", ""),
        ("split-clifford", "CX 1 0;H 1", "Merged gates"),
        ("standard-redefined", "CX 0 1", ""),
        ("vendor-gates", "SQRT_X 2;CX 2 0;S_DAG 0;I 1", ""),
    ],
)
def test_sample_files(name, expected, notice):
    circuit = read_circuit(DATA / f"{name}.qasm")
    assert circuit.is_plain and circuit.to_stim() == circuit_of(expected)
    assert [text[: len(notice)] for text in circuit.notices] == [notice] * bool(notice)


@pytest.mark.parametrize(
    ("name", "message"),
    [("bad-broadcast", "registers of sizes"), ("measured-variable", "feed-forward")],
)
def test_sample_files_that_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        read_circuit(DATA / f"{name}.qasm")


def test_the_sources_bits_and_record_numbers():
    bits = read_circuit(DATA / "classical-bits.qasm").measurements
    assert [(m.qubit, m.bit) for m in bits] == [(0, "c[1]"), (1, "c[0]")]
    assert [m.record for m in read_circuit(DATA / "record-slots.stim").measurements] == [1, 2]
    with pytest.warns(Notice, match=r"rotation.*I\[R_Z"):
        read_circuit(DATA / "gate-in-annotation.stim")


@pytest.mark.parametrize("seed", range(8))
def test_transpiled_circuits_are_merged_into_gates_on_the_same_pairs(read, seed):
    basis = [["rz", "sx", "x", "cx"], ["rz", "sx", "ecr"], ["u", "cz"], ["rx", "ry", "rxx"]]
    line = qiskit.transpiler.CouplingMap.from_line(7)
    source = qiskit.transpile(
        generator.random_clifford_circuit(7, 40, seed=seed),
        basis_gates=basis[seed % 4],
        coupling_map=line,
        seed_transpiler=seed,
    )
    circuit = read(qiskit.qasm2.dumps(source)) if seed < 4 else read_circuit(source)
    assert_same(circuit, source)
    assert all(max(gate.qubits) - min(gate.qubits) <= 1 for gate in circuit.gates)


@pytest.mark.parametrize("width", [2, 5, 6])
def test_gates_merge_on_up_to_five_qubits(read, width):
    ladder = [f"cx q[{k}], q[{k + 1}];" for k in range(width - 1)]
    # The ladder spreads the first rotation over every qubit before the second one completes it.
    body = f"rx(0.3) q[0]; {' '.join(ladder + ladder[::-1])} rx(pi/2 - 0.3) q[0];"
    text = f'OPENQASM 2.0; include "qelib1.inc"; qreg q[{width}]; {body}'
    if width > 5:
        with pytest.raises(InputError, match=r"'rx' \(line 1\) is not a Clifford.* up to 5 qubits"):
            read(text)
    else:
        assert_same(read(text), qiskit.qasm2.loads(text))


@pytest.mark.parametrize("between", ["measure q[0];", "reset q[0];", "h q[0];", "cx q[1], q[0];"])
def test_gates_that_do_not_make_a_clifford_stay_refused(read, between):
    with pytest.raises(InputError, match=r"'t' \(line 4\) is not a Clifford"):
        read(f"{THREE}t q[0];\n{between}\ntdg q[0];")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("vi q[0]; ti q[1]; ti q[1]; phaseshift(pi) q[1];", "SQRT_X_DAG 0;S 1"),
        ("prx(pi/2, pi/2) q[0]; gpi(pi/4) q[1];", "SQRT_Y 0;H_XY 1"),
        ("gpi2(pi) q[1];", "SQRT_X_DAG 1"),
        ("cv q[1], q[0]; cv q[1], q[0];", "CX 1 0"),
        ("xx(pi/2) q[0], q[1]; yy(-pi/2) q[0], q[1];", "SQRT_XX 0 1;SQRT_YY_DAG 0 1"),
        ("zz(pi/2) q[0], q[1];", "SQRT_ZZ 0 1"),
        ("xy(pi) q[0], q[1];", "ISWAP 0 1"),
        ("pswap(-pi/2) q[0], q[1];", "ISWAP_DAG 0 1"),
        ("cphaseshift(pi) q[0], q[1];", "CZ 0 1"),
        ("cphaseshift00(pi) q[0], q[1];", "CZ 0 1;Z 0 1"),
        ("cphaseshift01(pi) q[0], q[1];", "CZ 0 1;Z 1"),
        ("cphaseshift10(pi) q[0], q[1];", "CZ 0 1;Z 0"),
        ("ms(0, pi/2, pi/2) q[0], q[1];", "SPP X0*Y1"),
        ("ctrl @ gpi(0) q[0], q[1];", "CX 0 1"),
        ("#pragma braket unitary([[1.0, 0], [0, -1.0im]]) q[1]", "S_DAG 1"),
        ("#pragma braket unitary([[1,0,0,0],[0,1,0,0],[0,0,0,1],[0,0,1,0]]) q[1], q[0]", "CX 1 0"),
        (
            "#pragma braket noise bit_flip(0.1) q[0]\nh q[1];\n#pragma braket result probability",
            "H 1",
        ),
        ('include "hqslib1.inc"; U1q(pi/2, pi/2) q[0]; Rz(pi/2) q[1];', "SQRT_Y 0;S 1"),
        ('include "hqslib1.inc"; ZZ q[0], q[1]; RZZ(pi) q[0], q[1];', "SQRT_ZZ_DAG 0 1"),
        ('include "hqslib1_dev.inc"; Rxxyyzz(0, pi/2, 0) q[0], q[1]; sleep(1) q;', "SQRT_YY 0 1"),
    ],
)
def test_the_gates_of_braket_and_pytket(read, line, expected):
    assert read(BARE + line).tableau() == circuit_of(f"I 1;{expected}").to_tableau()


def test_a_global_phase_in_version_2(read):
    text = "OPENQASM 2.0; qreg q[2]; gphase(0.3) ; gphase(0.3) q[0],q[1]; h q[1];"
    assert read(text).to_stim() == circuit_of("H 1")


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("const angle a = pi; rz(-a / 2) q[0];", "S 0"),
        ("const angle a = 3 * pi / 2; rz(2 * a / 2) q[0];", "S 0"),
        ("const angle a = pi / 2; const angle b = 3 * pi / 2; rz((a - b) / 2) q[0];", "S 0"),
        ("angle[2] a = 3 * pi / 2; rz(a / 2) q[0];", "S 0"),
        ("angle a = 3 * pi / 2; angle b = pi; rz(pi * (a / b)) q[0];", "Z 0"),
        ("rz(angle[8](-pi) / 2) q[0];", "S 0"),
        ("const angle a = pi; rz((float(a) + float(a)) / 2) q[0];", "Z 0"),
    ],
)
def test_arithmetic_on_angles_wraps(read, body, expected):
    assert read(THREE + body).to_stim() == circuit_of(expected)


# These hold with the specification's U, which is exp(i theta / 2) times Qiskit's.
SPECIFIED = """
gate p(l) a { ctrl @ gphase(l) a; }
gate y a { U(pi, pi/2, pi/2) a; gphase(-pi/2); }
gate z a { p(pi) a; }
gate s a { pow(1/2) @ z a; }
gate rx(t) a { U(t, -pi/2, pi/2) a; gphase(-t/2); }
gate cy a, b { ctrl @ y a, b; }
gate crx(t) a, b { ctrl @ rx(t) a, b; }
gate cu(t, f, l, g) a, b { p(g - t/2) a; ctrl @ U(t, f, l) a, b; }
gate flip a { U(pi, 0, pi) a; gphase(-pi/2); }
"""


def test_a_file_that_spells_out_the_standard_gates(read):
    calls = "s q[0]; cy q[0], q[1]; crx(pi) q[1], q[0]; cu(pi, 0, pi, pi/2) q[0], q[1];"
    circuit = read(BARE + SPECIFIED + calls + "ctrl @ flip q[1], q[0];")
    assert not circuit.notices
    assert_same(circuit, qiskit.qasm3.loads(THREE + calls + "cx q[1], q[0];"))
    shipped = (Path(qiskit.__file__).parent / "qasm/libs/stdgates.inc").read_text(encoding="utf-8")
    calls += "sx q[1]; sdg q[0]; CX q[0], q[1]; swap q[0], q[1]; ctrl @ x q[0], q[1];"
    assert_same(read(BARE + shipped + calls), qiskit.qasm3.loads(THREE + calls))


def test_a_standard_name_does_not_override_another_body(read):
    text = BARE + "gate x a { U(pi, 0, pi) a; gphase(pi/2); } ctrl @ x q[0], q[1];"
    assert read(text).tableau() == circuit_of("CX 0 1;S 0").to_tableau()


def evolution(terms, time):
    source = qiskit.QuantumCircuit(len(terms[0]))
    source.append(library.PauliEvolutionGate(info.SparsePauliOp(terms), time), source.qubits)
    return source


@pytest.mark.parametrize("idle", [0, 5, 20])
def test_a_definition_that_only_approximates_its_gate_is_not_read(idle):
    with pytest.raises(InputError, match=re.escape("'PauliEvolution' (instruction 0)")):
        read_circuit(evolution(["X" + "I" * idle, "Z" + "I" * idle], np.pi / 4))
    exact = read_circuit(evolution(["XX" + "I" * idle, "ZZ" + "I" * idle], np.pi / 4))
    pair = f"{idle} {idle + 1}"
    assert exact.tableau() == circuit_of(f"SQRT_XX {pair};SQRT_ZZ {pair}").to_tableau()


def test_a_clifford_matrix_is_read_though_its_definition_is_not():
    assert read_circuit(evolution(["X", "Z"], np.pi / 8**0.5)).to_stim() == circuit_of("H 0")
