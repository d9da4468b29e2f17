"""Read templates, and judge whether their zeros and extremes are values or marks."""

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Frame
from hybrid_mpi.files.maps.frames import RotatedMaps
from hybrid_mpi.files.maps.grid import Grid
from hybrid_mpi.files.maps.layers import MASK, Layer, count_unobserved
from hybrid_mpi.files.maps.plausibility import (
    NOTABLE_SHARE,
    empty_patch_share,
    has_suspect_zeros,
)
from hybrid_mpi.files.maps.reader import MapFile, MapStream
from hybrid_mpi.files.maps.regrid import average


def read_templates(file: MapFile, grid: Grid, frame: Frame | None, *, has_mask: bool) -> dict[str, Layer]:
    stream: MapStream = file
    if frame and file.frame and file.frame != frame:
        stream = RotatedMaps(file, file.frame, frame, grid)
    layers, faults = {}, []
    for key, result in average(stream, grid).items():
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
            layer.suspect_zeros = result.zeros if has_suspect_zeros(result, observed) else 0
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
    return [f"{finding} {layer.suspect_zeros:,} of its pixels, unlike its other values. {advice}."]
