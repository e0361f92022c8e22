"""Our engine and outer decoders as a `sinter.Sampler`."""

import secrets
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import sinter
from jaxtyping import UInt32

from ..sampling.outer.choice import outer_decoder
from ..sampling.sampler import ShotSampler
from ..support.errors import InputError, Notice
from .shot_settings import shot_settings
from .sinter_metadata import settings_of

PREFIX = "gkpjax-"


class SinterSampler(sinter.Sampler):
    """It holds only its outer decoder, which its name in sinter's results must state."""

    def __init__(self, decoder: str) -> None:
        self.decoder = decoder

    def compiled_sampler_for_task(self, task: sinter.Task) -> "_TaskSampler":
        if task.decoder not in (None, PREFIX + self.decoder):
            raise InputError(
                f"Keep the name {PREFIX + self.decoder!r} for this sampler; got {task.decoder!r}. "
                "When it resumes, sinter tells samplers apart by their names alone."
            )
        settings = settings_of(task.json_metadata)
        if task.detector_error_model is not None and task.detector_error_model.num_errors:
            message = "gkpjax weights its decoder itself, and does not use sinter's error model."
            warnings.warn(message, Notice, stacklevel=2)
        point = shot_settings(task.circuit, outer_decoder=self.decoder, **settings)
        return _TaskSampler(task, point.sampler(point.schedule()), self.decoder)


class _TaskSampler(sinter.CompiledSampler):
    """sinter asks for 1 to 1,024 shots at once. They are served from blocks of one size, so that
    the kernel is compiled once."""

    def __init__(self, task: sinter.Task, sampler: ShotSampler, decoder: str) -> None:
        self.sampler = sampler
        # sinter has a process on each core already.
        self.decoder = outer_decoder(decoder, sampler, workers=1)
        self.vetoing_detectors = _marked(task.postselection_mask)
        self.vetoing_observables = _marked(task.postselected_observables_mask)
        self.stock: list[np.ndarray] = [np.zeros(0)]

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        if not len(self.stock[0]):
            # Workers get no seed. With 64 fresh bits a block, no two draw the same shots.
            seed = np.frombuffer(secrets.token_bytes(8), np.uint32)
            reliable, *self.stock = jax.device_get(
                _draw(self.sampler, seed, self.decoder.needs_residues)
            )
            self.sampler.require_reliable(reliable)
        count = min(max(suggested_shots, 1), len(self.stock[0]))
        taken = [array[:count] for array in self.stock]
        self.stock = [array[count:] for array in self.stock]

        kept = ~taken[0][:, self.vetoing_detectors].any(axis=1)
        detectors, observables, *residues = (array[kept] for array in taken)
        wrong = self.decoder.predict(detectors, *residues) != observables
        wrong = wrong[~wrong[:, self.vetoing_observables].any(axis=1)]
        return sinter.AnonTaskStats(
            shots=count,
            errors=int(wrong.any(axis=1).sum()),
            discards=count - len(wrong),
            seconds=time.monotonic() - start,
        )


@jax.jit(static_argnums=2)
def _draw(
    sampler: ShotSampler, seed: UInt32[np.ndarray, "2"], with_residues: bool
) -> tuple[jax.Array, ...]:
    shots = sampler(jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32"), sampler.block)
    return shots.reliable, shots.detectors, shots.observables, *[shots.residues] * with_residues


def _marked(mask: np.ndarray | None) -> np.ndarray:
    return np.flatnonzero([] if mask is None else np.unpackbits(mask, bitorder="little"))
