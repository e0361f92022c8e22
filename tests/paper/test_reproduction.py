"""gkpjax reproduce, and the rules behind its verdicts."""

from types import SimpleNamespace

import numpy as np
import pytest

from gkpjax.paper import claims
from gkpjax.paper import experiments as paper


@pytest.mark.parametrize(
    ("checks", "verdict"),
    [
        ([True, True], "holds"),
        ([False, False], "**fails**"),
        ([True, None, False], "**fails** in 1 of 3 cases"),
        ([True, None], "holds in 1 of 2 cases; the rest are not determined"),
        ([None], "not determined"),
    ],
)
def test_one_failed_case_fails_a_claim(checks, verdict):
    assert claims.Claim("", "", "", checks).verdict == verdict


def test_an_interval_across_a_limit_decides_nothing():
    ends = np.array([[1, 0.9, 1.1], [1.2, 1.1, 1.3], [2, 1.5, 3], [1, np.nan, np.nan]])
    assert claims.surely_within(ends, 0.8, 1.25) == [True, None, False, None]


@pytest.mark.parametrize("power", [1, 2, 3])
def test_the_early_exponent_of_a_known_decay(power):
    lengths = np.arange(1, 2000)
    survival = 0.25 + 0.75 * np.exp(-((lengths / 1000) ** power))
    curve = SimpleNamespace(lengths=lengths, survival=survival)
    assert claims._early_exponent(curve, 0.25) == pytest.approx(power, abs=0.03)


def test_a_full_run_can_extend_the_files_of_a_quick_one():
    quick, full = paper.studies(True), paper.studies(False)
    assert {name: study | {"sequences": 2048} for name, study in quick.items()} == full


@pytest.mark.slow
def test_a_quick_reproduction_writes_everything_and_resumes(cli, tmp_path, monkeypatch):
    # Each correction is a kernel of its own, and has its own tests.
    fewer = paper.studies(True)
    fewer["corrections"] |= {"correction": ["teleport"], "correct_every": [1, 20]}
    fewer["kerr"] |= {"kerr": [1e-4]}
    monkeypatch.setattr(paper, "studies", lambda quick: fewer)
    status, text, _ = cli("reproduce", "--quick", "--out", tmp_path)
    assert status == 0
    assert text == (tmp_path / "claims.md").read_text(encoding="utf-8")
    verdicts = {line.split(" | ")[0]: line.split(" | ")[-1] for line in text.splitlines()}
    assert verdicts["| `gs` wins at every length"] == "holds |"
    assert verdicts["| The displacement metric stays low under `gs`"] == "**fails** |"
    assert "holds" in verdicts["| The compiler also helps against Kerr"]
    assert len(list(tmp_path.glob("*.png"))) == 8
    stored = {name: (tmp_path / f"{name}.jsonl").read_bytes() for name in paper.studies(True)}
    assert cli("reproduce", "--quick", "--out", tmp_path)[:2] == (0, text)
    assert stored == {name: (tmp_path / f"{name}.jsonl").read_bytes() for name in stored}
