"""Squeezing, displacement and photons along a compiled circuit."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..schedules.schedule import Schedule
from ..support import checks
from ..support.errors import InputError
from .style import literal, series_style

_LABELS = (
    "step squeezing (dB)",
    r"envelope Tr ln$^2(MM^T)$",
    r"displacement ($\sqrt{2\pi}$)",
    "photons, all modes",
)


def schedule(
    *schedules: Schedule, epsilon: ArrayLike = 0.1, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Each step's squeezing and displacement, the envelope's, and the photons, on four axes.

    Photons are those of the circuit's input at this `epsilon`, without noise.

    Args:
        schedules: One, or several to compare.
        epsilon: The envelope: one number, or shape [modes].
        axes: Four axes; new ones by default.
    """
    for one in schedules or [None]:
        checks.instance("Each schedule", one, Schedule, "compile_circuit gives")
    for one in schedules:
        if not one.is_tracked:
            raise InputError(
                "This picture follows one envelope, which a circuit that measures and goes on, or "
                "that uses over 1,024 modes, does not have. Draw it with gkpjax.plot.timeline."
            )
    if axes is None:
        axes = plt.subplots(4, sharex=True, figsize=(6.8, 8), layout="constrained")[1]
    if (shape := np.array(axes, dtype=object).shape) != (4,):
        raise InputError(f"axes must be four matplotlib axes; got shape {shape}.")
    for index, one in enumerate(schedules):
        _draw(one, index, epsilon, axes)
    for cap in {one.max_squeezing_db for one in schedules if one.max_squeezing_db is not None}:
        axes[0].axhline(cap, color="grey", linestyle="--", label=f"cap of {cap:g} dB")
    for ax, label in zip(axes, _LABELS, strict=True):
        ax.set_ylabel(label)
        ax.grid(alpha=0.25)
    for ax in axes[1:]:
        if ax.dataLim.ymax > 100 * max(ax.dataLim.ymin, 1):
            ax.set_yscale("symlog")
            ax.set_ylim(bottom=max(0.8 * ax.dataLim.ymin, 0))
    for ax in (axes[0], axes[2]):
        ax.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    axes[3].set_xlabel("step")
    axes[3].xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _draw(one: Schedule, index: int, epsilon: ArrayLike, axes: Sequence[Axes]) -> None:
    def column(name: str) -> np.ndarray:
        return np.array([0, *(getattr(step, name) for step in one.steps)], dtype=float)

    times, style = np.arange(len(one.steps) + 1), series_style(one.compiler, index)
    dots: dict[str, Any] = style | {"linestyle": "", "markersize": 4 if len(times) < 200 else 1.5}
    dots["rasterized"] = len(times) > 5000
    colour = style["color"]
    axes[0].plot(times[1:], column("squeezing_db")[1:], label=literal(one.compiler), **dots)
    axes[1].plot(times, column("envelope_squeezing"), color=colour)
    step, centre = ("of the step", "of the envelope") if index == 0 else (None, None)
    axes[2].plot(times[1:], column("displacement")[1:], label=step, **dots)
    axes[2].plot(times, np.sqrt(column("envelope_displacement")), color=colour, label=centre)
    axes[3].plot(times, one.mean_photons(epsilon=epsilon), color=colour)
