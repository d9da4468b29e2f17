"""Read templates, derive others from them, and judge whether their zeros and extremes are values or marks."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import ducc0
import numpy as np
from numpy.typing import DTypeLike

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import Frame, MapSource
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formulas.formula import Formula
from hybrid_mpi.files.maps.counts import (
    NOTABLE_SHARE,
    empty_patch_share,
)
from hybrid_mpi.files.maps.frames import RotatedMaps
from hybrid_mpi.files.maps.grid import Grid, Regridded, average
from hybrid_mpi.files.maps.layers import MASK, Layer, count_unobserved
from hybrid_mpi.files.maps.reader import Chunk, MapFile, MapStream
from hybrid_mpi.sky.coordinates import COORDINATES, angles
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import Smoothing

_MOST_LOST = 0.1


class JoinedMaps(MapFile):
    """Templates whose files each hold a part of the sky. Where several observe a pixel, the first is used."""

    def __init__(self, sources: Mapping[str, MapSource], paths: Sequence[Path]) -> None:
        super().__init__(sources)
        self._others = [
            MapFile({key: source.model_copy(update={"path": path}) for key, source in sources.items()})
            for path in paths
        ]
        for other in self._others:
            if (other.nside, other.frame) != (self.nside, self.frame):
                raise InputError(
                    f"{self.label}: {other.path}: cannot be joined to {self.path}, since their Nside or "
                    "frame differs. Bring them to the same."
                )
        self.name = " + ".join(path.name for path in (self.path, *paths))

    def digest(self) -> str:
        digests = [super().digest(), *(other.digest() for other in self._others)]
        return hashlib.sha256("".join(digests).encode()).hexdigest()

    def chunks(self) -> Iterator[Chunk]:
        seen = {key: np.zeros(12 * self.nside**2, bool) for key in self.keys}
        for file, chunks in [(self, super().chunks()), *((other, other.chunks()) for other in self._others)]:
            observed = repeated = 0
            for pixels, maps in chunks:
                for key, values in maps.items():
                    known, earlier = ~np.isnan(values), seen[key][pixels]
                    observed, repeated = observed + known.sum(), repeated + (known & earlier).sum()
                    seen[key][pixels[known]], values[earlier] = True, np.nan
                yield pixels, maps
            if repeated > observed / 2:
                raise InputError(
                    f"{self.label}: {file.path}: {repeated / observed:.0%} of it lies where {self.path.name} "
                    f"is observed too. If a value such as 0 marks the rest of the sky in each, set "
                    f"{self.keys[0]}.unobserved."
                )
            self.warnings += [f"{file.path.name} {text}" for text in file.warnings if file is not self]


def open_templates(sources: Mapping[str, MapSource]) -> MapFile:
    """Open the templates that are columns of one file, or of one set of joined files."""
    paths = getattr(next(iter(sources.values())), "join", None)
    return JoinedMaps(sources, paths) if paths else MapFile(sources)


def read_templates(
    file: MapFile, grid: Grid, frame: Frame | None, *, has_mask: bool, precision: DTypeLike = float
) -> dict[str, Layer]:
    stream: MapStream = file
    if frame and file.frame and file.frame != frame:
        stream = RotatedMaps(file, file.frame, frame, grid)
    layers, faults = {}, []
    for key, result in average(stream, grid, precision).items():
        observed = result.values[~np.isnan(result.values)]
        if len(observed) == 0:
            faults.append(
                f"{key}: {file.path}: has no observed pixel{' in the mask' if has_mask else ''}. "
                f"Check {key}.column, {key}.ordering and {key}.frame."
            )
        elif (marker := result.extremes.marker()) is not None:
            faults.append(
                f"{key}: {file.path}: holds {marker:.10g}, far from its other values, which looks "
                f"like a mark for missing data. Set {key}.unobserved = {marker!r}."
            )
        else:
            layer = Layer(key, file, result.values, "averaged over observed sub-pixels")
            layer.coverage = None if has_mask else result.coverage
            layer.suspect_zeros = (
                result.zeros / result.observed if _has_suspect_zeros(result, observed) else 0
            )
            if result.extremes.has_lone_minus_one():
                file.warnings.append(
                    f"column {file.columns[key]} holds −1 and nothing else below 0. If that marks "
                    f"unobserved pixels, set {key}.unobserved = -1."
                )
            count_unobserved(layer, grid, has_mask=has_mask)
            layers[key] = layer
    if faults:
        raise InputError(*faults)
    return layers


def judge_zeros(
    layer: Layer, grid: Grid, coverage: np.ndarray, keep: np.ndarray, *, has_mask: bool
) -> list[str]:
    if not layer.suspect_zeros:
        return []
    values = layer.values[keep]
    finding = f"{layer.key}: {layer.file.path}: is exactly 0 in"
    advice = f"If 0 means unobserved, set {layer.key}.unobserved = 0"
    if (
        not has_mask
        and empty_patch_share(grid.nside, grid.pixels[keep], 1.0 * (values != 0), coverage[keep])
        > NOTABLE_SHARE
    ):
        raise InputError(
            f"{finding} wide patches, and there is no mask. {advice}; or give the footprint as {MASK}."
        )
    if not has_mask and values.all():
        return []  # the zeros lie outside what the other maps observe
    return [f"{finding} {100 * layer.suspect_zeros:.3g}% of its pixels, unlike its other values. {advice}."]


def bind_formulas(
    texts: Mapping[str, str], settings: Mapping[str, str], names: list[str]
) -> dict[str, Formula]:
    """Each after those that it needs. `names` are all the templates; `settings` call them in faults."""
    taken = {name.casefold() for name in names}
    free = [name for pair in COORDINATES.values() for name in pair if name not in taken]
    table, faults = ColumnTable({name: np.zeros(1) for name in (*names, *free)}), list[str]()
    bound = {name: attempt(faults, partial(Formula, table, texts[name], settings[name])) for name in texts}
    formulas = {name: formula for name, formula in bound.items() if formula}
    faults += [f"{settings[name]}: a template holds no text." for name in formulas if formulas[name].texts]
    if faults:
        reworded = (x.replace("has no column", "there is no template") for x in faults)
        raise InputError(*(x.replace("Its columns", "The templates and coordinates") for x in reworded))
    try:
        order = TopologicalSorter({name: x.numbers for name, x in formulas.items()}).static_order()
        return {name: formulas[name] for name in order if name in formulas}
    except CycleError as error:
        circle = error.args[1]
        raise InputError(
            f"{settings[circle[0]]}: is derived from itself ({' from '.join(circle[::-1])}). Give it "
            "another name."
        ) from None


def derive(
    formulas: Mapping[str, Formula],
    maps: dict[str, np.ndarray],
    grid: Grid,
    frame: Frame | None,
    keep: np.ndarray,
    warnings: list[str],
    widths: Mapping[str, float] | None = None,
) -> np.ndarray:
    """Add the formulas' values to `maps`, and return `keep` less the pixels where one has no value.

    A map that is named in `widths` is smoothed, before any formula uses it.
    """
    widths = widths or {}
    for name in widths.keys() - formulas.keys():
        _smooth(maps[name], grid, keep, widths[name])
    for name, formula in formulas.items():
        maps[name] = formula(maps | _coordinates(name, set(formula.numbers) - maps.keys(), grid, frame))
        lost = keep & ~np.isfinite(maps[name])
        where = f"{lost.sum():,} of {keep.sum():,} pixels"
        finding = f"templates.{name}: {formula.text!r} has no finite value in {where}"
        if lost.sum() > _MOST_LOST * keep.sum():
            raise InputError(f"{finding}. Keep it defined, as log(max(x, 1)) is, or narrow the mask.")
        if lost.any():
            warnings.append(f"{finding}, which leave the footprint.")
        keep = keep & ~lost
        if name in widths:
            _smooth(maps[name], grid, keep, widths[name])
    return keep


def _coordinates(name: str, wanted: set[str], grid: Grid, frame: Frame | None) -> dict[str, np.ndarray]:
    """The `wanted` coordinates of the pixels' centres, in degrees, for the formula of the template `name`."""
    if not wanted:
        return {}
    if frame is None:
        raise InputError(f"templates.{name}: uses {min(wanted)}, but no map states its frame. Set sky.frame.")
    directions = ducc0.healpix.Healpix_Base(grid.nside, "NEST").pix2vec(grid.pixels.astype(np.int64))
    return {
        word: values
        for system, words in COORDINATES.items()
        if wanted & set(words)
        for word, values in zip(words, angles(directions, frame, system), strict=True)
    }


def _smooth(values: np.ndarray, grid: Grid, keep: np.ndarray, fwhm: float) -> None:
    ring = ducc0.healpix.Healpix_Base(grid.nside, "NEST").nest2ring(grid.pixels[keep])
    slots = np.flatnonzero(keep)[np.argsort(ring)]
    values[slots] = Smoothing(Footprint(grid.nside, np.sort(ring), grid.coverage[slots]), fwhm)(values[slots])


def _has_suspect_zeros(result: Regridded, values: np.ndarray) -> bool:
    """Exact zeros in a template whose other values are many and far from zero."""
    if result.zeros == 0:
        return False
    others = values[values != 0]
    if len(np.unique(others[:: max(1, len(others) // 5000)])) < 10:
        return False
    low, middle = np.quantile(others, [0.05, 0.5])
    common = result.zeros > max(NOTABLE_SHARE * result.observed, 3 * result.ones)
    return bool(common or (low > 0.5 * middle > 0))
