"""Open the maps that a config names, without reading their values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.settings import MAX_TEMPLATES
from hybrid_mpi.config.sources import FORMULA, MapSource, TemplateSource
from hybrid_mpi.files.formulas.formula import Formula
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.derived import bind_formulas
from hybrid_mpi.files.maps.layers import COUNTS, MASK
from hybrid_mpi.files.maps.reader import MapFile, file_settings
from hybrid_mpi.files.maps.sets import TemplateSets, expand_sets


@dataclass(frozen=True)
class OpenedMaps:
    """What could be opened. The rest is in `faults`."""

    mask: MapFile | None
    has_mask: bool  # whether there is one, sound or not
    counts: MapFile | None
    own_coverage: str | None  # the counts' column, if another file is the mask
    sets: TemplateSets
    templates: list[MapFile]
    formulas: dict[str, Formula]
    faults: list[str]

    @property
    def files(self) -> list[MapFile]:
        return [file for file in (self.mask, self.counts, *self.templates) if file]


def open_maps(
    nside: int, mask: MapSource | None, templates: Mapping[str, MapSource], counts: MapSource | None
) -> OpenedMaps:
    faults: list[str] = []
    mask_file, count_file, own_coverage = _open_survey(nside, mask, counts, faults)
    sets = expand_sets(templates, [file for file in (mask_file, count_file) if file], faults)
    if len(sets.sources) > MAX_TEMPLATES:
        raise InputError(
            *faults,
            f"templates: {len(sets.sources)} are more than the limit of {MAX_TEMPLATES}. Leave some out "
            "with `exclude`.",
        )
    formulas = attempt(faults, lambda: _formulas(sets)) or {}
    files, has_mask = _open_templates(sets.sources, faults), bool(mask or mask_file)
    opened = OpenedMaps(mask_file, has_mask, count_file, own_coverage, sets, files, formulas, faults)
    faults += _misplaced_settings(opened.files)
    return opened


def _open_survey(
    nside: int, mask: MapSource | None, counts: MapSource | None, faults: list[str]
) -> tuple[MapFile | None, MapFile | None, str | None]:
    count_file = attempt(faults, lambda: MapFile({COUNTS: counts})) if counts else None
    own_coverage = count_file.column_named(product.COVERAGE) if count_file else None
    if counts and own_coverage and mask is None:
        # Without it, the edge pixels of a map made by `hybrid-mpi maps` would pass for whole ones.
        mask = counts.model_copy(update={"column": own_coverage, "unobserved": None, "absent": None})
        own_coverage = None  # it is the mask now, and is not held against itself
    mask_file = attempt(faults, lambda: MapFile({MASK: mask}, nside=nside)) if mask else None
    return mask_file, count_file, own_coverage


def _formulas(sets: TemplateSets) -> dict[str, Formula]:
    if sets.sources and all(source.use is False for source in sets.sources.values()):
        raise InputError("templates: all have use = false. Keep one for the analysis.")
    texts = {name: source.formula or "" for name, source in sets.sources.items() if source.path == FORMULA}
    settings = {name: f"templates.{name}.formula" for name in texts}
    return bind_formulas(texts, settings, list(sets.sources)) if texts else {}


def open_templates_of(name: str, keys: Mapping[str, Any]) -> list[MapFile]:
    """The files of one entry of [templates], opened but not read."""
    faults: list[str] = []
    sets = expand_sets({name: TemplateSource(**keys)}, [], faults)
    files = _open_templates(sets.sources, faults)
    if faults:
        raise InputError(*map(sets.in_users_keys, faults))
    return files


def _open_templates(templates: Mapping[str, MapSource], faults: list[str]) -> list[MapFile]:
    groups: dict[Any, dict[str, MapSource]] = {}
    for name, source in templates.items():
        if source.path != FORMULA:
            groups.setdefault(file_settings(source), {})[f"templates.{name}"] = source
    return [file for group in groups.values() if (file := attempt(faults, partial(MapFile, group)))]


def _misplaced_settings(files: list[MapFile]) -> list[str]:
    return [
        f"{key}.{name}: applies to {owner} only. Remove it."
        for file in files
        for key, source in file.sources.items()
        for name, owner in (("above", MASK), ("bits", MASK), ("veto_bits", MASK), ("absent", COUNTS))
        if key != owner and getattr(source, name) is not None
    ]
