"""What the pairs of `clean` need besides the shells' own input. It is read before any map is cleaned."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.for_cleaning import shells_to_clean
from hybrid_mpi.config.settings import Config
from hybrid_mpi.config.shells import MAX_JOINT_SHELLS
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.products.joint_sacc import Tracer, sacc_name
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.smooth_coherence import ObservedField
from hybrid_mpi.sky.spectra import LEAST_OVERLAP, Bandpowers, PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.outside import load_outside
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.shell_spectra import load_redshifts, load_sharing

MAX_BANDPOWERS = 10_000  # their covariance takes 0.8 GB


@dataclass
class JointInputs:
    config: Config  # the user's
    band_width: int
    account: InputRecord = field(default_factory=InputRecord)
    tracers: dict[str, Tracer] = field(default_factory=dict)  # the shells, and then the outside maps
    outside: dict[str, ObservedField] = field(default_factory=dict)
    shared: dict[Pair, float] = field(default_factory=dict)


def band_width(pipeline: Pipeline) -> int:
    return int(np.diff(pipeline.bandpowers.edges)[0])


def obstacles(config: Config, pipelines: Mapping[str, Pipeline]) -> list[str]:
    """What keeps these shells from being measured together."""
    tracers, count = config.clean.tracers or {}, len(pipelines)
    bands = min(len(own.bandpowers.edges) - 1 for own in pipelines.values())
    size = bands * count * (count + 1 + 2 * len(tracers)) // 2
    frames = {own.survey.frame for own in pipelines.values()} - {None}
    names = [*pipelines, *tracers]
    found = {
        f"{count} shells are more than the limit of {MAX_JOINT_SHELLS}; split them": count > MAX_JOINT_SHELLS,
        f"the pairs have {size:,} bandpowers, and the limit is {MAX_BANDPOWERS:,}; raise spectra.band_width "
        "or lower spectra.lmax": size > MAX_BANDPOWERS,
        "their maps are in different frames; make them in one": len(frames) > 1,
        "a name holds *, which joins the names of a pair; rename it": any("*" in name for name in names),
        "two of the shells and tracers have the same name; rename one": len({*map(sacc_name, names)})
        < len(names),
        "sky.mock_maps gives all one sky; give each [shells.NAME] table its own": config.sky.mock_maps
        and count > 1,
        "mock_maps hold no sky for clean.tracers; remove one of the two": tracers
        and any(own.own_skies for own in pipelines.values()),
    }
    return [f"The shells cannot be measured together: {text}." for text, holds in found.items() if holds]


def load_joint_inputs(config: Config, pipelines: Mapping[str, Pipeline]) -> JointInputs:
    """Raises one InputError with every fault."""
    inputs, shells = JointInputs(config, max(map(band_width, pipelines.values()))), shells_to_clean(config)
    account, faults = inputs.account, list[str]()
    for name, shell in shells.items():
        given = shell.redshift and partial(load_redshifts, shell.redshift, f"shells.{name}.redshift", account)
        inputs.tracers[name] = Tracer(redshifts=attempt(faults, given) if given else None)
    if lacking := [name for name, shell in shells.items() if shell.redshift is None]:
        account.notes.append(
            f"In spectra.sacc, {', '.join(lacking)} will have no n(z), which Firecrown needs. Give each a "
            "redshift in its [shells.NAME] table."
        )
    inputs.shared = load_sharing(shells, account)
    for name in config.clean.tracers or ():
        attempt(faults, partial(_add_tracer, inputs, name, pipelines))
    if faults:
        raise InputError(*faults)
    return inputs


def _add_tracer(inputs: JointInputs, name: str, pipelines: Mapping[str, Pipeline]) -> None:
    config, key = inputs.config, f"clean.tracers.{name}"
    settings, surveys = (config.clean.tracers or {})[name], [own.survey for own in pipelines.values()]
    frame = next((survey.frame for survey in surveys if survey.frame), None)
    found, windowed = load_outside(settings, key, config.sky, frame, inputs.account)
    own = found.footprint
    if all(
        len(np.intersect1d(own.pixels, x.footprint.pixels)) < LEAST_OVERLAP * min(own.size, x.footprint.size)
        for x in surveys
    ):
        raise InputError(
            f"{key}: its footprint barely overlaps any shell's. Check its mask, ordering and frame."
        )
    try:
        Bandpowers.regular(PseudoSpectra(Transforms(own)).coupling(), config.lmax, inputs.band_width)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    inputs.outside[name] = found
    inputs.tracers[name] = Tracer(settings.quantity, has_pixel_window=windowed)
