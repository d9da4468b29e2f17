"""The one estimator of observed spectra: every pair's bandpowers and each map's w(θ), with their covariance.

`before` is measured on the observed maps and `after` on the cleaned ones. `debiased` is `after` less the mean
change that cleaning left in the forecast's mocks. docs/reference/errors.md derives the covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from hybrid_mpi.analysis.covariance import (
    gaussian_blocks,
    in_one_matrix,
    mask_overlaps,
    mode_counts,
    shrunk_covariance,
)
from hybrid_mpi.analysis.inference.inputs import LikelihoodInputs
from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.fit_uncertainty import SHAPE_ERROR, FitUncertainty, Statistic, cross_uncertainty
from hybrid_mpi.cleaning.forecast import Forecast, ShellMocks
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.shell_names import PAIR_BANDPOWER, PAIR_REFERENCE, pair_label
from hybrid_mpi.config.for_cleaning import SCENARIO, UNCORRECTED
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.sky.correlation_function import CorrelationFunction
from hybrid_mpi.sky.correlations import Pair, as_matrix, every_pair
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.over_cleaning import OverCleaning
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.shared_galaxies import shared_shot_noise
from hybrid_mpi.sky.spectra import band_means

STAGES = ("before", "after", "debiased")


@dataclass(frozen=True, eq=False)
class Estimates:
    """A statistic of one pair of maps at each stage of cleaning.

    Cleaning takes more from a sky with more power. Where the statistic would be C without systematics,
    `debiased` is on average `pivot + transfer * (C − pivot)`.
    """

    before: Floats
    after: Floats
    debiased: Floats  # `after`, with the power that the method takes from mocks added back
    joint_covariance: Floats  # of the three, one after the other
    doubts: dict[str, Floats]  # by cause, the errors that the mocks' scatter does not hold
    transfer: Floats
    transfer_error: Floats
    pivot: Floats  # the mocks' own mean
    between_methods: Floats  # the part of the covariance of `debiased` that is the methods' difference

    def of_this_method(self) -> Self:
        """Leave out the spread between methods, so that a poor method excuses no failed null test."""
        spread = np.kron(np.outer([0, 1, 1], [0, 1, 1]), self.between_methods)
        return replace(
            self, joint_covariance=self.joint_covariance - spread, between_methods=0 * self.between_methods
        )

    def covariance(self, stage: str) -> Floats:
        """Return the covariance of one stage: "before", "after" or "debiased"."""
        start = STAGES.index(stage) * len(self.after)
        block = slice(start, start + len(self.after))
        return self.joint_covariance[block, block]

    def error(self, stage: str) -> Floats:
        return np.sqrt(np.diag(self.covariance(stage)))


@dataclass(frozen=True, eq=False)
class MeasuredBandpowers(Estimates):
    """Decoupled C_ℓ of δ, less shot noise, with the pixel window left in. `windows @ C_ℓ` predicts them."""

    lower: Integers  # a band's first multipole
    upper: Integers  # and its last
    windows: Floats  # (band, ℓ from 0), less what the integral constraint takes

    @property
    def ell(self) -> Floats:
        return (self.lower + self.upper) / 2


@dataclass(frozen=True, eq=False)
class MeasuredCorrelation(Estimates):
    """w(θ) of the pixels' δ. With the pixel window in C_ℓ, it is `windows @ C_ℓ − integral_constraint`."""

    lower: Floats  # a bin's edges, in degrees
    upper: Floats
    windows: Floats  # (bin, ℓ from 0)
    integral_constraint: Floats  # for the mocks' spectrum; it is not added back

    @property
    def theta(self) -> Floats:
        return np.sqrt(self.lower * self.upper)


@dataclass(frozen=True, eq=False)
class MeasuredSpectra:
    """The bandpowers of the pairs that share a forecast."""

    pairs: dict[Pair, MeasuredBandpowers]
    covariance: Floats  # of all the debiased values, pair after pair
    mocks: int
    mock_covariance: Floats | None = None  # the part of `covariance` that is the mocks' scatter


@dataclass(frozen=True, eq=False)
class FitWithMocks:
    """One method's fit of one shell, and what the forecast and other fits say of its errors."""

    fit: MapFit
    mocks: ShellMocks
    uncertainty: FitUncertainty


