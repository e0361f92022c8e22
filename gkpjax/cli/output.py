"""A command's output files, and the table, JSON, CSV and picture of runs and reports."""

import contextlib
import csv
import dataclasses
import io
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from ..support import ledger
from ..support.errors import InputError
from ..support.files import legible, require_writable, standard_stream, write_text
from . import options

output_options = options.combined(
    click.option("--csv", "table", type=options.FILE, help="Write one row per curve and length."),
    options.plot_option,
    options.json_option,
)


def claim_outputs(
    *,
    data: Iterable[Path | None] = (),
    pictures: Iterable[Path | None] = (),
    results: Iterable[Path | None] = (),
) -> None:
    """Name a command's files, after its set-up and before its work. None stands for no file.

    Those that cannot be written are refused now, and one that is also an input as soon as that is
    read. `data` and `pictures` are replaced, and `results` are resumed. In a job, every process
    calls this, and the files are those of process 0.
    """

    def checked() -> list[Path]:
        written, drawn = list(filter(None, data)), list(filter(None, pictures))
        resumed = [path.expanduser() for path in results if path]
        for path in resumed:
            if standard_stream(path):
                raise InputError(f"Printed text goes to {path} too. Name another result file.")
            # An existing file is added to, for which its folder need not be writable.
            if not (path.is_file() and os.access(path, os.W_OK)):
                require_writable(path)
        for path in written + drawn:
            require_writable(path)
            if _holds_results(path):
                raise InputError(f"Writing {path} would replace results or input. Name another.")
        for path in drawn:
            from ..plot.style import require_picture_format

            require_picture_format(path)
        return resumed + written + drawn

    if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        from ..runs.devices import on_first_process

        paths = on_first_process(checked)
    else:
        paths = checked()
    for path in paths:
        ledger.add_output(path)


@dataclasses.dataclass(frozen=True)
class Output:
    """Where results go. Making one claims its files, and the result file `out` with them."""

    table: Path | None
    plot: Path | None
    as_json: bool
    out: Path | None = None

    def __post_init__(self) -> None:
        claim_outputs(data=[self.table], pictures=[self.plot], results=[self.out])

    def show(self, results: Sequence[Any], *, listed: bool = True) -> None:
        # Each is tried even if another fails, as printing does into a closed pipe.
        with contextlib.ExitStack() as afterwards:
            if self.plot:
                afterwards.callback(_draw, results, self.plot)
            if self.table:
                rows = [row for result in results for row in result.to_rows()]
                afterwards.callback(write_csv, rows, self.table)
            self._print(results, listed)

    def _print(self, results: Sequence[Any], listed: bool) -> None:
        from ..results.shots import SampleResult
        from ..results.shots_table import format_shots, shots_report
        from ..results.table import format_results

        sampled = isinstance(results[0], SampleResult)
        if not self.as_json:
            click.echo(legible(format_shots(results) if sampled else format_results(results)))
        elif not listed:
            options.print_json(results[0].to_dict())
        else:
            options.print_json(shots_report(results) if sampled else _report(results))


def _report(results: Sequence[Any]) -> dict[str, Any]:
    from ..results.result import FORMAT_VERSION

    header = {"format": "gkpjax-lrb-report", "version": FORMAT_VERSION}
    return header | {"results": [result.to_dict() for result in results]}


def _draw(results: Sequence[Any], path: Path) -> None:
    from ..plot import lrb, shots, style
    from ..results.shots import SampleResult

    one, several = (
        (shots.detector_rates, shots.error_rates)
        if isinstance(results[0], SampleResult)
        else (lrb.survival, lrb.lifetimes)
    )
    style.save(one(results[0]) if len(results) == 1 else several(results), path)


def _holds_results(path: Path) -> bool:
    from ..results.records import holds_results

    if not path.is_file():
        return False
    with path.open("rb") as file:
        return holds_results(file.read(48))


def write_csv(rows: list[dict[str, Any]], path: Path) -> None:
    text = io.StringIO()
    # Some columns, such as an interleaved gate's, belong to only some rows.
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a user's text as a formula."""
    if isinstance(value, list):
        return " ".join(map(str, value))
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
