"""Put the mask, the templates and the counts on one footprint, at one Nside, in one frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import ducc0
import numpy as np

from hybrid_mpi.common.console import tracked
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.resources import MapMemory
from hybrid_mpi.config.settings import MAX_NSIDE, MAX_TEMPLATES
from hybrid_mpi.config.sources import FORMULA, Frame, MapSource, TemplateSource
from hybrid_mpi.files.formats.base import listing
from hybrid_mpi.files.formulas.formula import Formula
from hybrid_mpi.files.limits import require_memory
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.counts import judge_counts, read_counts
from hybrid_mpi.files.maps.frames import common_frame, frame_warnings
from hybrid_mpi.files.maps.grid import Grid
from hybrid_mpi.files.maps.layers import COUNTS, MASK, Layer, read_mask
from hybrid_mpi.files.maps.reader import MapFile, file_settings
from hybrid_mpi.files.maps.template_sets import TemplateSets, expand_sets
from hybrid_mpi.files.maps.templates import bind_formulas, derive, judge_zeros, open_templates, read_templates

MOST_DOUBLES = 2**27  # templates with more values, which would pass 1 GB, are read in single precision


class _OpenedMaps:
    """The files that a config names, opened but not read. What could not be opened is in `faults`."""

    def __init__(
        self, nside: int, mask: MapSource | None, templates: Mapping[str, MapSource], counts: MapSource | None
    ) -> None:
        self.faults = faults = list[str]()
        self.counts = attempt(faults, partial(MapFile, {COUNTS: counts})) if counts else None
        self.own_coverage = self.counts.column_named(product.COVERAGE) if self.counts else None
        if counts and self.own_coverage and mask is None:
            # Without it, the edge pixels of a map made by `hybrid-mpi maps` would pass for whole ones.
            mask = counts.model_copy(update={"column": self.own_coverage, "unobserved": None, "absent": None})
            self.own_coverage = None  # it is the mask now, and is not held against itself
        self.has_mask = mask is not None
        self.mask = attempt(faults, partial(MapFile, {MASK: mask}, nside=nside)) if mask else None
        survey = [file for file in (self.mask, self.counts) if file]
        self.sets = sets = expand_sets(templates, survey, faults)
        if len(sets.sources) > MAX_TEMPLATES:
            raise InputError(
                *faults,
                f"templates: {len(sets.sources)} are more than the limit of {MAX_TEMPLATES}. Leave some out "
                "with `exclude`.",
            )
        self.formulas = attempt(faults, partial(_formulas, sets)) or {}
        self.templates = _open_templates(sets.sources, faults)
        self.files = survey + self.templates
        faults += _misplaced_settings(self.files)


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
    return [file for group in groups.values() if (file := attempt(faults, partial(open_templates, group)))]


def _misplaced_settings(files: list[MapFile]) -> list[str]:
    return [
        f"{key}.{name}: applies to {owner} only. Remove it."
        for file in files
        for key, source in file.sources.items()
        for name, owner in (("above", MASK), ("bits", MASK), ("veto_bits", MASK), ("absent", COUNTS))
        if key != owner and getattr(source, name) is not None
    ]


@dataclass(frozen=True)
class SkyMaps:
    """Every array has one value for each of `pixels`."""

    nside: int
    frame: Frame | None
    pixels: np.ndarray  # RING, rising
    coverage: np.ndarray  # above 0; above 1 only by the noise of randoms
    templates: dict[str, np.ndarray]
    counts: np.ndarray | None  # their expectation is n̄ · coverage · density
    count_variance: np.ndarray | None  # Σw², where the file carries it
    notes: list[str]
    warnings: list[str]
    hashes: dict[str, str]  # by config key
    sources: dict[str, TemplateSource]  # of every template, with each set replaced by its members


def read_sky_maps(
    *,
    nside: int,
    mask: MapSource | None,
    templates: Mapping[str, MapSource],
    counts: MapSource | None,
    min_coverage: float,
    frame: Frame | None = None,
    work: MapMemory | None = None,
) -> SkyMaps:
    """Read all the maps, or raise one InputError with every fault found.

    Maps on which the later `work` cannot fit in memory are refused as soon as the mask is read.
    """
    if not 1 <= nside <= MAX_NSIDE or nside & (nside - 1):
        raise InputError(f"sky.nside: must be a power of 2 up to {MAX_NSIDE}, not {nside}.")
    if mask is None and counts is None and not templates:
        raise InputError("sky.mask: no mask, counts or templates are given, so there is no footprint.")
    try:
        opened = _OpenedMaps(nside, mask, templates, counts)
        try:
            return _assemble(nside, opened, min_coverage, frame, work)
        except InputError as error:
            raise InputError(*map(opened.sets.in_users_keys, error.args)) from None
    except MemoryError as error:
        raise InputError(f"sky.nside: the maps do not fit in memory at Nside {nside}. {error}") from error


def _assemble(
    nside: int, opened: _OpenedMaps, min_coverage: float, wanted: Frame | None, work: MapMemory | None
) -> SkyMaps:
    mask_file, count_file, template_files, files = opened.mask, opened.counts, opened.templates, opened.files
    sets, formulas, faults, has_mask = opened.sets, opened.formulas, opened.faults, opened.has_mask
    templates = sets.sources
    frame = attempt(faults, lambda: common_frame(wanted, count_file, mask_file, template_files))

    layers: dict[str, Layer] = {}
    masked = (
        attempt(faults, lambda: read_mask(mask_file, nside, frame, whole_pixels=bool(count_file)))
        if mask_file
        else None
    )
    if has_mask and not masked:
        # Values cannot be judged without the mask, but the other files can still be damaged.
        for file in files[bool(mask_file) :]:
            attempt(faults, partial(_read_through, file))
        raise InputError(*faults)
    if masked:
        grid, layers[MASK] = masked
    else:
        grid = Grid.full_sky(nside)
    needs = work if masked and work else MapMemory()  # without a mask the footprint may yet be far smaller
    require_memory(
        needs.of(nside, len(grid.pixels), len(templates)),
        f"sky.nside: the maps at Nside {nside}",
        nside,
        needs.advice,
    )
    if count_file:
        layers |= (
            attempt(faults, lambda: read_counts(count_file, grid, opened.own_coverage, has_mask=has_mask))
            or {}
        )
    precision = np.float32 if len(grid.pixels) * len(templates) > MOST_DOUBLES else np.float64
    for file in tracked(template_files, "Reading the templates' files"):
        read = partial(read_templates, file, grid, frame, has_mask=has_mask, precision=precision)
        layers |= attempt(faults, read) or {}

    coverage = _joint_coverage(grid, layers)
    observed = coverage > 0
    keep = observed & (coverage >= min_coverage)
    warnings = [f"{file.label}: {file.path.name}: {text}" for file in files for text in file.warnings]
    warnings += frame_warnings(files, frame)
    if not observed.any():
        faults.append(
            f"{listing(list(layers))}: no pixel is observed in all of these. Check orderings and frames."
        )
    elif not keep.any():
        faults.append(
            f"sky.min_coverage: no pixel reaches {min_coverage:g} at Nside {nside}; the best has "
            f"{coverage.max():.3g}."
        )
    elif has_mask or not faults:
        for key, layer in layers.items():
            judge = judge_counts if key == COUNTS else judge_zeros
            warnings += attempt(faults, partial(judge, layer, grid, coverage, keep, has_mask=has_mask)) or []
    if faults:
        raise InputError(*faults)
    thin = np.count_nonzero(observed & ~keep)
    maps = {name: layers[f"templates.{name}"].values for name in templates if name not in formulas}
    widths = {name: source.smooth for name, source in templates.items() if source.smooth}
    keep = derive(formulas, maps, grid, frame, keep, warnings, widths)

    ring = ducc0.healpix.Healpix_Base(nside, "NEST").nest2ring(grid.pixels[keep])
    order = np.argsort(ring)
    slots = np.flatnonzero(keep)[order]
    keys = [MASK, COUNTS, *(f"templates.{name}" for name in templates)]
    notes = [layers[key].describe(nside, frame, keep) for key in keys if key in layers]
    notes += sets.notes
    notes += [f"templates.{name}: smoothed to a FWHM of {width:g}°" for name, width in widths.items()]
    notes += [
        f"templates.{name}: {formula.text}, range {maps[name][slots].min():.4g} to "
        f"{maps[name][slots].max():.4g}"
        for name, formula in formulas.items()
    ]
    notes.append(
        f"all maps: {len(slots):,} pixels in common, mean coverage "
        f"{coverage[slots].mean():.3f}, {thin:,} pixels dropped below "
        f"sky.min_coverage = {min_coverage:g}"
        + ("" if has_mask else "; no mask, so it is where all maps are observed")
    )
    digests = {file: file.digest() for file in files}
    variance = layers[COUNTS].variance if count_file else None
    counts = layers[COUNTS].values[slots] if count_file else None
    layers.clear()
    del masked
    return SkyMaps(
        nside=nside,
        frame=frame,
        pixels=ring[order],
        coverage=coverage[slots],
        # Popped, so that each template is held only once.
        templates={
            name: maps.pop(name)[slots].astype(precision, copy=False)
            for name, source in templates.items()
            if source.use is not False
        },
        counts=counts,
        count_variance=None if variance is None else variance[slots],
        notes=notes,
        warnings=[*sets.warnings, *map(sets.in_users_keys, warnings)],
        hashes={key: digests[file] for file in files for key in file.sources},
        sources=templates,
    )


def _read_through(file: MapFile) -> None:
    for _ in file.chunks():
        pass


def _joint_coverage(grid: Grid, layers: Mapping[str, Layer]) -> np.ndarray:
    """Zero where any map is unobserved. Otherwise the area that the counts stand for, or the mask's."""
    coverage = grid.coverage.copy()
    bounding = [layers[COUNTS]] if COUNTS in layers else [] if MASK in layers else list(layers.values())
    for layer in bounding:
        if layer.coverage is not None:
            coverage = layer.coverage.copy() if layer.sets_area else np.minimum(coverage, layer.coverage)
    for layer in layers.values():
        coverage[np.isnan(layer.values)] = 0
    return coverage
