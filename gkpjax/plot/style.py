"""Colours, axes and files, shared by every picture."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase

from ..compilers.registry import BENCHMARKED
from ..support.errors import InputError
from ..support.files import replacing

# The Okabe-Ito palette. Markers repeat the distinction for readers who see no colour.
COLOURS = "#000000", "#D55E00", "#CC79A7", "#009E73", "#0072B2", "#E69F00", "#56B4E9"
MARKERS = "x", "s", "v", "^", "o", "D", "P"
DIVERGING = "RdBu_r"


def series_style(name: str, index: int = 0) -> dict[str, Any]:
    """The colour and marker of a compiler, the same in every picture; `index` for other series."""
    slot = BENCHMARKED.index(name) if name in BENCHMARKED else (5 + index) % len(COLOURS)
    return {"color": COLOURS[slot], "marker": MARKERS[slot], "markersize": 4}


def literal(text: str) -> str:
    """Users' text, escaped so that matplotlib neither typesets nor hides it."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def require_picture_path(path: Path) -> None:
    """Refuse a file that could not be written, before any long work."""
    kinds = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise InputError(f"Cannot tell the picture format of {path}. End it in .png, .pdf or .svg.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: it must be a file in a folder that exists.")


def save(ax: Any, path: Path) -> None:
    """Write and close the figure that holds `ax`."""
    with replacing(path) as draft:
        ax.figure.savefig(draft, dpi=150)
    plt.close(ax.figure)
