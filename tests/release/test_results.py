"""A result file that a release began is resumed, and gets the values that release would add."""

import base64
import json

import numpy as np
import pytest
from release.pins import RELEASES, assert_keeps, blocks, case, entries, result_line
from release.runs import BEGUN, EXTENDED, NAMED, SIMULATED

import gkpjax as gk

pytestmark = pytest.mark.filterwarnings("ignore::gkpjax.Notice")

FILES = [
    case(release, path.stem)
    for release in RELEASES
    for path in sorted(release.glob("results/*.jsonl"))
]


def recorded(release, name):
    """The file as the release began it, and as the release extended it."""
    whole = (release / "results" / f"{name}.jsonl").read_bytes()
    lines = whole.splitlines(keepends=True)
    return b"".join(line for line in lines if not json.loads(line).get("start")), whole


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_begun_file_is_extended_to_the_released_values(release, name, tmp_path):
    begun, whole = recorded(release, name)
    out = tmp_path / "results.jsonl"
    out.write_bytes(begun)
    SIMULATED[name](out=out, sequences=EXTENDED)
    assert out.read_bytes().startswith(begun)
    now, then = blocks(out.read_bytes()), blocks(whole)
    assert now.keys() == then.keys()
    assert_keeps(now, then, 1e-4 if name == "float32" else 1e-9)


@pytest.mark.parametrize(("release", "name", "points"), entries("identifiers.json"))
def test_a_released_identifier_finds_its_stored_sequences(release, name, points, tmp_path):
    # Each curve is given one made-up sequence, so a run that knows the file has nothing to do.
    data = result_line(
        {"format": "gkpjax-lrb", "version": 1, "gkpjax": release.name, "points": points}
    )
    for point, settings in points.items():
        for label, compiler in settings["compilers"].items():
            lengths = compiler["lengths"] or [1, 2]
            zeros, pairs = [0] * len(lengths), [[0.0, 0.0]] * len(lengths)
            survival = base64.b64encode(np.full(len(lengths), 0.75, "<f8").tobytes()).decode()
            data += result_line(
                {"point": point, "compiler": label, "lengths": lengths, "start": 0, "count": 1}
                | {"survival": survival, "bound": zeros, "flagged": zeros}
                | {"metrics": pairs, "peak_metrics": pairs}
            )
    out = tmp_path / "results.jsonl"
    out.write_bytes(data)
    NAMED[name](out=out, sequences=1)
    assert out.read_bytes() == data


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
class TestBesideNewRuns:
    def test_the_same_sequences_count_once(self, release, tmp_path):
        SIMULATED["damping-channels"](out=tmp_path / "new.jsonl", sequences=BEGUN)
        old = release / "results" / "damping-channels.jsonl"
        (result,) = gk.load_results(old, tmp_path / "new.jsonl")
        assert [curve.sequences for curve in result] == [EXTENDED]

    def test_another_seed_is_pooled(self, release, tmp_path):
        SIMULATED["damping-channels"](out=tmp_path / "new.jsonl", sequences=BEGUN, seed=1)
        old = release / "results" / "damping-channels.jsonl"
        (result,) = gk.load_results(old, tmp_path / "new.jsonl")
        assert [curve.sequences for curve in result] == [BEGUN + EXTENDED]

    @pytest.mark.parametrize(
        ("name", "other"),
        [
            ("all-strengths", "lossless-dephasing"),
            ("displacement-noise", "pauli-decoder"),
            ("own-channel", "damping-channels"),
            ("pauli-decoder", "elementary-gates"),
        ],
    )
    def test_other_settings_are_refused(self, release, name, other, tmp_path):
        out, (begun, _) = tmp_path / "results.jsonl", recorded(release, name)
        out.write_bytes(begun)
        with pytest.raises(gk.InputError, match="another configuration"):
            SIMULATED[other](out=out, sequences=EXTENDED)
        assert out.read_bytes() == begun
