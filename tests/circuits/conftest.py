import pytest

from gkpjax import read_circuit


@pytest.fixture
def read(tmp_path):
    """Reads text from a file."""

    def read_text(text, name="circuit.qasm", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_circuit(str(tmp_path / name))

    return read_text
