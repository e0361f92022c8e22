"""Compiled steps, predictions and survivals are those that each release gave."""

import pytest
from release.figures import FIGURES
from release.pins import assert_keeps, entries


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name", "then"), entries("figures.json"))
def test_a_released_figure_is_unchanged(release, name, then):
    assert_keeps(FIGURES[name](), then)
