"""Reading a code from its name or from a file that holds its generator matrix."""

from pathlib import Path

from .code import Code
from .named import named_code


def load_code(
    source: str | Path, *, modes: int | None = None, dimension: int | None = None
) -> Code:
    """The code with this name, or in this file, repeated to fill `modes`."""
    return named_code(str(source), modes=modes, dimension=dimension)