class SpectrumEstimator:
    """Measures the shells in `fits`, which one method has cleaned, and crosses them with `outside` maps.

    The difference from each estimator in `compared`, which are those of other methods, joins the covariance.
    It uses the mocks that are sound in all those shells. Arrays are (mock, pair, bin) or (pair, bin).
    """

    def __init__(
        self,
        forecast: Forecast,
        fits: Mapping[str, FitWithMocks],
        outside: Mapping[str, Observation] | None = None,
        compared: Sequence["SpectrumEstimator"] = (),
    ) -> None:
        self._compared = compared
        self._forecast, self._experiment, self._checked = forecast, forecast.experiment, fits
        self._fits, self._outside = {name: own.fit for name, own in fits.items()}, dict(outside or {})
        self._method = next(iter(self._fits.values())).method
        self._meter, maps = self._experiment.pairs, fits.keys() | self._outside.keys()
        self.pairs = [(a, b) for a, b in self._meter.pairs if a in fits and b in maps]
        sound = reduce(np.intersect1d, (own.mocks.mocks for own in fits.values()))
        self._kept = np.isin(forecast.rows.mocks(SCENARIO), sound)
        if self._kept.mean() <= 0.5:
            raise RunError(
                f"The method {self._method!r} diverges in some shell on {np.count_nonzero(~self._kept)} of "
                f"{len(self._kept)} mocks. Choose another clean.method, or clean fewer shells together."
            )

    def bandpowers(self) -> MeasuredSpectra:
        """Every pair's bandpowers. Their windows and their shot noise allow for the integral constraint."""
        meter, pairs = self._meter, self.pairs
        lost = np.array([meter.lost_to_means(pair) for pair in pairs])
        # The maps' means take some shot noise too, which was subtracted all the same.
        given_back = {stage: self._observed_noise(stage)[:, None] * lost.sum(axis=2) for stage in STAGES[:2]}
        statistics = {pair: meter.bandpowers[pair] for pair in pairs}
        edges = meter.bandpowers[pairs[0]].edges
        found, covariance, of_mocks = self._estimate(statistics, self._gaussian_covariance(edges), given_back)
        bands = {
            pair: MeasuredBandpowers(
                **vars(own), lower=edges[:-1], upper=edges[1:] - 1, windows=statistics[pair].windows - less
            )
            for pair, own, less in zip(pairs, found, lost, strict=True)
        }
        return MeasuredSpectra(bands, covariance, int(self._kept.sum()), of_mocks)

    def likelihood_inputs(self, spectra: MeasuredSpectra, surveys: Surveys) -> LikelihoodInputs:
        """What `fit` needs of these `spectra`, and of the mocks behind them."""
        tracers, names, bands = surveys.tracers(), list(self._meter.spectra), list(spectra.pairs.values())
        units = np.array([self._fits[name].mock_unit if name in self._fits else 1.0 for name in names])
        signal, noise = (as_matrix(names, own) * np.outer(units, units) for own in self._mock_power)
        windowed = [name not in surveys.outside or surveys.outside[name].has_pixel_window for name in names]
        # The fit puts its own model in the place of the mocks' spectrum, whose error then does not matter.
        of_spectrum = np.array([own.doubts.get("spectrum", 0 * own.after) for own in bands])
        assert spectra.mock_covariance is not None
        return LikelihoodInputs(
            tracers={name: tracers[name] for name in names},
            cosmology=(surveys.config.cosmology or Cosmology()).model_dump(),
            pairs=np.array([[names.index(a), names.index(b)] for a, b in self.pairs]),
            edges=np.append(bands[0].lower, bands[0].upper[-1] + 1),
            values=np.array([own.debiased for own in bands]),
            transfer=np.array([own.transfer for own in bands]),
            pivot=np.array([own.pivot for own in bands]),
            windows=np.array([own.windows for own in bands]),
            mock_covariance=spectra.mock_covariance,
            further_covariance=spectra.covariance
            - spectra.mock_covariance
            - np.diag(of_spectrum.ravel() ** 2),
            overlaps=self._overlaps,
            pixel_windows=pixel_window(surveys.config.sky.nside)[:, None] ** np.array(windowed),
            mock_spectra=signal,
            shot_noise=noise[0],
        )

    def correlation(self, name: str) -> MeasuredCorrelation:
        """One shell's w(θ). Its integral constraint is stated, and not added back."""
        pipeline, fit = self._experiment.shells[name], self._fits[name]
        estimator, footprint = CorrelationFunction(pipeline.spectra), pipeline.survey.footprint
        windows, edges = estimator.windows(), np.degrees(estimator.edges)
        power = pipeline.field.achieved + self._mock_noise[name, name]
        guess = windows * (power**2 / (footprint.f_sky * (np.arange(len(power)) + 0.5))) @ windows.T
        (found,), *_ = self._estimate({(name, name): estimator}, guess, {})
        noise = fit.cleaned.divided_by(fit.cleaned_mean / fit.observed_mean).noise
        constraint = estimator.integral_constraint(pipeline.field.achieved, noise) * fit.mock_unit**2
        return MeasuredCorrelation(
            **vars(found), lower=edges[:-1], upper=edges[1:], windows=windows, integral_constraint=constraint
        )

    def _estimate(
        self, statistics: Mapping[Pair, Statistic], guess: Floats, offsets: Mapping[str, Floats]
    ) -> tuple[list[Estimates], Floats, Floats]:
        """Each pair's estimates, the covariance of all debiased values, and the mocks' part of that.

        `guess` is the covariance of a Gaussian field.
        """
        pairs = list(statistics)
        mocks_before, mocks_after, reference, change = self._in_mocks(statistics)
        unit = _per_pair({name: fit.mock_unit for name, fit in self._fits.items()}, pairs)
        values = self._values(statistics, offsets, change)
        before, after, debiased = values.swapaxes(0, 1)
        others = [x._values(statistics, offsets, x._in_mocks(statistics)[-1])[:, -1] for x in self._compared]
        # These are (method, pair, bin), and their outer product is the mean over the methods.
        differences = (np.reshape(others, (-1, *after.shape)) - debiased) / np.sqrt(max(len(others), 1))
        pivots = unit * reference.mean(axis=0) + offsets.get("after", 0.0)

        # Cleaning adds variance even where the shells' own differences have none.
        scatter, scale = change.var(axis=0, ddof=1), np.broadcast_to(unit, after.shape).ravel()
        of_mocks = shrunk_covariance(mocks_after, guess + np.diag(scatter.ravel())) * np.outer(scale, scale)
        covariance = of_mocks.copy()
        doubts = self._doubts(statistics, change, mocks_after.std(axis=0, ddof=1), before - after)
        debiasing = unit**2 * scatter / len(change)
        # C_ℓ ∝ 1/n̄ for each of its two maps, so an error in a shell's n̄ moves all its pairs together.
        errors = {name: fit.external_mean_error / fit.mean_count for name, fit in self._fits.items()}
        powers = np.array([[pair.count(name) * error for pair in pairs] for name, error in errors.items()])
        shifts = powers[..., None, None] * values  # (shell, pair, stage, bin)

        found, bins = [], after.shape[1]
        for at, causes in enumerate(doubts):
            block, moved = slice(at * bins, (at + 1) * bins), shifts[:, at].reshape(len(errors), -1)
            mocks = unit[at] * mocks_before[:, at], unit[at] * mocks_after[:, at]
            joint = _across_stages(covariance[block, block], *mocks) + moved.T @ moved
            covariance[block, block] += sum(causes.values()) + np.diag(debiasing[at])
            between = differences[:, at].T @ differences[:, at]
            causes = causes | ({"method": between} if others else {})
            joint += np.kron(np.outer([0, 1, 1], [0, 1, 1]), sum(causes.values()))
            joint[-bins:, -bins:] += np.diag(debiasing[at])
            sizes = {cause: np.sqrt(np.diag(matrix)) for cause, matrix in causes.items()}
            loss = OverCleaning.from_mocks(reference[:, at] + change[:, at], reference[:, at])
            transfer = loss.transfer, loss.transfer_error, pivots[at]
            found.append(Estimates(before[at], after[at], debiased[at], joint, sizes, *transfer, between))
        moved = np.concatenate([shifts[:, :, -1], differences]).reshape(-1, after.size)
        return found, covariance + moved.T @ moved, of_mocks

    def _values(
        self, statistics: Mapping[Pair, Statistic], offsets: Mapping[str, Floats], change: Floats
    ) -> Floats:
        """The observed statistics as (pair, stage, bin), given the `change` in each mock."""
        before, after = (
            np.array([own(self._observed[stage][pair]) for pair, own in statistics.items()])
            + offsets.get(stage, 0.0)
            for stage in STAGES[:2]
        )
        unit = _per_pair({name: fit.mock_unit for name, fit in self._fits.items()}, list(statistics))
        return np.stack([before, after, after - unit * change.mean(axis=0)], axis=1)

    def _maps(self, stage: str) -> dict[str, Observation]:
        return {name: getattr(fit, stage) for name, fit in self._fits.items()} | self._outside

    @cached_property
    def _observed(self) -> dict[str, dict[Pair, Floats]]:
        """Each pair's pseudo-spectrum before and after cleaning, less shot noise and any stated bias."""
        spectra, found = self._meter.spectra, {}
        crossed = [(a, b) for a, b in self.pairs if a != b]
        for stage in STAGES[:2]:
            shells, maps = self._experiment.shells, self._maps(stage) if crossed else {}
            pseudo = {(a, a): fit.spectrum(shells[a].estimators, stage) for a, fit in self._fits.items()}
            alm = {name: spectra[name].contrast_alm(own.density) for name, own in maps.items()}
            for a, b in crossed:
                pseudo[a, b] = spectra[a].transforms.power(alm[a], alm[b])
                first, second = maps[a].noise, maps[b].noise
                if (
                    (sharing := self._experiment.shared.get((a, b)))
                    and first is not None
                    and second is not None
                ):
                    footprints = spectra[a].footprint, spectra[b].footprint
                    pseudo[a, b] -= sharing * shared_shot_noise(footprints, (first, second))
            found[stage] = pseudo
        seen = {name: fit.observed_mean / fit.mean_count for name, fit in self._fits.items()}
        for (a, b), bias in self._experiment.biases.get((SCENARIO, self._method), {}).items():
            if (a, b) in crossed:
                found["after"][a, b] -= seen[a] * seen.get(b, 1.0) * bias
        return found

    def _in_mocks(self, statistics: Mapping[Pair, Statistic]) -> tuple[Floats, Floats, Floats, Floats]:
        """The mocks before and after cleaning, then without systematics, and what cleaning left in them.

        The first two take n̄ as the observed maps do.
        """
        forecast, pairs, method = self._forecast, list(statistics), self._method

        def read(pair: Pair, of: str | None) -> Floats:
            if pair[0] == pair[1]:
                dataset = "trends/spectrum" if of else "trends/reference_spectrum"
                pseudo = forecast.shell_rows[pair[0]].read(dataset, SCENARIO, of)[self._kept]
                return np.array([statistics[pair](each) for each in pseudo])
            return crosses[of][self._kept, forecast.rows.pairs.index(pair_label(pair))]

        def means(of: str | None, names: Sequence[str]) -> Floats:
            dataset = "trends/mean" if of else "trends/reference_mean"
            found = {
                name: forecast.shell_rows[name].read(dataset, SCENARIO, of)[self._kept] for name in names
            }
            return _per_pair(found, pairs)

        stages = {UNCORRECTED: PAIR_BANDPOWER, method: PAIR_BANDPOWER, None: PAIR_REFERENCE}
        crossed = any(a != b for a, b in pairs)
        crosses = {of: forecast.rows.read(dataset, SCENARIO, of) for of, dataset in stages.items() if crossed}
        before, after, reference = (
            np.stack([read(pair, of) for pair in pairs], axis=1) for of in (UNCORRECTED, method, None)
        )
        shells = [name for name in self._fits if any(name in pair for pair in pairs)]
        own_mean = [name for name in shells if not self._fits[name].external_mean]
        change = after * means(None, shells) / means(method, shells) - reference
        return before / means(UNCORRECTED, own_mean), after / means(method, own_mean), reference, change

    def _doubts(
        self, statistics: Mapping[Pair, Statistic], change: Floats, scatter: Floats, removed: Floats
    ) -> list[dict[str, Floats]]:
        """Each pair's covariances that come from the uncertainty of the fits, by cause."""
        autos = {}
        for at, (a, b) in enumerate(statistics):
            if a == b:
                causes = self._checked[a].uncertainty.of(statistics[a, b], change[:, at], scatter[at])
                autos[a] = {cause: self._fits[a].mock_unit ** 4 * matrix for cause, matrix in causes.items()}
        totals = {name: sum(causes.values()) - causes["spectrum"] for name, causes in autos.items()}

        def of_cross(a: str, b: str, shape: Floats) -> dict[str, Floats]:
            if b in self._outside:
                return {"shape": np.outer(shape, shape)}
            return {"shells": cross_uncertainty(totals[a], totals[b])}

        return [
            autos[a] if a == b else of_cross(a, b, SHAPE_ERROR * own)
            for (a, b), own in zip(statistics, removed, strict=True)
        ]

    def _white_noise(self, variances: Mapping[str, Floats | None]) -> dict[Pair, float]:
        """The C_ℓ of the shot noise of each two maps, from the variances of their pixels."""
        spectra, shared = self._meter.spectra, self._experiment.shared
        levels = dict.fromkeys(spectra, 0.0) | {
            name: spectra[name].shot_noise(variance) / spectra[name].footprint.power_fraction
            for name, variance in variances.items()
            if variance is not None
        }
        return {
            (a, b): (1.0 if a == b else shared.get((a, b), 0.0)) * np.sqrt(levels[a] * levels[b])
            for a, b in every_pair(list(levels))
        }

    def _observed_noise(self, stage: str) -> Floats:
        noise = self._white_noise({name: own.noise for name, own in self._maps(stage).items()})
        return np.array([noise[pair] for pair in self.pairs])

    @cached_property
    def _mock_noise(self) -> dict[Pair, float]:
        surveys = {name: own.survey for name, own in self._experiment.shells.items()}
        return self._white_noise(
            {name: 1 / (x.mean_count * x.footprint.coverage) for name, x in surveys.items() if x.mean_count}
        )

    @cached_property
    def _mock_power(self) -> tuple[dict[Pair, Floats], dict[Pair, Floats]]:
        """The spectra of the mocks, and those of their shot noise."""
        signal = {pair: self._experiment.fields.achieved(pair) for pair in self._mock_noise}
        return signal, {pair: np.full_like(signal[pair], noise) for pair, noise in self._mock_noise.items()}

    @cached_property
    def _overlaps(self) -> Floats:
        return mask_overlaps({name: own.footprint for name, own in self._meter.spectra.items()}, self.pairs)

    def _gaussian_covariance(self, edges: Integers) -> Floats:
        """Knox's covariance for the mocks' spectra and noise, on the sky that each two pairs share."""
        names, (signal, noise) = list(self._meter.spectra), self._mock_power
        blocks = gaussian_blocks(
            band_means(as_matrix(names, signal) + as_matrix(names, noise), edges).T,
            [(names.index(a), names.index(b)) for a, b in self.pairs],
            mode_counts(edges[:-1], edges[1:] - 1, 1.0),
        )
        return in_one_matrix(blocks * self._overlaps)


def _per_pair(factors: Mapping[str, Floats | float], pairs: Sequence[Pair]) -> Floats:
    """What a factor on each map does to each pair's bandpowers, with axes (…, pair, 1). The default is 1."""
    products = np.broadcast_arrays(*(factors.get(a, 1.0) * factors.get(b, 1.0) for a, b in pairs))
    return np.stack(products, axis=-1)[..., None]


def _across_stages(covariance: Floats, before: Floats, after: Floats) -> Floats:
    """Extend the `covariance` of `after` to all three stages, given both in each mock.

    In each bin `before` is a multiple of `after` plus a remainder, so the whole is positive semi-definite.
    """
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    slopes = (before * after).sum(axis=0) / (after**2).sum(axis=0)
    remainder, one = before - slopes * after, np.eye(len(slopes))
    spread = np.vstack([np.diag(slopes), one, one])
    own = block_diag(remainder.T @ remainder / (len(after) - 1), 0 * one, 0 * one)
    return spread @ covariance @ spread.T + own
