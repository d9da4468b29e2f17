"""From pydantic's validation errors to sentences that name the key and the fix."""

from collections.abc import Iterable, Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from hybrid_mpi.common.errors import suggest

MAX_FAULTS = 100


def describe(
    error: ValidationError, model: type[BaseModel], *, prefix: str = "", more_keys: Iterable[str] = ()
) -> list[str]:
    """One fault a bad key, after `prefix`. `more_keys` are valid at the top level too."""
    faults: dict[str, str] = {}
    items = error.errors()
    for item in items[:MAX_FAULTS]:
        # A union reports once per member, and adds the member's type to the location.
        parts = [str(part) for part in item["loc"] if not _is_type_label(part)]
        if len(parts) > 2 and item["type"] != "extra_forbidden" and parts[-1] in ("str", "int", "float"):
            parts.pop()
        key = prefix + ".".join(parts) if parts else prefix.rstrip(".-")
        if item["type"] == "extra_forbidden":
            valid = [*_keys_at(model, parts[:-1]), *(more_keys if len(parts) == 1 else ())]
            text = "unknown key. " + (suggest(parts[-1], valid) if valid else "This table takes none.")
        elif item["type"] == "value_error":
            text = item["msg"].removeprefix("Value error, ") + "."
        elif item["type"] == "missing":
            text = "is missing; add it."
        elif item["type"] in ("model_type", "dict_type"):
            text = f"should be a table, not {item['input']!r:.60}."
        elif item["type"] == "path_type":
            text = f"should be a path in quotes, not {item['input']!r:.60}."
        elif item["type"] == "tuple_type":
            text = f"should be a list in square brackets, not {item['input']!r:.60}."
        else:
            text = f"{item['msg'].removeprefix('Input ')}, not {item['input']!r:.60}."
        faults.setdefault(key, f"{key}: {text}" if key else text)
    return [*faults.values(), *(["There are more faults."] if len(items) > MAX_FAULTS else [])]


def _is_type_label(part: int | str) -> bool:
    return isinstance(part, str) and part.startswith(
        ("[key]", "function-", "constrained-", "literal[", "tuple[")
    )


def _keys_at(model: type[BaseModel], parts: list[str]) -> list[str]:
    remaining, models = iter(parts), [model]
    for part in remaining:
        annotation = next(own.model_fields[part].annotation for own in models if part in own.model_fields)
        if dict in map(get_origin, (annotation, *get_args(annotation))):
            next(remaining, None)  # the user's name for the entry
        models = list(_models_in(annotation)) or models
    return [name for own in models for name, field in own.model_fields.items() if not field.exclude]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_args(annotation):
        for argument in get_args(annotation):
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
