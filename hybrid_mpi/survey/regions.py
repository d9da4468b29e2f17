"""Regions with responses of their own. They reach every method as further templates."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.settings import MAX_TEMPLATES, RegionSource
from hybrid_mpi.files.limits import require_memory
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.prepared import InputRecord, RegionalTerm, Survey
from hybrid_mpi.survey.templates import degenerate, standardise

KEY = "sky.regions"
MAX_REGIONS = 16
MAX_TERMS = 2 * MAX_TEMPLATES
MIN_PIXELS = 50
LEAST_SPREAD = 0.05  # in σ. The slope of a template that hardly varies in a region would be its offset


def load_regions(source: RegionSource, survey: Survey, record: InputRecord, precision: DTypeLike) -> Survey:
    from hybrid_mpi.files.maps.further import FurtherMap  # brings in the slow file readers

    further = FurtherMap(source, KEY, survey.footprint, survey.frame)
    labels = further.labels(MAX_REGIONS)
    record.warnings += further.warnings
    record.hashes[KEY] = further.file.digest()
    return with_regions(survey, labels, record, offsets=bool(source.offsets), precision=precision)


def with_regions(
    survey: Survey, labels: Integers, record: InputRecord, *, offsets: bool, precision: DTypeLike = float
) -> Survey:
    """Add TEMPLATE@LABEL for each region but the largest, and offset@LABEL on request, in `precision`."""
    footprint = survey.footprint
    kinds, regions, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if sizes.min() < MIN_PIXELS:
        raise InputError(
            f"{KEY}: region {kinds[sizes.argmin()]} has only "
            f"{footprint.locate(regions == sizes.argmin(), survey.frame)}, and a response of its own needs "
            f"{MIN_PIXELS}. Give it a neighbour's label, mask it, or raise sky.nside."
        )
    if (count := len(kinds) * len(survey.names)) > min(MAX_TERMS, footprint.size // 3):
        raise InputError(
            f"{KEY}: {len(kinds)} regions with {len(survey.names)} templates are {count} slopes, more "
            f"than the limit of {MAX_TERMS} or a third of the pixels. Join regions, or offer fewer templates."
        )
    require_memory(
        survey.templates[0].nbytes * 2 * count,
        f"{KEY}: {count} slopes at Nside {footprint.nside}",
        footprint.nside,
    )
    rows, terms = dict(zip(survey.names, survey.templates, strict=True)), {}
    for region in np.flatnonzero(np.arange(len(kinds)) != sizes.argmax()).tolist():
        for parent in (*survey.names, *([None] if offsets else [])):
            name = f"{parent or 'offset'}@{kinds[region]}"
            if name in rows:
                raise InputError(
                    f"templates: the name {name!r} is needed for a region's own term. Rename it."
                )
            if parent is None or _varies_on_both_sides(rows[parent], regions, region, footprint):
                terms[name] = RegionalTerm(parent, region)
                rows[name] = regional_term(
                    None if parent is None else rows[parent], regions, region, footprint
                ).astype(precision, copy=False)
    redundant = degenerate(rows, footprint)
    terms = {name: term for name, term in terms.items() if name not in redundant}
    shares = ", ".join(
        f"{kind} ({x:.0%})" for kind, x in zip(kinds, np.bincount(regions, footprint.weights), strict=True)
    )
    record.notes.append(
        f"{KEY}: {shares}; {len(terms)} terms of their own. Their density offsets are "
        + ("fitted." if offsets else f"not fitted; {KEY}.offsets = true would.")
    )
    return replace(
        survey,
        names=(*survey.names, *terms),
        templates=np.array([rows[name] for name in (*survey.names, *terms)], survey.templates.dtype),
        monopoles=np.append(survey.monopoles, np.zeros(len(terms))),
        power_law_indices=np.append(survey.power_law_indices, np.full(len(terms), np.nan)),
        regions=regions,
        region_labels=tuple(map(str, kinds)),
        regional_terms=terms,
    )


def regional_term(template: Floats | None, regions: Integers, region: int, footprint: Footprint) -> Floats:
    """How the slope of `template`, or without one the density, differs between `region` and the rest.

    A slope's term has no mean in any region, so that it cannot stand in for an offset.
    """
    contrast = footprint.centre(1.0 * (regions == region))
    if template is not None:
        contrast = contrast * centred_in_each(template, regions, footprint)
    return standardise(contrast, footprint)[0]


def centred_in_each(values: Floats, regions: Integers, footprint: Footprint) -> Floats:
    weights = footprint.weights
    return values - (np.bincount(regions, weights * values) / np.bincount(regions, weights))[regions]


def _varies_on_both_sides(template: Floats, regions: Integers, region: int, footprint: Footprint) -> bool:
    centred = centred_in_each(template, regions, footprint)
    inside: Booleans = regions == region
    return bool(min(centred[inside].std(), centred[~inside].std()) > LEAST_SPREAD)
