"""Joining a job of several processes, each with its own share of a machine's GPUs."""

import contextlib
import os
import socket
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ..support.errors import InputError, Notice

_LOCAL_RANKS = "OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID"


def join(coordinator: str | None, count: int | None, index: int | None) -> None:
    import jax

    extra: dict[str, Any] = {}
    if coordinator is not None:
        host, _, port = coordinator.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise InputError(f"--coordinator must look like node0:29500; got {coordinator!r}.")
        one_machine = host in ("localhost", "[::1]") or host.startswith("127.")
        # JAX would otherwise listen on every interface.
        if one_machine:
            extra["coordinator_bind_address"] = coordinator
        if count is not None and index is not None:
            # Detection is also what gives each process its own GPU, so that is done here.
            extra["cluster_detection_method"] = "deactivate"
            extra["local_device_ids"] = _own_gpus(count, index, one_machine)
    if count is not None and index is not None and index >= count:
        raise InputError(f"--process-id counts from 0, so it must be below {count}; got {index}.")
    try:
        jax.distributed.initialize(coordinator, count, index, **extra)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join a job: {str(error).splitlines()[0]} Start it with srun or mpirun, or "
            "give --coordinator, --num-processes and --process-id."
        ) from error
    _meet()


def _own_gpus(count: int, index: int, one_machine: bool) -> list[int] | None:
    """The GPU of this process's rank on its machine; None if they are shared out already."""
    if count == 1 or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    visible = _visible_gpus()
    if visible and len(visible.split(",")) < (count if one_machine else 2):
        return None
    ranks = [index] if one_machine else [os.environ.get(name, "") for name in _LOCAL_RANKS]
    return next(([int(rank)] for rank in map(str, ranks) if rank.isdecimal()), None)


def _visible_gpus() -> str:
    return os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES", "")


def _meet() -> None:
    """Connect the processes, and say so if two of them hold one GPU all the same."""
    import jax

    from ..runs.devices import on_every_process

    def held() -> list[tuple]:
        gpus = [device for device in jax.local_devices() if device.platform == "gpu"]
        return [(socket.gethostname(), _visible_gpus(), gpu.local_hardware_id) for gpu in gpus]

    with _native_output_to_stderr():
        claims = [claim for own in on_every_process(held) for claim in own]
    if len(set(claims)) < len(claims):
        warnings.warn(
            "Several processes hold the same GPU, and may run out of memory. Give each its own "
            "with JAX_LOCAL_DEVICE_IDS or CUDA_VISIBLE_DEVICES.",
            Notice,
            stacklevel=1,
        )


@contextlib.contextmanager
def _native_output_to_stderr() -> Iterator[None]:
    """Gloo announces its connections on standard output, where they would corrupt the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
