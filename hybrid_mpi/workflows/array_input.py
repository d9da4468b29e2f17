"""From a user's full-sky arrays to maps on a footprint, by the rules that files follow."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from hybrid_mpi.analysis.observed.maps import UNSEEN
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.settings import MAX_TEMPLATES, SkySettings
from hybrid_mpi.files.maps.plausibility import NOTABLE_SHARE, empty_patch_share, partial_pixel_density
from hybrid_mpi.files.maps.scrambling import ScrambleTest
from hybrid_mpi.files.markers import Extremes
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.preparation import RawSurvey


def raw_survey(
    counts: ArrayLike,
    mask: ArrayLike,
    templates: Mapping[str, ArrayLike],
    count_variance: ArrayLike | None,
    sky: SkySettings,
) -> RawSurvey:
    """A pixel that any map leaves unobserved (NaN, UNSEEN or masked) leaves the footprint."""
    if not isinstance(templates, Mapping) or not 0 < len(templates) <= MAX_TEMPLATES:
        raise InputError(f'templates: give 1 to {MAX_TEMPLATES} maps by name, as in {{"stars": stars}}.')
    warnings: list[str] = []

    def read(values: ArrayLike, key: str) -> Floats:
        array, test = _as_map(values, key, sky.nside), ScrambleTest(sky.nside, nested=False)
        test.add(np.arange(len(array)), array)
        if test.looks_scrambled():
            warnings.append(f"{key}: is smoother as NESTED, but is read as RING. Use healpy.reorder.")
        return array

    coverage = np.nan_to_num(read(mask, "mask"))
    if coverage.min() < 0 or coverage.max() > 1 + 1e-6:
        raise InputError("mask: must hold the observed share of each pixel, from 0 to 1.")
    pixels = np.flatnonzero((coverage > 0) & (coverage >= sky.min_coverage))
    if not len(pixels):
        raise InputError(f"mask: no pixel reaches sky.min_coverage = {sky.min_coverage:g}. 1 means observed.")

    tallies = {"counts": read(counts, "counts")[pixels]}
    if count_variance is not None:
        tallies["count_variance"] = read(count_variance, "count_variance")[pixels]
    for key, values in tallies.items():
        if (values < 0).any():
            raise InputError(f"{key}: holds {np.nanmin(values):g}. Give counts, not a density contrast.")
    own = {str(name): read(values, f"templates[{name!r}]")[pixels] for name, values in templates.items()}
    raw = RawSurvey(
        Footprint(sky.nside, pixels, np.minimum(coverage[pixels], 1)),
        own,
        counts=tallies["counts"],
        count_variance=tallies.get("count_variance"),
        frame=sky.frame,
        warnings=warnings,
    )
    unobserved = np.any([np.isnan(values) for values in (*tallies.values(), *own.values())], axis=0)
    if unobserved.all():
        raise InputError("No pixel of the mask is observed in every map. Check their orderings and frames.")
    if unobserved.any():
        raw.warnings.append(f"{unobserved.sum()} pixels of the mask are unobserved in some map, and dropped.")
    raw.drop(unobserved)
    if count_variance is None and np.any(tallies["counts"][~unobserved] % 1):
        raw.warnings.append(
            "The counts are not whole numbers, so their shot noise is not Poisson. Give count_variance."
        )
    raw.warnings += _doubts(raw)
    return raw


def _doubts(raw: RawSurvey) -> Iterator[str]:
    """Arrays have no header, so a wrong ordering or mask shows only in their values."""
    footprint, counts = raw.footprint, raw.counts
    assert counts is not None
    for name, values in raw.templates.items():
        extremes = Extremes()
        extremes.add(values)
        if (marker := extremes.marker()) is not None:
            raise InputError(
                f"templates[{name!r}]: holds {marker:.10g}, far from its other values, which looks like a "
                "mark for missing data. Put NaN there."
            )
    nested = footprint.nested_pixels()
    order = np.argsort(nested)
    share = empty_patch_share(footprint.nside, nested[order], counts[order], footprint.coverage[order])
    if share > NOTABLE_SHARE:
        yield (
            f"Wide patches without a galaxy cover {share:.1%} of the footprint. Does the mask belong to "
            "these counts, in the same ordering and frame?"
        )
    if (ratio := partial_pixel_density(counts, footprint.coverage)) is not None:
        yield (
            f"Partly covered pixels have {ratio:.2f} times the density of whole ones. Counts must be raw "
            "and cut by the same mask, and the mask not apodised."
        )


def _as_map(values: ArrayLike, key: str, nside: int) -> Floats:
    try:
        array: Floats = np.ma.masked_invalid(np.ma.asarray(values, float)).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{key}: is not an array of numbers.") from None
    if array.shape != (12 * nside**2,):
        raise InputError(
            f"{key}: has shape {array.shape}, but the counts are a full-sky map of {12 * nside**2} pixels. "
            "Bring all maps to one Nside, for instance with healpy.ud_grade."
        )
    return np.where(np.isclose(array, UNSEEN, rtol=1e-5), np.nan, array)
