"""Results from files, combined without simulating."""

import json
import os
import warnings
from pathlib import Path

from ..support.errors import InputError, Notice
from ..support.files import checked_path, legible, reading
from .identity import Description, identifier
from .records import read_contents
from .result import LRBResult, notice_flagged
from .tally import Tally

# One curve from each seed, with the description and the compiler's label that it came with.
_Seeds = dict[int, tuple[Description, str, Tally]]


def load_results(*paths: str | os.PathLike) -> list[LRBResult]:
    """The results in files written by `out=` or `--out`, one for each configuration.

    Curves that differ only in their seed are pooled. A sequence that several files hold counts
    once. A file may be incomplete, or still being written.
    """
    if len(paths) == 1 and isinstance(paths[0], list | tuple):
        paths = tuple(paths[0])
    if not paths:
        raise InputError("Give at least one result file.")
    curves: dict[tuple, _Seeds] = {}
    for path in paths:
        _gather(checked_path("Each result file", path), curves)
    if not curves:
        raise InputError("The result files hold no finished sequences yet.")
    results: dict[tuple, list[LRBResult]] = {}
    for (point, *_), seeds in curves.items():
        _join(results.setdefault((point, *sorted(seeds)), []), _pooled(seeds))
    combined = [result for group in results.values() for result in group]
    for result in combined:
        notice_flagged(result)
    return combined


def _gather(path: Path, curves: dict[tuple, _Seeds]) -> None:
    """A seed's sequences count from 0 in every file, so the longest copy holds all the others."""
    with reading(path) as file:
        contents = read_contents(file, path)
        torn = file.seekable() and contents.end < file.tell()
    if torn:
        warnings.warn(
            f"{path} ends in an unfinished line, which is left out.", Notice, stacklevel=3
        )
    missing = 0
    for key, description in contents.points.items():
        point, seed = identifier(description, "seed", "compilers"), description["seed"]
        for name, compiler in description["compilers"].items():
            if (tally := contents.tallies.get((key, name))) is None:
                missing += 1
                continue
            kind = json.dumps(compiler | {"lengths": tally.lengths}, sort_keys=True)
            seeds = curves.setdefault((point, name, kind), {})
            if seed not in seeds or tally.count > seeds[seed][2].count:
                seeds[seed] = description, name, tally
    if missing:
        warnings.warn(f"{path}: {missing} curve(s) have no sequences yet.", Notice, stacklevel=3)


def _pooled(seeds: _Seeds) -> LRBResult:
    (description, name, tally), *others = (seeds[seed] for seed in sorted(seeds))
    for *_, other in others:
        tally.absorb(other)
    settings = description | {
        "label": legible(description["label"]),
        "seed": sorted(seeds) if others else description["seed"],
        "compilers": {name: description["compilers"][name]},
    }
    return LRBResult(settings, (tally.curve(name, 1 / description["dimension"]),))


def _join(results: list[LRBResult], single: LRBResult) -> None:
    """Put a curve beside those of the same sequences, unless its label is taken there."""
    for index, result in enumerate(results):
        compilers = result.settings["compilers"]
        if single.curves[0].compiler not in compilers:
            known = {key: value for key, value in result.settings.items() if value is not None}
            settings = single.settings | known
            settings["compilers"] = compilers | single.settings["compilers"]
            results[index] = LRBResult(settings, result.curves + single.curves)
            return
    results.append(single)
