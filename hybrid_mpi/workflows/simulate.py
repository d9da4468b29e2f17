"""A contaminated galaxy catalogue on the built-in survey, with its mask, its templates and the truth."""

from collections.abc import Mapping
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits
from scipy import stats

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.injection import Injection
from hybrid_mpi.files.folder import OutputFolder, write_json, writing
from hybrid_mpi.products.map_files import CREATOR, write_healpix
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps
from hybrid_mpi.survey.load import load_survey

FILES = CATALOGUE, MASK, TEMPLATES, TRUE_MAP, TRUTH = (
    "catalogue.fits", "mask.fits", "templates.fits", "truth.fits", "truth.json",
)  # fmt: skip
MAX_GALAXIES, MAX_NSIDE = 20_000_000, 512
REDSHIFT, REDSHIFT_WIDTH = 0.09, 0.03  # the shell whose spectrum the built-in survey has
FINEST_NSIDE = 2**29
_CARDS = [("COMMENT", "Simulated by hybrid-mpi simulate. Not an observation.")]


def simulate(
    path: Path,
    *,
    nside: int,
    galaxies: int,
    epsilon: Mapping[str, float],
    beta: Mapping[str, float],
    seed: int,
    overwrite: bool,
) -> int:
    """Write the files into the folder `path`, and give the number of rows."""
    if galaxies > MAX_GALAXIES or nside > MAX_NSIDE:
        raise InputError(f"The limits are --galaxies {MAX_GALAXIES} and --nside {MAX_NSIDE}. Ask for less.")
    folder = OutputFolder(path, TRUTH, FILES, overwrite=overwrite)
    folder.check()
    try:
        scenarios = {"own": {"epsilon": epsilon, "beta": beta}}
        config = config_from_table({"seed": seed, "sky": {"nside": nside}, "scenarios": scenarios})
        survey = load_survey(config)
        injection = Injection("own", config.scenarios["own"], survey, seed)
    except InputError as error:
        raise InputError(*map(_in_options, error.args)) from None

    footprint, rng = survey.footprint, stream(seed, "simulated catalogue")
    field = LognormalField(Transforms(footprint), survey.spectrum)
    sky, mean_count = field.draw(rng), galaxies / footprint.size
    product, additive = injection.maps(injection.truth(0))
    counts = rng.poisson(mean_count * np.maximum(sky + additive, 0) * product)
    templates = builtin_maps(nside, config.sky.survey_seed)[1]
    truth = {"seed": seed, "nside": nside, "mean_count": mean_count, "epsilon": epsilon, "beta": beta}
    with folder.drafting(Console().warn), writing():
        _catalogue(footprint, counts, rng).writeto(folder.draft / CATALOGUE)
        maps = {
            MASK: {"COVERAGE": footprint.expand(footprint.coverage)},
            TEMPLATES: {name: footprint.expand(values, hp.UNSEEN) for name, values in templates.items()},
            TRUE_MAP: {"DELTA": footprint.expand(sky - 1, hp.UNSEEN)},
        }
        for name, columns in maps.items():
            write_healpix(folder.draft / name, columns, survey.frame, _CARDS)
        write_json(folder.draft / TRUTH, {"creator": CREATOR, "simulated": True, **truth, "files": FILES})
        folder.publish()
    return int(counts.sum())


def _in_options(fault: str) -> str:
    fault = fault.replace(", or mask outliers with sky.outlier_sigma", "")
    return fault.replace("scenarios.own.", "--").replace("sky.nside", "--nside").replace("seed:", "--seed:")


def _catalogue(footprint: Footprint, counts: np.ndarray, rng: np.random.Generator) -> fits.BinTableHDU:
    """Galaxies lie anywhere in their pixel, at redshifts that do not depend on it."""
    parents = rng.permutation(np.repeat(footprint.nested_pixels(), counts))
    children = (FINEST_NSIDE // footprint.nside) ** 2
    spots = parents * children + rng.integers(children, size=len(parents))
    ra, dec = hp.pix2ang(FINEST_NSIDE, spots, nest=True, lonlat=True)
    redshift: Floats = REDSHIFT + REDSHIFT_WIDTH * stats.norm.ppf(rng.uniform(0.002, 0.998, len(spots)))
    columns = [
        fits.Column("RA", "D", unit="deg", array=ra),
        fits.Column("DEC", "D", unit="deg", array=dec),
        fits.Column("Z", "E", array=redshift),
    ]
    return fits.BinTableHDU.from_columns(
        columns, fits.Header([("CREATOR", CREATOR), *_CARDS]), name="GALAXIES"
    )
