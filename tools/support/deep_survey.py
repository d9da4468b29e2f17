"""A simulated survey of the size of DES, in the files that such surveys publish: one for each template."""

from pathlib import Path
from typing import Any

import ducc0
import healsparse
import numpy as np
from astropy.table import Table

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_spectrum

FORMS = ("healsparse", "partial")
SQUARE_DEGREES, CENTRE = 5000, (np.radians(130), np.radians(30))  # colatitude and longitude
GALAXIES = 7e7


def write_deep_survey(
    folder: Path, nside: int, form: str, templates: int = 50
) -> tuple[dict[str, Any], Integers, Floats]:
    """Write the files, and return the config's tables, the RING pixels and the true response in them.

    Each template has a smooth part, tiles of 16 × 16 pixels, and a part that differs from pixel to pixel.
    The first two multiply the counts, one of them with a bend, and the third adds to them.
    """
    rng, grid = np.random.default_rng(1), ducc0.healpix.Healpix_Base(nside, "NEST")
    spans = grid.query_disc(np.array(CENTRE), np.arccos(1 - SQUARE_DEGREES * np.pi / (2 * 180**2)))
    nested = np.concatenate([np.arange(*span) for span in spans])
    ring = grid.nest2ring(nested)

    def coarse(own: int) -> tuple[Transforms, Integers]:
        parents = ducc0.healpix.Healpix_Base(own, "NEST").nest2ring(nested // (nside // own) ** 2)
        return Transforms(Footprint.full_sky(own)), parents

    def write(name: str, values: Floats) -> str:
        path = folder / f"{name}.fits"
        if form == "healsparse":
            sparse = healsparse.HealSparseMap.make_empty(32, nside, np.float32)
            sparse[nested] = values.astype(np.float32)
            sparse.write(str(path), nocompress=True)
        else:
            header = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": nside, "INDXSCHM": "EXPLICIT"}
            Table({"PIXEL": nested, "SIGNAL": values.astype(np.float32)}, meta=header).write(path)
        return str(path)

    transforms, parents = coarse(min(nside, 256))
    amplitudes = transforms.amplitudes((10.0 + np.arange(transforms.lmax + 1)) ** -3)
    files, acting = {}, list[Floats]()
    for number in range(templates):
        smooth = transforms.gaussian_field(amplitudes, rng)
        values = (smooth / smooth.std())[parents] + 0.4 * rng.standard_normal(len(nested), np.float32)
        values += 0.5 * rng.standard_normal(grid.npix() // 256)[nested // 256]
        files[f"property{number}"] = write(f"property{number}", np.exp(0.15 * values))
        acting += [values][: 3 - len(acting)]
    factor = np.exp(-0.04 * acting[0] + 0.05 * np.tanh(acting[1]))
    added = 0.1 * np.exp(0.15 * acting[2])
    transforms, parents = coarse(min(nside, 1024))
    sky = LognormalField(transforms, builtin_spectrum(transforms.lmax) / 25).draw(rng)[parents]
    counts = rng.poisson(GALAXIES / len(nested) * (sky + added) * factor)
    maps = {"counts": write("counts", counts), "mask": write("mask", np.ones(len(nested)))}
    return {"sky": {"nside": nside, **maps}, "templates": files}, ring, (1 + added) * factor
