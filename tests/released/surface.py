"""What a release offers to programs: names, parameters, flags and routes.

After a release, `python -m tests.released.surface > tests/released/surface.json` pins it.
"""

import importlib
import inspect
import json

import typer

from s3rdma.cli.app import COMMANDS, _build
from s3rdma.server.routes import _ROUTES

MODULES = ["s3rdma_signing", "s3rdma"]
MODULES += [f"s3rdma.{name}" for name in ("adios", "boto", "files", "fsspec", "http", "testing")]


def parameters(function):
    """`name` if it may be positional, else `*name`; with `=` if it may be left out."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    marks = {"KEYWORD_ONLY": "*{}", "VAR_POSITIONAL": "...=", "VAR_KEYWORD": "**="}
    return [
        marks.get(p.kind.name, "{}").format(p.name) + "=" * (p.default is not p.empty)
        for p in found
    ]


def own_members(kind):
    """Less what it inherits from other libraries, which is theirs to change."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("s3rdma")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def commands(command, words):
    """An argument is given by its place, since its name is no part of a command line."""
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    options = [p for p in command.params if p not in arguments]
    yield (
        words,
        [f"{index}{'=' * (not p.required)}" for index, p in enumerate(arguments)]
        + [f"*{flag}{'=' * (not p.required)}" for p in options for flag in p.opts],
    )
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{words} {name}")


def surface():
    found = {f"route {route}": [] for route in _ROUTES}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            if inspect.isclass(value):
                found |= {
                    f"{path}.{m}": parameters(getattr(value, m, None)) for m in own_members(value)
                }
            if inspect.isclass(value) and issubclass(value, Exception):
                found |= {f"{path} is a {base.__name__}": [] for base in value.__mro__[1:-3]}
    for name in COMMANDS:
        command = typer.main.get_command(_build(name)).commands[name]
        found.update(commands(command, f"s3rdma {name}"))
    return {name: " ".join(words) for name, words in found.items()}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
