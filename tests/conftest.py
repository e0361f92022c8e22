import os
import tempfile
from pathlib import Path

import jax

# Tests share tables and compiled kernels with each other, never with the user's own cache.
_CACHE = Path(tempfile.gettempdir()) / f"gkpjax-tests-{os.getuid()}"
os.environ["GKPJAX_CACHE_DIR"] = str(_CACHE)
os.environ["MPLBACKEND"] = "Agg"

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(_CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
