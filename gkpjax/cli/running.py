"""The options of long runs, and the set-up of the devices and processes that share them."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import click

from ..support.errors import InputError
from . import options

# Beyond this, one host thread cannot keep the CPU devices busy. Use more processes instead.
_MOST_CPU_DEVICES = 16

run_options = options.combined(
    click.option(
        "--sequences",
        type=int,
        help="Random sequences per curve.  [default: 256; a limit of 1000000 with a target]",
    ),
    click.option("--target-stderr", type=float, help="Stop a curve at this standard error."),
    click.option("--out", type=options.FILE, help="Result file to create, resume or extend."),
    click.option(
        "--memory",
        type=float,
        metavar="GB",
        help="Budget for working arrays.  [default: 1; half of the accelerators' memory]",
    ),
    click.option("--distributed", is_flag=True, help="Share the run between a job's processes."),
    click.option(
        "--coordinator", metavar="HOST:PORT", help="Where process 0 listens.  [default: detected]"
    ),
    click.option("--num-processes", type=click.IntRange(1), help="Needed with --coordinator."),
    click.option("--process-id", type=click.IntRange(0), help="This process's number, from 0."),
)


def set_up(settings: dict[str, Any]) -> bool:
    """Set JAX up, taking the cluster's options out of `settings`. Returns whether to print."""
    keys = "distributed", "coordinator", "num_processes", "process_id"
    distributed, *cluster = (settings.pop(key) for key in keys)
    if not distributed and any(value is not None for value in cluster):
        raise InputError("--coordinator, --num-processes and --process-id need --distributed.")
    if not distributed:
        set_up_locally()
        return True
    set_up_jax()
    import jax

    _join(*cluster)
    with _native_output_to_stderr():
        from ..runs.devices import on_every_process

        on_every_process(lambda: None)
    return jax.process_index() == 0


def set_up_jax() -> None:
    """Allow 64 bits, and keep compiled kernels between runs."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    import jax

    from ..support.cache import cache_directory

    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        directory = cache_directory() / "jax"
        with contextlib.suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True, mode=0o700)
            if os.access(directory, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(directory))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def set_up_locally() -> None:
    """XLA runs these small kernels on one thread, so each core becomes a device."""
    set_up_jax()
    import jax

    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if chosen or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # It is too late if JAX is already running, as when the command is called from Python.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores or 1, _MOST_CPU_DEVICES))


def _join(coordinator: str | None, count: int | None, index: int | None) -> None:
    import jax

    extra: dict[str, Any] = {}
    if coordinator is not None:
        host, _, port = coordinator.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise InputError(f"--coordinator must look like node0:29500; got {coordinator!r}.")
        # JAX would otherwise listen on every interface, even for a job on one machine.
        if host in ("localhost", "[::1]") or host.startswith("127."):
            extra["coordinator_bind_address"] = coordinator
        if count is not None and index is not None:
            extra["cluster_detection_method"] = "deactivate"
    if count is not None and index is not None and index >= count:
        raise InputError(f"--process-id counts from 0, so it must be below {count}; got {index}.")
    try:
        jax.distributed.initialize(coordinator, count, index, **extra)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join a job: {str(error).splitlines()[0]} Start it with srun or mpirun, or "
            "give --coordinator, --num-processes and --process-id."
        ) from error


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
