"""What a stored benchmark looks like: its summary, and a figure for a paper."""

import csv
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gkpjax as gk

SAMPLE = Path(__file__).parents[1] / "data" / "results-v1.jsonl"


def test_a_summary_has_one_row_for_each_curve(cli, tmp_path):
    assert cli("report", SAMPLE, "--summary", tmp_path / "summary.csv")[0] == 0
    with (tmp_path / "summary.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["compiler"] for row in rows] == ["random-walk", "lift"]
    assert float(rows[1]["squeezing_db"]) == 10
    assert float(rows[1]["photons"]) == pytest.approx(4.517, abs=1e-3)


def test_a_narrow_figure_clips_nothing_and_covers_no_curve():
    figure, ax = plt.subplots(figsize=(3.4, 3), layout="constrained")
    gk.plot.survival(gk.load_results(SAMPLE)[0], ax=ax)
    figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    for box in ax.title.get_window_extent(), legend:
        assert figure.bbox.x0 <= box.x0 and box.x1 <= figure.bbox.x1
    for line in ax.lines:
        assert not legend.count_contains(ax.transData.transform(line.get_xydata()))


def test_an_unknown_curve_is_refused(cli, tmp_path):
    status, _, err = cli("report", SAMPLE, "--curves", "lfit", "--plot", tmp_path / "a.png")
    assert status == 2
    assert "Did you mean 'lift'" in err
