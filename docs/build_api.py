"""Write docs/api.md from the docstrings of the public names."""

import functools
import inspect
import re
from pathlib import Path

import gkpjax as gk

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "lattice": "Codes",
    "gaussian": "Operations and envelopes",
    "noise": "Noise",
    "clifford": "Logical gates and the stabilizer group",
    "states": "States",
    "decoders": "Decoders",
    "compilers": "Compilers",
    "circuits": "Circuits",
    "schedules": "Schedules and predictions",
    "sampling": "Shots inside JAX",
    "lrb": "Benchmarks inside JAX",
    "runs": "Runs and sweeps",
    "results": "Results",
    "studies": "Studies",
    "corrections": "Stabilisation",
    "fock": "Fock space",
    "plot": "Plots",
    "support": "Errors",
}


def call(name, function):
    """The signature, without annotations or private parameters."""
    signature = inspect.signature(function)
    kept = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(kept)}"


def prose(item):
    """A docstring as Markdown: examples and indented blocks are fenced, and fields are listed."""
    blocks = []
    for block in inspect.cleandoc(item.__doc__ or "").split("\n\n"):
        title, _, rest = block.partition("\n")
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif title in ("Args:", "Attributes:", "Raises:", "Returns:"):
            fields = re.sub(r"(?m)^    ([\w, ]+):", r"- `\1`:", rest)
            block = f"{title}\n\n" + re.sub(r"(?m)^ +", "  ", fields)
        blocks.append(block)
    return "\n\n".join(blocks)


def members(kind):
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("gkpjax"):
            found |= {name: base for name in vars(base) if not name.startswith("_")}
    for name, base in found.items():
        member = inspect.getattr_static(base, name)
        if isinstance(member, property | functools.cached_property) and member.__doc__:
            yield f"**`.{name}`**: {prose(member)}"
        elif inspect.isroutine(function := getattr(base, name)) and function.__doc__:
            yield f"**`.{call(name, function)}`**: {prose(function)}"


def entry(name, item):
    if not inspect.isclass(item):
        return f"### `{name}`\n\n`{call(name, item)}`\n\n{prose(item)}"
    parts = [f"### `{name}`"]
    if issubclass(
        item, gk.Decoder | gk.Compiler | gk.Channel | gk.Gaussian | gk.Positive | gk.Symplectic
    ):
        parts.append(f"`{call(name, item.__init__)}`")
    return "\n\n".join([*parts, prose(item), *members(item)])


def page():
    items = {name: getattr(gk, name) for name in gk.__all__ if name not in ("plot", "fock")}
    for module in ("plot", "fock"):
        space = getattr(gk, module)
        items |= {f"{module}.{name}": getattr(space, name) for name in space.__all__}
    parts = [
        "# API reference",
        "These are all the public names, as in `import gkpjax as gk`. Other modules, and names "
        "that start\nwith an underscore, are private. `make docs` writes it from the docstrings.",
    ]
    for layer, title in SECTIONS.items():
        own = sorted(name for name, item in items.items() if item.__module__.split(".")[1] == layer)
        parts += [f"## {title}", *(entry(name, items[name]) for name in own)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
