"""The observed bandpowers of every pair of maps, with one covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from hybrid_mpi.analysis.covariance import shrunk_covariance
from hybrid_mpi.analysis.joint.covariance import (
    doubt_of_cross,
    gaussian_guess,
    mean_count_shifts,
    white_noise,
)
from hybrid_mpi.analysis.joint.forecast import JointForecast, per_pair
from hybrid_mpi.analysis.observed.bandpowers import MeasuredBandpowers
from hybrid_mpi.analysis.observed.doubts import SHAPE_ERROR
from hybrid_mpi.analysis.observed.estimates import STAGES
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.config.shells import Sample
from hybrid_mpi.experiment.experiment import Tomography
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.shared_galaxies import shared_shot_noise
from hybrid_mpi.sky.spectra import PairSpectra, lost_to_means


@dataclass(frozen=True, eq=False)
class CleanedShell:
    sample: Sample
    fit: Fit
    bandpowers: MeasuredBandpowers

    @property
    def before(self) -> Observation:
        return self.fit.observed.divided_by(
            (self.sample.mean_count or self.fit.observed_mean) / self.fit.observed_mean
        )

    @property
    def after(self) -> Observation:
        return self.fit.cleaned.divided_by(self.fit.mean_count / self.fit.observed_mean)


@dataclass(frozen=True, eq=False)
class JointSpectra:
    """In the convention of `MeasuredBandpowers`. `values` and `errors` are by stage, and (pair, band)."""

    pairs: list[Pair]
    lower: Integers
    upper: Integers
    windows: list[Floats]  # (band, ℓ from 0) for each pair, less what the maps' means take
    noise_lost: Floats  # the shot noise that those means took, and that was subtracted all the same
    values: dict[str, Floats]
    errors: dict[str, Floats]
    covariance: Floats  # of the debiased values, flattened
    mocks: int

    def as_table(self) -> dict[str, Any]:
        pairs = {
            pair_label(pair): {stage: self.values[stage][at] for stage in STAGES}
            | {f"{stage}_error": self.errors[stage][at] for stage in STAGES}
            for at, pair in enumerate(self.pairs)
        }
        return {"mocks": self.mocks, "lower": self.lower, "upper": self.upper, "pairs": pairs}


def measure_jointly(
    mocks: Tomography,
    rows: Rows,
    shells: Mapping[str, CleanedShell],
    outside: Mapping[str, Observation],
    shared: Mapping[Pair, float],
) -> JointSpectra:
    """`mocks` wrote the `rows`. An auto-spectrum is the one that its shell reports."""
    pairs = [pair for pair in mocks.pairs.pairs if pair[0] in shells]
    autos = {pairs.index((name, name)): own.bandpowers for name, own in shells.items()}
    external = [name for name, own in shells.items() if own.sample.mean_count]
    method = mocks.config.clean.method
    forecast = JointForecast.read(rows, method, pairs, external)
    # From the mocks' n̄ to ours.
    unit = per_pair({name: own.fit.cleaned_mean / own.fit.mean_count for name, own in shells.items()}, pairs)
    change = unit * forecast.change
    values = {
        stage: observed_bandpowers(
            mocks.pairs,
            pairs,
            {name: getattr(own, stage) for name, own in shells.items()} | dict(outside),
            shared,
        )
        for stage in ("before", "after")
    }
    seen = per_pair({name: own.fit.observed_mean / own.fit.mean_count for name, own in shells.items()}, pairs)
    for pair, bias in mocks.biases[SCENARIO, method].items():  # those that the method states
        values["after"][pairs.index(pair)] -= seen[pairs.index(pair)] * mocks.pairs.bandpowers[pair](bias)
    values["debiased"] = values["after"] - change.mean(axis=0)
    for at, bands in autos.items():
        for stage in STAGES:
            values[stage][at] = getattr(bands, stage)

    mean_errors = {name: own.sample.mean_count_error / own.fit.mean_count for name, own in shells.items()}
    shifts = {stage: mean_count_shifts(values[stage], pairs, mean_errors) for stage in STAGES}
    # A shell's own term holds the error of its n̄, which here moves its other pairs too.
    beyond = {
        name: own.bandpowers.beyond_mocks - np.outer(*[shift[pairs.index((name, name))]] * 2)
        for (name, own), shift in zip(shells.items(), shifts["debiased"], strict=True)
    }
    doubts = []
    for at, (a, b) in enumerate(pairs):
        shape = SHAPE_ERROR * (values["before"][at] - values["after"][at])
        doubts.append(doubt_of_cross(beyond[a], beyond[b]) if b in shells else np.outer(shape, shape))
    debiasing = np.array([[a != b] for a, b in pairs]) * change.var(axis=0, ddof=1) / len(change)

    edges = mocks.pairs.bandpowers[pairs[0]].edges
    # Cleaning adds variance even where the shells' own differences have none.
    guess = gaussian_guess(mocks, pairs, shared, edges) + np.diag(forecast.change.var(axis=0, ddof=1).ravel())
    scale = np.broadcast_to(unit, values["after"].shape).ravel()
    moved = shifts["debiased"].reshape(len(shells), -1)
    covariance = shrunk_covariance(forecast.after, guess) * np.outer(scale, scale)
    covariance += block_diag(*doubts) + moved.T @ moved + np.diag(debiasing.ravel())

    variance = np.diag(covariance).reshape(debiasing.shape)
    before = np.var(unit * forecast.before, axis=0, ddof=1) + np.sum(shifts["before"] ** 2, axis=0)
    meter, noise = mocks.pairs, white_noise(mocks, shared)
    lost = [lost_to_means(meter.spectra[a], meter.spectra[b], meter.bandpowers[a, b]) for a, b in pairs]
    return JointSpectra(
        pairs=pairs,
        lower=edges[:-1],
        upper=edges[1:] - 1,
        windows=[meter.bandpowers[pair].windows - own for pair, own in zip(pairs, lost, strict=True)],
        noise_lost=unit * [noise[pair] * own.sum(axis=1) for pair, own in zip(pairs, lost, strict=True)],
        values=values,
        errors={
            "before": np.sqrt(before),
            "after": np.sqrt(variance - debiasing),
            "debiased": np.sqrt(variance),
        },
        covariance=covariance,
        mocks=len(change),
    )


def observed_bandpowers(
    meter: PairSpectra, pairs: Sequence[Pair], maps: Mapping[str, Observation], shared: Mapping[Pair, float]
) -> Floats:
    """(pair, band), less the shot noise of the galaxies that are in both maps."""
    pseudo = meter.pseudo({name: meter.spectra[name].contrast_alm(own.density) for name, own in maps.items()})
    for a, b in pairs:
        first, second = maps[a].noise, maps[b].noise
        if first is not None and second is not None and (sharing := 1.0 if a == b else shared.get((a, b))):
            footprints = meter.spectra[a].footprint, meter.spectra[b].footprint
            pseudo[a, b] = pseudo[a, b] - sharing * shared_shot_noise(footprints, (first, second))
    return np.array([meter.bandpowers[pair](pseudo[pair]) for pair in pairs])
