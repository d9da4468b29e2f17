"""`clean_map`: the work of `hybrid-mpi clean` on arrays, in this process."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybrid_mpi.cleaning.assessment import assess
from hybrid_mpi.cleaning.fit import UNSEEN
from hybrid_mpi.cleaning.spectra import MeasuredBandpowers, MeasuredCorrelation
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.process import thread_limit
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.methods.plugins import forget_edited_plugins
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.products.summary import shell_summary
from hybrid_mpi.workflows.clean import loaded
from hybrid_mpi.workflows.clean_steps import fit, simulate
from hybrid_mpi.workflows.job import Job, Workers

# Keys that would name a file, or contradict an argument.
_ARGUMENTS = {
    "sky": ("nside", "mask", "counts", "mock_maps"),
    "clean": ("method", "mean_count", "mean_count_error", "catalogue", "randoms", "shells"),
}


@dataclass(frozen=True, eq=False)
class CleanedMap:
    """Maps are full-sky and RING. Outside the footprint `mask` is 0, and the others are UNSEEN."""

    corrected: Floats  # counts/multiplicative − additive
    delta: Floats
    weights: Floats  # corrected/counts; UNSEEN in an empty pixel
    smooth_weights: Floats
    multiplicative: Floats
    additive: Floats
    mask: Floats
    bandpowers: MeasuredBandpowers
    summary: dict[str, Any]  # as summary.json; read its "warnings"
    correlation: MeasuredCorrelation


def clean_map(
    counts: ArrayLike,
    mask: ArrayLike,
    templates: Mapping[str, ArrayLike],
    *,
    seed: int,
    method: str | None = None,
    mocks: int = 200,
    count_variance: ArrayLike | None = None,
    mean_count: float | None = None,
    mean_count_error: float = 0.0,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
) -> CleanedMap:
    """Clean one map that is given as arrays, in this process and without writing a file.

    Parameters
    ----------
    counts, mask : array
        The galaxies in each pixel, and its observed fraction. All maps are full-sky RING arrays of one Nside
        and one frame. A pixel that is NaN, UNSEEN or masked leaves the footprint.
    templates : dict of array
        The templates, by name.
    seed : int
        The seed of the mocks.
    method : str, optional
        The method, which is "flexible" by default.
    mocks : int
        The number of mocks that give the errors.
    count_variance : array, optional
        Σw² in each pixel, if the galaxies are weighted.
    mean_count, mean_count_error : float, optional
        An external n̄ for a whole pixel, and its error.
    settings : dict, optional
        Further tables of a config, such as ``{"sky": {"rescale": "none"}}``.

    Returns
    -------
    CleanedMap
        It has the maps ``corrected``, ``delta``, ``weights``, ``smooth_weights``, ``multiplicative``,
        ``additive`` and ``mask``; the ``summary``; the ``correlation`` function; and ``bandpowers``, with
        ``ell``, ``lower``, ``upper``, ``windows``, ``before``, ``after``, ``debiased``, ``error(stage)``,
        ``covariance(stage)``, ``joint_covariance`` and ``doubts``.

    Raises
    ------
    InputError
        For bad input.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> seeing = rng.uniform(0.8, 1.2, 12 * 16**2)
    >>> counts = rng.poisson(100 / seeing)
    >>> cleaned = hybrid_mpi.clean_map(
    ...     counts, np.ones_like(seeing), {"seeing": seeing}, seed=1, method="multiplicative", mocks=20
    ... )
    >>> cleaned.summary["templates"]["seeing"]["active"]
    True
    """
    tables = _checked_settings(settings or {})
    if not isinstance(templates, Mapping) or not templates:
        raise InputError('templates: give maps by name, as in {"stars": stars}.')
    others = {"mask": mask, "count_variance": count_variance}
    nside = _common_nside(counts, others | {f"templates[{name!r}]": x for name, x in templates.items()})
    tallies = {"COUNTS": counts} if count_variance is None else _observed_together(counts, count_variance)
    sky = {"nside": nside, "counts": {"array": tallies, "absent": "unobserved"}, "mask": {"array": mask}}
    sample = {"mean_count": mean_count, "mean_count_error": mean_count_error} | (
        {"method": method} if method else {}
    )
    arguments: dict[str, Any] = {
        "seed": seed,
        "mocks": mocks,
        "sky": {**tables.get("sky", {}), **sky},
        "templates": {str(name): {"array": values} for name, values in templates.items()},
        "clean": {**tables.get("clean", {}), **sample},
    }
    forget_edited_plugins()
    # The maps are the one shell, so tables of other shells and their pairs have no part in this.
    arguments["clean"].pop("tracers", None)
    config = config_from_table(tables | arguments).model_copy(update={"shells": None})
    workers = Workers(Job(World(), Console(quiet=True), in_process=True))
    with thread_limit(), TemporaryDirectory() as scratch:
        surveys = loaded(config, workers)
        fits = fit(surveys, workers)
        (shell,) = assess(surveys, fits, simulate(surveys, fits, workers, Path(scratch))).shells.values()
    maps = shell.maps
    return CleanedMap(
        corrected=maps.full_sky(maps.counts),
        delta=maps.full_sky(maps.delta),
        weights=maps.full_sky(maps.weights),
        smooth_weights=maps.full_sky(maps.smooth_weights),
        multiplicative=maps.full_sky(maps.multiplicative),
        additive=maps.full_sky(maps.additive),
        mask=maps.footprint.expand(maps.footprint.coverage),
        bandpowers=shell.bandpowers,
        summary=shell_summary(shell),
        correlation=shell.correlation,
    )


def _observed_together(counts: ArrayLike, variance: ArrayLike) -> dict[str, Any]:
    """A pixel that either leaves unobserved is so in both."""
    try:
        both = np.array([np.ma.array(each, float).filled(np.nan) for each in (counts, variance)])
    except (TypeError, ValueError):
        raise InputError("counts and count_variance must be arrays of numbers.") from None
    both[:, ~(np.abs(both) < -UNSEEN / 2).all(axis=0)] = np.nan
    return {"COUNTS": both[0], "COUNTS_VAR": both[1]}


def _common_nside(counts: ArrayLike, others: Mapping[str, ArrayLike | None]) -> int:
    shape = np.shape(counts)
    nside = round((shape[0] / 12) ** 0.5) if shape else 0
    if shape != (12 * nside**2,):
        raise InputError(f"counts: has shape {shape}, but a full-sky HEALPix map has 12·Nside² values.")
    if faults := [
        f"{key}: has shape {np.shape(values)}, but the counts are a full-sky map of {shape[0]} pixels. "
        "Bring all maps to one Nside, for instance with healpy.ud_grade."
        for key, values in others.items()
        if values is not None and np.shape(values) != shape
    ]:
        raise InputError(*faults)
    return nside


def _checked_settings(tables: Mapping[str, Any]) -> dict[str, Any]:
    faults = [key for key, table in tables.items() if key == "templates" or not isinstance(table, Mapping)]
    faults = faults or [
        f"{t}.{key}" for t, keys in _ARGUMENTS.items() for key in keys if key in tables.get(t, {})
    ]
    if faults:
        raise InputError(
            *(f"settings: {key} cannot be set here; use clean_map's arguments." for key in faults)
        )
    return dict(tables)
