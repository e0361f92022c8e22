"""gkpjax code."""

import json

import numpy as np
import pytest
from references import DATA

import gkpjax as gk


def test_text(cli):
    status, out, err = cli("code", "square", "--dimension", 3)
    assert (status, err) == (0, "")
    words = " ".join(out.split())
    for expected in "divisors 3", "distance 0.5773503", "s1 0 1.732051 0", "X0 (d=3) 0.5773503 0":
        assert expected in words
    assert "generators: 5, known to be complete" in words


def test_json_lists_stabilizers_and_reads_back(cli, tmp_path):
    status, out, _ = cli("code", "--code", "tesseract", "--json")
    record = json.loads(out)
    assert status == 0
    assert record.keys() == json.loads((DATA / "code_v1.json").read_text()).keys()
    assert (record["divisors"], record["distance"]) == ([1, 2], pytest.approx(2**-0.25))
    group = gk.stabilizer_group(gk.tesseract())
    assert all(group.contains(gk.Gaussian(**one)) for one in record["gaussian_stabilizers"])
    (tmp_path / "t.json").write_text(out)
    again = json.loads(cli("code", tmp_path / "t.json", "--json")[1])
    np.testing.assert_allclose(again["logical_z"], record["logical_z"], atol=1e-14)


def test_nothing_encoded_and_many_modes(cli):
    status, out, err = cli("code", "qunaught", "--modes", 30)
    assert status == 0
    assert "Logical Paulis" not in out
    assert "at most 24 modes" in err


def test_plot(cli, tmp_path):
    assert cli("code", "d4", "--plot", tmp_path / "d4.png")[0] == 0
    assert (tmp_path / "d4.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["d4", "--code", "e8"], "once"),
        (["d4", "--modes", 3], "multiple of 2"),
        (["missing.csv"], "Cannot read"),
        (["--plot", "picture.txt"], "picture format"),
    ],
)
def test_bad_input(cli, arguments, message):
    status, out, err = cli("code", *arguments)
    assert (status, out) == (2, "")
    assert message in err
