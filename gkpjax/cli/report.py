"""gkpjax report: combine, fit, plot and export result files."""

from pathlib import Path

import click

from . import options
from .output import Output, output_options


@click.command("report")
@click.argument("files", type=options.FILE, nargs=-1, required=True)
@output_options
def command(files: tuple[Path, ...], table: Path | None, plot: Path | None, as_json: bool) -> None:
    """Combine, fit and plot result files, without simulating.

    FILES come from --out. Runs that differ only in their seed are pooled, other configurations
    are kept apart, and no sequence counts twice.
    """
    from ..results.loading import load_results

    Output(table, plot, as_json).show(load_results(*files))
