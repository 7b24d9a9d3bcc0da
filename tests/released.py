"""A record of the public interface, to test that later versions stay compatible with a release.

The record has "signatures", the parameters of each public name, and "facts", a list of short strings. Each fact states
that something exists: a command-line flag, a file, column or key in a run folder, an attribute or a shipped problem. A
release records its own with `python tests/released.py > tests/data/released-VERSION.json`.
"""

import argparse
import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import firedrake_formopt as fo
from firedrake_formopt import paper
from firedrake_formopt.cli import catalog
from firedrake_formopt.cli.arguments import parser


def parameters(function):
    """[name, kind, default] for each parameter. The default is "required", a plain value's repr, or else "optional"."""

    def default(value):
        plain = value is None or isinstance(value, bool | int | float | str | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "optional"

    try:
        return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return []


def members(name, thing):
    """Yield (name, parameters) for a function or class, and for each public member of a class."""
    yield name, parameters(thing)
    if inspect.isclass(thing):
        ours = [base for base in thing.__mro__ if base.__module__.startswith("firedrake_formopt")]
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        for member in sorted({*fields, *(key for base in ours for key in vars(base))}):
            if not member.startswith("_") or member in ("__call__", "__iter__"):
                value = getattr(thing, member, None)
                yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else []


def flags():
    """Yield a fact for each argument, option and choice of each `formopt` command."""
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, grammar in commands.choices.items():
        for place, action in enumerate(a for a in grammar._actions if not a.option_strings):
            yield f"{command} argument {place} takes {action.nargs}"
        for action in grammar._actions:
            for flag in action.option_strings:
                yield f"{command} {flag} takes {action.nargs}, by default {action.default}"
                yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def keys(record, prefix=""):
    for key, value in record.items():
        yield prefix + key
        if key in ("settings", "versions", "fitted"):
            yield from keys(value, f"{key}.")


def run_folder(label, problem, method="nullspace"):
    """The files, columns and summary of a short run."""
    with tempfile.TemporaryDirectory() as folder:
        fo.optimize(problem, method, out=folder, max_iterations=1, progress=False)
        columns = Path(folder, "history.csv").read_text().splitlines()[0].split(",")
        summary = json.loads(Path(folder, "summary.json").read_text())
        yield from (f"{label} file {path.name}" for path in sorted(Path(folder).iterdir()))
        yield from (f"{label} column {place} {name}" for place, name in enumerate(columns))
        yield from (f"{label} summary {key}" for key in keys(summary))


def attributes(*things):
    for thing in things:
        yield from (f"{type(thing).__name__}.{name}" for name in dir(thing) if not name.startswith("_"))


def runs_and_objects():
    """What a model's run under each method and a part's run leave, and the attributes of the objects on the way."""
    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {"sink": [1], "top": [3]}, 0.1)
    problem = fo.Problem(fo.Heat(mesh, [("sink", 1.0)], 0.5))
    for method in ("nullspace", "ppl"):
        yield from run_folder(method, problem, method)
    yield from attributes(fo.Optimizer(problem), fo.evaluate(problem.model, lambda x: x[0] - 0.5))
    part = fo.Structure(mesh, [fo.Clamp("sink")], [fo.Force("top", (1, 0))], density=1.0)
    yield from run_folder("part", fo.Problem(part.minimize(part.mass, part.stress <= 100)))
    yield from attributes(part, part.case("load"))


def shipped_problems():
    return [f"problem {name}" for problems in catalog.collections().values() for name in problems]


def present():
    """The record of the present version."""
    names = [(f"{m.__name__}.{name}", getattr(m, name)) for m in (fo, paper) for name in m.__all__]
    return {
        "signatures": dict(entry for name, thing in names for entry in members(name, thing)),
        "facts": [*flags(), *runs_and_objects(), *shipped_problems()],
    }


def breaks(released, now):
    """Why a program written against `released` could fail `now`."""
    yield from (f"gone: {fact}" for fact in released["facts"] if fact not in now["facts"])
    for name, old in released["signatures"].items():
        if (new := now["signatures"].get(name)) is None:
            yield f"gone: {name}"
            continue
        places = {parameter[0]: place for place, parameter in enumerate(new)}
        for place, (word, kind, default) in enumerate(old):
            if word not in places:
                yield f"{name} lost {word}"
                continue
            _, new_kind, new_default = new[places[word]]
            if kind != "KEYWORD_ONLY" and (new_kind != kind or places[word] != place):
                yield f"{name} moved {word}"
            if default not in ("required", new_default):
                yield f"{name} changed the default of {word}"
        for word, kind, default in new:
            if default == "required" and not kind.startswith("VAR") and word not in [each[0] for each in old]:
                yield f"{name} now requires {word}"


if __name__ == "__main__":
    record = present()
    signatures = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record["signatures"].items())
    print(f'{{"signatures": {{\n{signatures}\n}},\n"facts": {json.dumps(record["facts"], indent=0)}}}')
