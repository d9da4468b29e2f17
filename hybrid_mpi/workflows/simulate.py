"""A contaminated galaxy catalogue on the built-in survey, with its mask, its templates and the truth."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import healpy as hp
import numpy as np
from pydantic import Field, ValidationError

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.load import describe
from hybrid_mpi.config.scenarios import Amplitude, Scenario
from hybrid_mpi.config.settings import Nside, SkySettings
from hybrid_mpi.experiment.injection import Injection
from hybrid_mpi.files.catalogues.mapmaking import GaussianShell
from hybrid_mpi.files.folder import OutputFolder, write_json, writing
from hybrid_mpi.products import simulated_catalogues as catalogues
from hybrid_mpi.products import simulated_desi
from hybrid_mpi.products.fits_tables import CREATOR
from hybrid_mpi.products.map_files import held_whole, write_healpix
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps
from hybrid_mpi.survey.load import load_survey
from hybrid_mpi.survey.sliced_universe import COSMOLOGY, SlicedUniverse

CATALOGUE, MASK, TEMPLATES = "catalogue.fits", "mask.fits", "templates.fits"
TRUE_MAP, TRUTH = "truth.fits", "truth.json"
FILES = {
    "plain": (CATALOGUE, MASK, TEMPLATES, TRUE_MAP, TRUTH),
    "desi": (*simulated_desi.FILES, *catalogues.DESI_FILES, TRUE_MAP, TRUTH),
}
MAX_GALAXIES, MAX_NSIDE = {"plain": 20_000_000, "desi": 1_500_000}, 512
BIAS = (1.0, 1.0)  # b = 1 + z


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
    form: str = "plain",
    shells: Sequence[GaussianShell] = (),
    bias: Sequence[float] | None = None,
) -> int:
    """Write the files into the folder `path`, and give the number of galaxies."""
    if galaxies > MAX_GALAXIES[form] or nside > MAX_NSIDE:
        raise InputError(
            f"The limits are --galaxies {MAX_GALAXIES[form]} and --nside {MAX_NSIDE}. Ask for less."
        )
    if shells and form != "plain":
        raise InputError("--shell: is for --form plain. Leave out one of the two.")
    if bias and not shells:
        raise InputError("--bias: is that of the galaxies in shells. Give --shell too.")
    folder = OutputFolder(path, TRUTH, FILES[form], overwrite=overwrite)
    folder.check()
    try:
        options = _Options.model_validate({"nside": nside, "seed": seed, "epsilon": epsilon, "beta": beta})
    except ValidationError as error:
        raise InputError(*describe(error, _Options, prefix="--")) from None
    settings = SkySettings(nside=nside)
    survey = load_survey(settings, {})[0]
    scenario = Scenario(epsilon=options.epsilon, beta=options.beta)
    contamination = Injection("own", scenario, survey, seed, prefix="--").contamination(0)

    footprint, rng = survey.footprint, stream(seed, "simulated catalogue")
    mean_count = galaxies / footprint.size
    truth = {"seed": seed, "nside": nside, "mean_count": mean_count, "epsilon": epsilon, "beta": beta}
    if shells:
        universe = SlicedUniverse(footprint, [(x.centre, x.width) for x in shells], bias or BIAS)
        sky, edges = universe.draw(seed), universe.edges
        deltas = {f"DELTA{number}": own - 1 for number, own in enumerate(universe.in_shells(sky), 1)}
        biases = zip(shells, universe.in_shells(universe.biases), strict=True)
        truth["shells"] = [{"redshift": [x.centre, x.width], "bias": float(own)} for x, own in biases]
        truth["cosmology"] = COSMOLOGY.model_dump()
    else:
        sky, edges = LognormalField(Transforms(footprint), survey.spectrum).draw(rng), None
        deltas = {"DELTA": sky - 1}
    counts = rng.poisson(
        galaxies / sky.size * np.maximum(sky + contamination.additive, 0) * contamination.multiplicative
    )
    templates = builtin_maps(nside, settings.survey_seed)[1]
    maps = {TRUE_MAP: deltas}
    with folder.drafting(Console().warn), writing():
        if form == "desi":
            truth["columns"] = columns = {
                name: name.upper() for name in (*epsilon, *beta)
            } | catalogues.DESI_COLUMNS
            rows = catalogues.write_with_vetoes(folder.draft, footprint, counts, templates, columns, rng)
            selection = np.broadcast_to(
                (1 + contamination.additive) * contamination.multiplicative, sky.shape
            )
            simulated_desi.write_catalogues(
                folder.draft, footprint, counts, selection, templates["fwhmg"], rng
            )
            imaging = {column: templates[name] for name, column in columns.items()}
            simulated_desi.write_imaging(folder.draft, footprint, imaging)
        else:
            rows = catalogues.write_plain(folder.draft / CATALOGUE, footprint, counts, rng, edges)
            maps |= {MASK: {"COVERAGE": footprint.coverage}, TEMPLATES: templates}
        for name, values in maps.items():
            outside = 0.0 if name == MASK else hp.UNSEEN
            write_healpix(
                folder.draft / name,
                footprint,
                held_whole(values),
                survey.frame,
                catalogues.CARDS,
                outside=outside,
            )
        write_json(
            folder.draft / TRUTH, {"creator": CREATOR, "simulated": True, **truth, "files": FILES[form]}
        )
        folder.publish()
    return rows
