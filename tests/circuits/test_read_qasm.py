"""OpenQASM files and Qiskit circuits, checked against Qiskit's own importers and unitaries."""

import itertools

import numpy as np
import pytest

from gkpjax import InputError, Notice, read_circuit

qiskit = pytest.importorskip("qiskit")
pytest.importorskip("qiskit.qasm3")
library = pytest.importorskip("qiskit.circuit.library")
info = pytest.importorskip("qiskit.quantum_info")

STANDARD = {
    name: gate
    for name, gate in library.get_standard_gate_name_mapping().items()
    if isinstance(gate, qiskit.circuit.Gate) and gate.num_qubits
}
TWO = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[3];\ncreg c[3];\n'
THREE = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[3] q;\nbit[3] c;\n'


def assert_same(circuit, reference):
    ours = circuit.tableau().to_unitary_matrix(endian="little")
    overlap = np.vdot(ours, info.Operator(reference).data) / len(ours)
    assert abs(overlap) == pytest.approx(1, abs=1e-6)


def is_clifford(unitary):
    """Whether each Pauli generator is sent to a single Pauli."""
    width = unitary.num_qubits
    labels = ["I" * k + p + "I" * (width - k - 1) for k in range(width) for p in "XZ"]
    images = [unitary @ info.Operator.from_label(label) @ unitary.adjoint() for label in labels]
    return all(len(info.SparsePauliOp.from_operator(image)) == 1 for image in images)


