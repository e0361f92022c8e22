import os
import tempfile
from pathlib import Path

import jax
import pytest

# Tests share tables and compiled kernels with each other, never with the user's own cache.
_CACHE = Path(tempfile.gettempdir()) / f"gkpjax-tests-{os.getuid()}"
os.environ["GKPJAX_CACHE_DIR"] = str(_CACHE)
os.environ["MPLBACKEND"] = "Agg"

# Compilation is most of the suite's time, and this halves it. Later releases lack the flag.
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(_CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def cli(capsys):
    """Run the command in this process, and return its status, standard output and error."""
    from gkpjax.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
