"""gkpjax report: combine, fit, plot and export result files."""

from pathlib import Path
from typing import Any

import click

from . import options
from .output import Output, curve_options, output_options


@click.command("report")
@click.argument("files", type=options.FILE, nargs=-1, required=True)
@output_options
@curve_options
def command(files: tuple[Path, ...], **settings: Any) -> None:
    """Combine, fit and plot result files, without simulating.

    FILES come from --out. Runs that differ only in their seed are pooled, other configurations
    are kept apart, and no sequence counts twice.
    """
    from ..results.loading import load_results

    Output.taken_from(settings).show(load_results(*files))
