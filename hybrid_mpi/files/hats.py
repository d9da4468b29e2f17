"""Tell which folders of a HATS collection hold its catalogue, and which only repeat or describe its rows."""

import re
from pathlib import Path

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.text import decode_text

_PROPERTY_FILES = ("collection.properties", "hats.properties", "properties")
_PROPERTY = re.compile(r"^[\ufeff \t]*(\w+)[ \t]*[=:][ \t]*(.*?)[ \t]*$", re.MULTILINE)
_SUPPLEMENTS = ("margin", "index", "association")
_LEAVES = "Norder="


def properties(folder: Path) -> dict[str, str]:
    """The settings of a HATS collection or catalogue. Any other folder has none."""
    file = next((folder / name for name in _PROPERTY_FILES if (folder / name).is_file()), None)
    found = dict(_PROPERTY.findall("".join(decode_text([file.read_bytes()])))) if file else {}
    return found if {"dataproduct_type", "hats_primary_table_url"} & set(found) else {}


def is_supplement(settings: dict[str, str]) -> bool:
    return settings.get("dataproduct_type", "").lower() in _SUPPLEMENTS


def refuse_supplement(settings: dict[str, str]) -> None:
    if is_supplement(settings):
        raise InputError(
            f"is a HATS {settings['dataproduct_type']} table, which only repeats or points to rows of the "
            "main catalogue. Give the folder of the collection, or of its main catalogue."
        )


def folders_with_rows(folder: Path, inside: list[str]) -> list[str] | None:
    """Pick the sub-folders `inside` that lead to the catalogue's rows, or None if `folder` is not HATS."""
    settings = properties(folder)
    if is_supplement(settings):
        return []
    if settings and "dataproduct_type" not in settings:
        # A collection that was copied may still name its catalogue by the place that it came from.
        main = Path(settings["hats_primary_table_url"]).name
        if main not in inside:
            raise InputError(f"is a HATS collection without its main catalogue, {main}. Fetch that folder.")
        return [main]
    leaves = [name for name in inside if name.startswith(_LEAVES)]
    return leaves or (["dataset"] if settings and "dataset" in inside else None)


def properties_of_leaf(path: Path) -> dict[str, str]:
    """The settings of the HATS catalogue that a Parquet file is part of, if any."""
    for folder in path.absolute().parents:
        if folder.name.startswith(_LEAVES):
            return properties(folder.parent) or properties(folder.parent.parent)
    return {}
