"""One line of [templates] for many: a folder, a pattern of file names, or the columns of a table."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import FORMULA, MapSource, TemplateSource, is_pattern, matching_files
from hybrid_mpi.files.access import data_files, decoding, is_dataset, reading, stem
from hybrid_mpi.files.formats.base import listing, plain_name
from hybrid_mpi.files.maps import layout, product
from hybrid_mpi.files.maps.layout import pixel_column
from hybrid_mpi.files.maps.reader import MapFile, open_map_table

# DESI's pixel tables hold each class of target's density beside the observing conditions.
TARGET_DENSITY = re.compile(r"ALL|(ELG|LRG|QSO|BGS|MWS|STD)(_\w+)?")
_LIKE_FORMULA = re.compile(r"\)$|\s[-+*]\s[^.]*(\d\.\d[^.]*)*$")
_SETTING = "|".join(MapSource.model_fields)


@dataclass
class TemplateSets:
    """The entries of [templates], with every set replaced by its members."""

    sources: dict[str, TemplateSource] = field(default_factory=dict)
    entries: dict[str, str] = field(default_factory=dict)  # the entry that each member came from
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def in_users_keys(self, message: str) -> str:
        """A member's settings are written in its set's entry."""
        for name, entry in self.entries.items():
            pattern = rf"templates\.{re.escape(name)}\.(?=({_SETTING})\b)"
            message = re.sub(pattern, f"templates.{entry}.".replace("\\", r"\\"), message)
        return re.sub(r"(templates\.[^,]+)(, \1)+\b", r"\1", message) if self.entries else message


def expand_sets(
    templates: Mapping[str, MapSource], others: Sequence[MapFile], faults: list[str]
) -> TemplateSets:
    """Replace each set of templates by its members.

    `others` are the mask and the counts, which a set never takes for templates.
    """
    sets = TemplateSets()
    entries = {name: TemplateSource.model_construct(**dict(source)) for name, source in templates.items()}
    single = {name.casefold() for name, source in entries.items() if not _is_set(source)}
    for entry, source in entries.items():
        if _LIKE_FORMULA.search(source.path.name) and not os.path.lexists(matching_files(source.path)[0]):
            faults.append(
                f"templates.{entry}: {source.path}: does not exist. If it is a formula, write it as "
                '{ formula = "…" }.'
            )
        elif _is_set(source):
            attempt(faults, partial(_add_set, sets, entry, source, others, single))
            continue
        sets.sources[entry] = source
        faults += [
            f"templates.{entry}.{key}: applies to a folder, a pattern or `columns` only. Remove it."
            for key in ("exclude", "prefix")
            if getattr(source, key) is not None
        ]
    return sets


def is_property(column: str, header: Mapping[str, object]) -> bool:
    """Whether a column may be a template, unlike an area, a position or a map of the galaxies."""
    if product.is_ours(header) and column in (*product.SHELL_COLUMNS, product.REGION):
        return False
    return not re.fullmatch(rf"{layout.AREA_NAME.pattern}|ra|dec", plain_name(column))


def _is_set(source: TemplateSource) -> bool:
    return source.columns is not None or _is_many_files(source)


def _is_many_files(source: TemplateSource) -> bool:
    if source.array is not None or source.path == FORMULA:
        return False
    try:
        return not is_dataset(source.path) if source.path.is_dir() else is_pattern(source.path)
    except (OSError, InputError):
        return False  # opening it will name the fault


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name == word or fnmatchcase(name.casefold(), word.casefold()) for word in patterns)


def _add_set(
    sets: TemplateSets, entry: str, source: TemplateSource, others: Sequence[MapFile], single: set[str]
) -> None:
    key, exclude, many = f"templates.{entry}", source.exclude or (), _is_many_files(source)
    if many and source.join:
        raise InputError(f"{key}.join: needs one file as the path, and not a folder or a pattern.")
    with reading(key, source.path), decoding():
        paths = data_files(source.path) if many else [source.path]
    members: list[tuple[str, Path, str | int | None]] = []
    left_out, offered = [], []
    for path in paths:
        own = source.model_copy(update={"path": path})
        taken = [name for file in others if _same_table(file, own) for name in file.columns.values()]
        offered += [path.name, stem(path)] if many else []
        if many and (_matches(path.name, exclude) or _matches(stem(path), exclude)):
            left_out.append(path.name)
        elif source.columns is not None:
            chosen, passed = _columns(own, key, taken)
            offered, left_out = [*offered, *chosen, *passed], [*left_out, *passed]
            members += [(f"{stem(path)}_{name}" if many else name, path, name) for name in chosen]
        elif taken:
            left_out.append(path.name)
        else:
            members.append((stem(path), path, source.column))
    if idle := [word for word in exclude if not any(_matches(name, [word]) for name in offered)]:
        raise InputError(f"{key}.exclude: {idle[0]!r} matches none of {listing(offered)}.")
    if not members:
        raise InputError(f"{key}: {source.path}: gives no template; left out: {listing(left_out)}.")

    names = []
    for name, path, column in members:
        name = (source.prefix or "") + name
        if name.casefold() in single:
            left_out.append(f"{name} (it has an entry of its own)")
        elif name in sets.sources:
            raise InputError(f"{key}: the name {name!r} comes twice. Set {key}.prefix or {key}.exclude.")
        else:
            sets.sources[name] = source.model_copy(update={"path": path, "column": column, "columns": None})
            sets.entries[name] = entry
            names.append(name)
    passed_over = f"; left out: {listing(left_out)}" if left_out else ""
    sets.notes.append(f"{key}: {source.path.name}: {len(names)} templates, {listing(names)}{passed_over}")
    if densities := [str(column) for *_, column in members if TARGET_DENSITY.fullmatch(str(column))]:
        sets.warnings.append(
            f"{key}: {listing(densities)} look like densities of targets. As templates they would take the "
            f"galaxies' own clustering out: list them in {key}.exclude."
        )
    if lensing := [str(column) for *_, column in members if str(column).upper().startswith("KAPPA")]:
        sets.warnings.append(
            f"{key}: {listing(lensing)} looks like a map of lensing. As a template it would take real "
            f"structure out: list it in {key}.exclude."
        )


def _same_table(file: MapFile, source: MapSource) -> bool:
    if source.array is not None:
        return False
    return file.path.resolve() == source.path.resolve() and file.sources[file.keys[0]].hdu == source.hdu


def _columns(source: TemplateSource, key: str, taken: Sequence[str]) -> tuple[list[str], list[str]]:
    """Those chosen, and those left out. A column that is named in full is taken whatever it holds."""
    with reading(key, source.path):
        table = open_map_table(source, key)
        choices = layout.value_choices(table, pixel_column(table, source, [key]))
        chosen, passed = list[str](), list[str]()
        for word in source.columns or ():
            if table.has(word) or not (found := [name for name in choices if _matches(name, [word])]):
                chosen.append(table.find(word, f"{key}.columns"))
                continue
            for name in found:
                fit = name not in taken and is_property(name, table.header) and not table.holds_text(name)
                (chosen if fit or name in chosen else passed).append(name)
    passed += [name for name in chosen if _matches(name, source.exclude or ())]
    return [name for name in dict.fromkeys(chosen) if name not in passed], passed
