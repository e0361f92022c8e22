"""A command's output files, and the table, JSON, CSV and picture of runs and reports."""

import contextlib
import csv
import dataclasses
import io
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

from ..support import ledger
from ..support.errors import InputError
from ..support.files import legible, require_writable, standard_stream, write_text
from . import options

output_options = options.combined(
    click.option("--csv", "table", type=options.FILE, help="Write every number as a tidy table."),
    options.plot_option,
    click.option("--plot-width", type=float, metavar="INCHES", help="Such as 3.4, for a column."),
    options.json_option,
)
curve_options = options.combined(
    click.option("--details", is_flag=True, help="Also print each length, and the fits."),
    click.option("--summary", type=options.FILE, help="Write a CSV row per point and compiler."),
    click.option("--curves", help="Those to plot, such as gs,lift.  [default: all]"),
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
    plot_width: float | None
    as_json: bool
    details: bool = False
    summary: Path | None = None
    curves: str | None = None
    out: Path | None = None

    @staticmethod
    def taken_from(settings: dict[str, Any]) -> "Output":
        """Takes its options out of a command's, except `out`."""
        own = {field.name for field in dataclasses.fields(Output)} & settings.keys() - {"out"}
        return Output(**{key: settings.pop(key) for key in own}, out=settings.get("out"))

    def __post_init__(self) -> None:
        if not self.plot and (self.curves, self.plot_width) != (None, None):
            raise InputError("--curves and --plot-width shape a picture. Add --plot FILE.")
        if self.plot_width is not None:
            from ..plot.layout import checked_width

            checked_width(self.plot_width)
        claim_outputs(data=[self.table, self.summary], pictures=[self.plot], results=[self.out])

    @property
    def curve_names(self) -> list[str] | None:
        return None if self.curves is None else [name.strip() for name in self.curves.split(",")]

    def show(self, results: Sequence[Any], *, listed: bool = True) -> None:
        # Each is tried even if another fails, as printing does into a closed pipe.
        with contextlib.ExitStack() as afterwards:
            if self.plot:
                afterwards.callback(self._draw, results, self.plot)
            for path, method in (self.table, "to_rows"), (self.summary, "summary_rows"):
                if path:
                    rows = [row for one in results for row in getattr(one, method, one.to_rows)()]
                    afterwards.callback(write_csv, rows, path)
            kind = _kind_of(results[0])
            if not self.as_json:
                click.echo(legible(kind.text(results, self.details)))
            else:
                options.print_json(kind.report(results) if listed else results[0].to_dict())

    def _draw(self, results: Sequence[Any], path: Path) -> None:
        from .. import plot
        from ..plot import layout, style

        kind, chosen = _kind_of(results[0]), dict[str, Any]()
        if self.curves is not None:
            if kind.picture != "survival":
                raise InputError("--curves names the compilers of a benchmark. Leave it out.")
            chosen["compilers"] = self.curve_names
        if self.plot_width is not None:
            chosen["ax"] = layout.axes_of_width(self.plot_width)
        single = kind.picture if len(results) == 1 else None
        draw = getattr(plot, single or kind.comparison)
        style.save(draw(results[0] if single else results, **chosen), path)


class _Kind(NamedTuple):
    """How results of one type are shown. Pictures are named, since matplotlib is slow to load."""

    text: Callable[[Sequence[Any], bool], str]
    report: Callable[[Sequence[Any]], dict[str, Any]]
    picture: str | None
    comparison: str


def _kind_of(result: Any) -> _Kind:
    from ..results import channels, shots, shots_table, table

    if isinstance(result, shots.SampleResult):
        text = lambda results, _: shots_table.format_shots(results)  # noqa: E731
        return _Kind(text, shots_table.shots_report, "detector_rates", "error_rates")
    if isinstance(result, channels.ChannelResult):
        return _Kind(channels.format_ranking, channels.channels_report, None, "infidelities")
    return _Kind(table.format_results, _report, "survival", "lifetimes")


def _report(results: Sequence[Any]) -> dict[str, Any]:
    from ..results.result import FORMAT_VERSION

    header = {"format": "gkpjax-lrb-report", "version": FORMAT_VERSION}
    return header | {"results": [result.to_dict() for result in results]}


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
