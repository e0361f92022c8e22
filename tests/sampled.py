"""Small circuits for the tests of outer decoders, each sampled once."""

import functools
import re

import jax
import stim
from schedule_of import schedule_of

import gkpjax as gk


def sampler_of(circuit, *, keep_noise=True, **settings):
    return gk.ShotSampler(schedule_of(circuit), **settings)


def shots_of(sampler, count=1024):
    return jax.device_get(sampler(jax.random.key(0), count))


@functools.cache
def surface_memory():
    """A sampler of three rounds at distance 3, and shots from it."""
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=3)
    sampler = sampler_of(re.sub(r"CX (.*)", r"CX \1\nI[correct] \1", str(circuit)), epsilon=0.09)
    return sampler, shots_of(sampler, 2048)
