"""Writes the manual's reference from the code: the commands, the config's keys and the public names.

A page asks for one of them with a line such as `<!-- generated: config -->`.
"""

import argparse
import ast
import inspect
import itertools
import json
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

import hybrid_mpi
from hybrid_mpi.cli import _parser
from hybrid_mpi.config.settings import Config
from hybrid_mpi.methods.plugins import builtin_method, builtin_names

Model = type[BaseModel]


def fill_in(page: str) -> str:
    writers = {"api": api_page, "commands": commands_page, "config": config_page}
    return re.sub(r"^<!-- generated: (\w+) -->$", lambda match: writers[match[1]](), page, flags=re.M)


def api_page() -> str:
    """Directives for Sphinx's autodoc, with the functions before the classes."""
    lines = []
    for name in sorted(hybrid_mpi.__all__, key=lambda name: (name[0].isupper(), name != "Results", name)):
        directive = "autoclass" if inspect.isclass(getattr(hybrid_mpi, name)) else "autofunction"
        lines.append(f"```{{eval-rst}}\n.. {directive}:: hybrid_mpi.{name}")
        if members := public_methods(name):
            lines.append(f"   :members: {', '.join(members)}")
        lines.append("```\n")
    return "\n".join(lines)


def public_methods(name: str) -> list[str]:
    """A class's method is public if its docstring has one of NumPy's sections."""
    return [
        member
        for member, function in inspect.getmembers(getattr(hybrid_mpi, name), inspect.isfunction)
        if function.__module__.startswith("hybrid_mpi") and "\n---" in (inspect.getdoc(function) or "")
    ]


def commands() -> dict[str, argparse.ArgumentParser]:
    (choice,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    return choice.choices


def commands_page() -> str:
    """An option that an earlier command has described is only named."""
    parts, described = [], dict[tuple[str, str], str]()
    for command, parser in commands().items():
        formatter, rows, repeats = parser._get_formatter(), [], dict[str, list[str]]()
        for action in parser._actions:
            if isinstance(action, argparse._HelpAction) or action.help == argparse.SUPPRESS:
                continue
            form = formatter._format_action_invocation(action)
            meaning = formatter._expand_help(action) if action.help else ""
            home = described.setdefault((form, meaning), command)
            if home == command or not action.option_strings:
                rows.append((f"`{form}`", meaning.replace("*", r"\*")))
            else:
                repeats.setdefault(home, []).append(f"`{action.option_strings[-1]}`")
        parts += [f"## `{command}`", parser.description or "", _table(("Argument", "Meaning"), rows)]
        parts += [f"As for [`{home}`](#{home}): {', '.join(flags)}." for home, flags in repeats.items()]
    return "\n\n".join(parts)


def config_tables() -> dict[str, Model]:
    """Every kind of table that a config can hold, under its heading. Those that describe a file come last."""
    tables: dict[Model, str] = {}

    def visit(model: Model, path: str) -> None:
        if model in tables or not model.model_fields:
            return
        if "path" in model.model_fields:
            kind = re.sub(r"(?<=.)([A-Z])", r" \1", model.__name__.removesuffix("Source"))
            tables[model] = f"Files: {kind.lower()}"
        else:
            tables[model] = f"`[{path}]`" if path else "The top level"
        for key, field in keys_of(model).items():
            named = dict in map(get_origin, (field.annotation, *get_args(field.annotation)))
            for inner in _models_in(field.annotation):
                visit(inner, f"{path}.{key}".lstrip(".") + ".NAME" * named)

    visit(Config, "")
    for name in builtin_names():
        if (method := builtin_method(name)) is not None:
            visit(method.Options, name)
    in_order = sorted(tables.items(), key=lambda item: "path" in item[0].model_fields)
    return {heading: model for model, heading in in_order}


def keys_of(model: Model) -> dict[str, FieldInfo]:
    # The loader fills `method_options` from the methods' own tables, so a user never writes it.
    fields = model.model_fields.items()
    return {key: field for key, field in fields if not field.exclude and key != "method_options"}


def is_table(field: FieldInfo) -> bool:
    """Whether the key holds a table of settings, which has a heading of its own."""
    return any("path" not in model.model_fields for model in _models_in(field.annotation))


@cache
def descriptions(model: Model) -> dict[str, str]:
    """The docstring under each field of `model`, or under that of a base class."""
    found = {}
    for base in reversed(model.__mro__):
        if base.__module__.startswith("hybrid_mpi"):
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
            assert isinstance(definition, ast.ClassDef)
            for field, below in itertools.pairwise(definition.body):
                match field, below:
                    case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(
                        value=ast.Constant(value=str(text))
                    ):
                        found[key] = " ".join(text.split())
    return found


def config_page() -> str:
    """A key that an earlier table has described is only named."""
    parts, described, tables = [], dict[tuple[str, str], str](), config_tables()
    for heading, model in tables.items():
        rows, repeats = [], dict[str, list[str]]()
        for key, field in keys_of(model).items():
            meaning = descriptions(model).get(key, "")
            if is_table(field) and not meaning:
                continue
            if (home := described.setdefault((key, meaning), heading)) == heading:
                rows.append((f"`{key}`", _default(field), meaning))
            else:
                repeats.setdefault(home, []).append(f"`{key}`")
        parts += [f"## {heading}", inspect.cleandoc(vars(model).get("__doc__") or "")]
        parts.append(_table(("Key", "Default", "Meaning"), rows))
        parts += [f"As under “{home}”: {', '.join(keys)}." for home, keys in repeats.items()]
    return "\n\n".join(parts)


def _models_in(annotation: Any) -> Iterator[Model]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _models_in(argument)
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    plain = isinstance(field.default, bool | int | float | str | tuple) and field.default != ()
    return f"`{json.dumps(field.default)}`" if plain else ""


def _table(header: tuple[str, ...], rows: list[Any]) -> str:
    lines = [header, ["---"] * len(header), *rows] if rows else []
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
