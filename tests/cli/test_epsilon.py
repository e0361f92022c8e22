"""Every command that takes --epsilon takes its other spellings."""

import json

import click
import numpy as np
import pytest

import gkpjax as gk
from gkpjax.cli.main import gkpjax as commands
from gkpjax.support.units import one_epsilon

QUICK = "--compilers", "idle", "--lengths", "1,5", "--sequences", 32, "--json"


def test_the_spellings_go_together():
    for name in commands.list_commands(click.Context(commands)):
        flags = {flag for one in commands.get_command(None, name).params for flag in one.opts}
        assert len(flags & {"--epsilon", "--delta", "--squeezing-db", "--photons"}) in (0, 4), name


@pytest.mark.parametrize("given", [("--delta", 0.2), ("--squeezing-db", -10 * np.log10(0.04))])
def test_each_spelling_is_epsilon(cli, given):
    assert json.loads(cli("lrb", *given, *QUICK)[1])["settings"]["epsilon"] == pytest.approx(0.04)


def test_photons_are_those_of_the_mean_over_logical_states():
    mixed = gk.grid_state(gk.square(), np.eye(2), one_epsilon({"photons": 7.0}))
    assert gk.mean_photons(mixed)[0] == pytest.approx(7, abs=1e-6)


@pytest.mark.parametrize(
    "given", [{"delta": -0.3}, {"photons": 0}, {"squeezing_db": "12"}, {"squeezing_db": 1e9}]
)
def test_impossible_values_are_refused(given):
    with pytest.raises(gk.InputError, match=next(iter(given))):
        one_epsilon(given)
