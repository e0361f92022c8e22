"""The exceptions and warnings that gkpjax raises."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; commands exit with status 2."""


class AccuracyError(InputError):
    """The requested accuracy is out of reach for this input."""


class Notice(UserWarning):
    """Something that was accepted, but that the user should know about."""


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    known = list(choices)
    close = [one for one in known if one.endswith(f"_{name}")]
    close += difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        packages = {"qasm": 'qiskit "openqasm3[parser]"', "fock": "dynamiqs"}.get(extra, module)
        raise MissingExtraError(
            f"This needs the extra gkpjax[{extra}] ({error}). Install it with "
            f'`pip install ".[{extra}]"` in a clone of gkpjax, or with `pip install {packages}`.'
        ) from error
