"""A contaminated galaxy catalogue on the built-in survey, with its mask, its templates and the truth."""

from collections.abc import Mapping
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits
from pydantic import Field, ValidationError
from scipy import stats

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.faults import describe
from hybrid_mpi.config.scenarios import Amplitude, Scenario
from hybrid_mpi.config.settings import Nside, SkySettings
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


class _Options(Frozen):
    nside: Nside
    seed: int = Field(ge=0)
    epsilon: dict[Name, Amplitude]
    beta: dict[Name, Amplitude]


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
        options = _Options.model_validate({"nside": nside, "seed": seed, "epsilon": epsilon, "beta": beta})
    except ValidationError as error:
        raise InputError(*describe(error, _Options, prefix="--")) from None
    settings = SkySettings(nside=nside)
    survey = load_survey(settings, {}, n_sigma=0)[0]
    scenario = Scenario(epsilon=options.epsilon, beta=options.beta)
    contamination = Injection("own", scenario, survey, seed, prefix="--").contamination(0)

    footprint, rng = survey.footprint, stream(seed, "simulated catalogue")
    field = LognormalField(Transforms(footprint), survey.spectrum)
    sky, mean_count = field.draw(rng), galaxies / footprint.size
    counts = rng.poisson(
        mean_count * np.maximum(sky + contamination.additive, 0) * contamination.multiplicative
    )
    templates = builtin_maps(nside, settings.survey_seed)[1]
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