@pytest.mark.parametrize("name", sorted(STANDARD))
def test_a_standard_gate_is_one_gate_or_is_refused(read, name):
    template = STANDARD[name]
    choices = list(itertools.product(np.pi * np.array([0.25, 0.5, 1]), repeat=len(template.params)))
    for angles in choices[:: 1 + len(choices) // 10]:
        reference = qiskit.QuantumCircuit(4)
        qubits = [2, 0, 3, 1][: template.num_qubits]
        reference.append(template.base_class(*angles), qubits)
        arguments = f"({','.join(map(str, angles))})" if angles else ""
        text = f"qreg q[4]; {name}{arguments} {','.join(f'q[{k}]' for k in qubits)};"
        for reader, source in (read, text), (read_circuit, reference):
            if is_clifford(info.Operator(reference.data[0].operation)):
                assert [gate.name for gate in reader(source).gates] == [name]
                assert_same(reader(source), reference)
            else:
                with pytest.raises(InputError, match=f"'{name}' .* is not a Clifford"):
                    reader(source)


@pytest.mark.parametrize("seed", range(3))
def test_exported_random_circuits(read, seed):
    generator = pytest.importorskip("qiskit.circuit.random")
    reference = generator.random_clifford_circuit(4, 60, seed=seed)
    for export in qiskit.qasm2.dumps, qiskit.qasm3.dumps:
        circuit = read(export(reference))
        assert len(circuit.gates) == len(reference.data)
        assert_same(circuit, reference)


@pytest.mark.parametrize(
    ("body", "gates"),
    [
        ("qreg r[3]; h q; cx q, r; cz q[0], r; barrier q, r; id r[1];", 10),
        ("gate g(a) x, y { rz(a/2) y; barrier x; CX x, y; } g(pi) q[2], q[0];", 2),
        ("gate tt x { t x; t x; } gate g x, y { h x; tt y; } g q[1], q[0];", 2),
        ("qreg input[1]; gate box(in) angle { rx(in) angle; } box(-2^2/8*pi) input;", 1),
        ("U(1/2*pi, ln(exp(+pi)), 0) q[0]; u0(1) q[1]; opaque unused a; h() q[2];", 3),
    ],
)
def test_version_2_matches_qiskit(read, body, gates):
    legacy = qiskit.qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    reference = qiskit.qasm2.loads(TWO + body, custom_instructions=legacy)
    for circuit in read(TWO + body), read_circuit(reference):
        assert len(circuit.gates) == gates
        assert_same(circuit, reference)


@pytest.mark.parametrize(
    ("body", "gates"),
    [
        ("inv @ s q[0]; pow(0.5) @ z q[1]; pow(2) @ t q[2]; pow(-0.5) @ x q[0];", 4),
        ("ctrl @ x q[2], q[0]; negctrl @ y q[0], q[1]; ctrl @ rz(π) q[1], q[2];", 3),
        ("gate g a { x a; gphase(pi/2); } ctrl @ g q[1], q[0]; gphase(0.3);", 1),
        ("gate g a, b { h a; s a; cx a, b; } inv @ g q[0], q[1]; pow(-2) @ g q[2], q[0];", 9),
        ("let r = q[1:2] ++ q[{0}]; cx r[0], r[-1]; h q[0:2:2];", 3),
    ],
)
def test_version_3_matches_qiskit(read, body, gates):
    circuit = read(THREE + body)
    assert len(circuit.gates) == gates
    assert_same(circuit, qiskit.qasm3.loads(THREE + body))


def test_loops_and_constants(read):
    circuit = read(
        THREE + "const int n = 2;\nfor int i in [n:-1:1] {\n  for int j in [0:i-1]\n"
        "    cx q[i], q[j];\n}\nfor int k in {1, 3} rz(k*pi/2) q[0];"
    )
    assert [gate.qubits for gate in circuit.gates] == [(2, 0), (2, 1), (1, 0), (0,), (0,)]
    assert circuit.gates[0].location.startswith("line 8, in the for loop at line 7")
    assert (
        circuit.gates[3].tableau == circuit.gates[4].tableau.inverse() != circuit.gates[4].tableau
    )


def test_labels_locations_and_measurements(read):
    circuit = read(
        THREE + "qubit a; /* two\nlines */ reset q;\ngate swap x, y {\n  cz x, y;\n}\n"
        "swap a, q[1];\nbit b = measure a;\nc = measure q;"
    )
    assert circuit.labels == ("q[0]", "q[1]", "q[2]", "a")
    assert [(g.name, g.qubits, g.location) for g in circuit.gates] == [
        ("cz", (3, 1), "line 8, in swap at line 10")
    ]
    assert [m.qubit for m in circuit.measurements] == [3, 0, 1, 2]
    assert read("OPENQASM 3;\ncx $2, $0;").labels == ("$0", "$1", "$2")


@pytest.mark.parametrize("angle", ["1.5708", "1.570796", "1.5707"])
def test_decimal_angles_are_rounded_with_a_notice(read, angle):
    with pytest.warns(Notice, match="Rounded 1 gate.*rz, line 5"):
        assert read(TWO + f"rz({angle}) q[0];").tableau() == read(TWO + "s q[0];").tableau()
    assert read(TWO + "rz(1.5707963267949) q[0];").notices == ()


def test_a_controlled_u_says_which_phase_it_took(read):
    with pytest.warns(Notice, match="Qiskit's global phase"):
        circuit = read(THREE + "ctrl @ U(pi, 0, pi) q[0], q[1];")
    assert circuit.tableau() == read(THREE + "cx q[0], q[1];").tableau()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("header", [TWO, THREE, "# Stim; not OpenQASM\n"])
def test_encoding_suffix_and_version_line_change_nothing(read, header, encoding):
    text = header + ("H 0\nCX 0 1\n" if "Stim" in header else "h q[0];\ncx q[0], q[1];\n")
    bare = "\r\n" + text.partition("\n")[2].replace("\n", "\r\n")
    for name in "circuit.txt", "circuit.stim", "circuit.qasm":
        assert read(bare, name, encoding) == read(text)


def test_includes_stay_beside_the_circuit(read, tmp_path):
    (tmp_path / "own.inc").write_text("gate g a {\n h a; }")
    (tmp_path / "loop.inc").write_text('include "loop.inc";')
    (tmp_path / "inner").mkdir()
    circuit = read(TWO + 'include "own.inc";\ng q[0];')
    assert circuit.gates[0].location == "line 2 of own.inc, in g at line 6"
    with pytest.raises(InputError, match="included twice"):
        read(TWO + 'include "loop.inc";')
    for name in "../own.inc", tmp_path / "own.inc", "absent.inc":
        with pytest.raises(InputError, match="Cannot include"):
            read(TWO + f'include "{name}";', "inner/circuit.qasm")


def doubling(levels, body=""):
    lines = [f"gate g{k + 1}(a) x {{ g{k}(2*a) x; g{k}(2*a+1) x; }}" for k in range(levels)]
    return "\n".join([f"gate g0(a) x {{ {body} }}", *lines, f"g{levels}(0) q[0];"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO + "rz(1.57) q[0];", r"'rz' \(line 5\) is not a Clifford"),
        (TWO + "gate g a {\nt a; }\ng q;", r"'t' \(line 6, in g at line 7\) is not a Clifford"),
        (THREE + "ctrl(2) @ x q[0], q[1], q[2];", r"'ctrl\(2\) @ x' \(line 5\) is not a Cliff"),
        (THREE + "int k = 0;\nk += 1;\nh q[k];", "assignment at line 6 is not supported"),
        (THREE + "input float a;\nrz(a) q[0];", r"'a' \(line 6\) is unbound"),
        (THREE + "uint[1] k = 2;", "does not fit"),
        (THREE + "rz(1/2*pi) q[0];", "ambiguous"),
        (TWO + "rz(1/0) q[0];", "line 5 has no finite"),
        (TWO + "rz(9^9^9^9) q[0];", "line 5 has no finite"),
        (TWO + "cnot q[0], q[1];", "line 5: Unknown gate 'cnot'"),
        (TWO + "h q[3];", "Index 3 .*outside"),
        (TWO + "h r;", "'r' .*not a qubit"),
        (TWO + "cx q[0], q;", "given a qubit twice"),
        (TWO + "cx q[0];", "acts on 2"),
        (TWO + "rz q[0];", "takes 1 parameter"),
        (TWO + "qreg r[2]; cx q, r;", "registers of sizes"),
        (THREE + "qubit[1] a; cx a, q;", r"registers of sizes \[1, 3\]"),
        (THREE + "cx q[0:0], q[1:2];", "registers of sizes"),
        (TWO + "creg d[2]; measure q -> d;", r"3 qubit\(s\) to 2 bit"),
        (TWO + "measure q[0] -> c;", r"1 qubit\(s\) to 3 bit"),
        (THREE + "bit[2] d = measure q;", r"3 qubit\(s\) to 2 bit"),
        (TWO + "measure q[0] -> c[3];", "Index 3 .*outside"),
        (TWO + "measure q[0] -> d[0];", "'d' .*not a bit"),
        (TWO + "measure q[0] -> q[1];", "'q' .*not a bit"),
        (TWO + "if (d == 1) x q[0];", "'d' .*unbound"),
        (TWO + "creg c[1];", "declared twice"),
        (TWO + "barrier r;", "'r' .*not a qubit"),
        (TWO + "gphase(1) r[0];", "'r' .*not a qubit"),
        (THREE + "delay[1ns] q[3];", "Index 3 .*outside"),
        (THREE + "#pragma braket unitary([[1, 1], [0, 1]]) q[0]", "must give a unitary"),
        (THREE + "#pragma braket unitary([[0, 1], [1, 0]]) q[0], q[1]", "must give a unitary"),
        (THREE + "#pragma braket unitary([[1, 0], [0, 0.6 + 0.8im]]) q[0]", "not a Clifford"),
        (TWO + "h q[0]\nh q[1];", "Invalid OpenQASM at line 6"),
        (TWO + "h q[0];\nh ? q[1];", "Invalid OpenQASM at line 6"),
        (TWO + "qreg r[99999999999];", "limit of 16,384"),
        (THREE + "h $99999999999;", "limit of 16,777,215"),
        (THREE + "for int i in [0:10**30] {}", "limit of 1,000,000"),
        (THREE + "for int i in [0:9999] for int j in [0:9999] barrier q;", "limit of 1,000,000"),
        (THREE + "for int i in [0:9999] for int j in [0:i] h q[0];", "limit of 1,000,000"),
        (THREE + "gate g a { h a; } pow(10**12) @ g q[0];", "limit of 1,000,000"),
        (TWO + doubling(40, "rz(a) x;"), "limit of 1,000,000"),
        (TWO + doubling(40), "limit of 1,000,000"),
        (TWO + doubling(70), "limit of 64 levels"),
        (TWO + "rz(" + "(" * 1000 + "0" + ")" * 1000 + ") q[0];", "nested past"),
    ],
    ids=lambda value: value[-40:],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_qiskit_operations_without_a_standard_name():
    operations = qiskit.circuit
    impostor = qiskit.QuantumCircuit(1, name="h", global_phase=np.pi / 2)
    impostor.x(0)
    reference = qiskit.QuantumCircuit(7)
    reference.append(info.random_clifford(7, seed=1), range(7))
    reference.append(library.PermutationGate([2, 0, 1]), [4, 0, 2])
    reference.append(library.LinearFunction([[1, 1], [0, 1]]), [3, 1])
    reference.unitary(info.random_clifford(2, seed=2).to_matrix(), [5, 0])
    reference.append(impostor.to_gate(), [1])
    reference.append(impostor.to_gate().control(annotated=True), [1, 6])
    reference.append(
        operations.AnnotatedOperation(library.SGate(), operations.InverseModifier()), [2]
    )
    reference.cx(0, 1, ctrl_state=0)
    reference.cu(np.pi, 0, np.pi, np.pi / 2, 2, 3, ctrl_state=0)
    reference.pauli("XYZ", [0, 1, 2])
    assert_same(read_circuit(reference), reference)


def test_qiskit_loops_resets_and_measurements():
    looped, flat = qiskit.QuantumCircuit(2, 1), qiskit.QuantumCircuit(2)
    looped.reset(1)
    with looped.for_loop(range(1, 4)) as k:
        looped.rx(k * np.pi / 2, 1)
        looped.cx(1, 0)
    looped.measure(1, 0)
    for k in range(1, 4):
        flat.rx(k * np.pi / 2, 1)
        flat.cx(1, 0)
    circuit = read_circuit(looped)
    assert_same(circuit, flat)
    assert circuit.gates[1].location == "instruction 1, in for_loop at instruction 1"
    assert [(m.qubit, m.location) for m in circuit.measurements] == [(1, "instruction 2")]


def test_qiskit_refusals():
    unbound, conditional, looped, wide = (qiskit.QuantumCircuit(30, 1) for _ in range(4))
    unbound.rz(qiskit.circuit.Parameter("theta"), 0)
    conditional.measure(1, 0)
    with conditional.if_test((0, 1)):
        conditional.h(0)
    with looped.for_loop(range(10**12)):
        looped.h(0)
    wide.mcx(list(range(29)), 29)
    gate = library.HGate()
    for _ in range(40):
        body = qiskit.QuantumCircuit(1)
        body.append(gate, [0], copy=False)
        body.append(gate, [0], copy=False)
        gate = qiskit.circuit.Gate("twice", 1, [])
        gate.definition = body
    for circuit, message in [
        (unbound, r"'theta' \(rz at instruction 0\) is unbound"),
        (conditional, r"'h' \(instruction 0, in if_else at instruction 1\) is feed-forward"),
        (looped, "limit of 1,000,000"),
        (body, "limit of 1,000,000"),
        (wide, "'mcx' .*Clifford"),
        (qiskit.QuantumCircuit(16385), "limit of 16,384"),
    ]:
        with pytest.raises(InputError, match=message):
            read_circuit(circuit)
