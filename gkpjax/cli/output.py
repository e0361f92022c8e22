"""The output that lrb, sweep and report share: a table or JSON, a CSV file and a picture."""

import csv
import dataclasses
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..support.errors import InputError
from ..support.files import write_text
from . import options

if TYPE_CHECKING:
    from ..results.result import LRBResult

output_options = options.combined(
    click.option("--csv", "table", type=options.FILE, help="Write one row per curve and length."),
    options.plot_option,
    options.json_option,
)


@dataclasses.dataclass(frozen=True)
class Output:
    """Where results go. `kept` lists the command's other files, which must not be replaced."""

    table: Path | None
    plot: Path | None
    as_json: bool
    kept: Sequence[Path | str | None]

    def __post_init__(self) -> None:
        require_outputs(self.table, self.plot, kept=self.kept)

    def show(self, results: Sequence["LRBResult"], *, listed: bool = True) -> None:
        from ..results.result import FORMAT_VERSION
        from ..results.table import format_results

        if not self.as_json:
            click.echo(format_results(results))
        elif listed:
            header = {"format": "gkpjax-lrb-report", "version": FORMAT_VERSION}
            options.print_json(header | {"results": [result.to_dict() for result in results]})
        else:
            options.print_json(results[0].to_dict())
        if self.table:
            write_csv([row for result in results for row in result.to_rows()], self.table)
        if self.plot:
            from ..plot import lrb, style

            ax = lrb.survival(results[0]) if len(results) == 1 else lrb.lifetimes(results)
            style.save(ax, self.plot)


def require_outputs(
    data: Path | None, plot: Path | None, *, kept: Sequence[Path | str | None]
) -> None:
    """Refuse files that could not or should not be written, before any long work."""
    taken = [Path(path).resolve() for path in kept if path]
    for path in filter(None, (data, plot)):
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: it must be a file in a folder that exists.")
        if path.resolve() in taken or _holds_results(path):
            raise InputError(f"Writing {path} would replace results or input. Name another.")
        taken.append(path.resolve())
    if plot:
        from ..plot.style import require_picture_path

        require_picture_path(plot)


def _holds_results(path: Path) -> bool:
    from ..results.records import MAGIC

    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MAGIC in file.read(2 * len(MAGIC))


def write_csv(rows: list[dict[str, Any]], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([list(rows[0]), *(map(_cell, row.values()) for row in rows)])
    write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a user's text as a formula."""
    if isinstance(value, list):
        return " ".join(map(str, value))
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
