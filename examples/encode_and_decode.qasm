// Encodes |+> in the five-qubit ring code, applies logical Z, and decodes: the record is 10000.
OPENQASM 2.0;
include "qelib1.inc";
qreg q[5];
creg c[5];

gate fan a, b, c, d, e { cx a, b; cx a, c; cx a, d; cx a, e; }
gate ring a, b, c, d, e { cz a, b; cz b, c; cz c, d; cz d, e; cz e, a; }

h q[0];
fan q[0], q[1], q[2], q[3], q[4];
h q;
ring q[0], q[1], q[2], q[3], q[4];
barrier q;
x q;
barrier q;
ring q[0], q[1], q[2], q[3], q[4];
h q;
fan q[0], q[1], q[2], q[3], q[4];
h q[0];
measure q -> c;
