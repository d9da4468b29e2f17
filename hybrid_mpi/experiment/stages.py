"""A mock once it is observed and once it is cleaned, and the estimators that measure it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Complexes, Floats, Integers
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.experiment.dipole_fit import DipoleFit, KeptDipole
from hybrid_mpi.experiment.injection import Injection
from hybrid_mpi.experiment.trends import TrendMeter, Trends
from hybrid_mpi.methods.base import Correction
from hybrid_mpi.sky.contamination import Contamination
from hybrid_mpi.sky.dipole import DipoleBasis
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.redshift import RedshiftSample, SlicedShell
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra, gained_power
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.prepared import Survey


@dataclass(frozen=True, eq=False)
class Estimators:
    survey: Survey
    spectra: PseudoSpectra
    bandpowers: Bandpowers
    ell: Integers  # those that are reported
    slices: SlicedShell | None  # with [redshift]
    meter: TrendMeter | None  # with [trends]
    dipoles: DipoleBasis | None  # if one is injected or fitted
    dipole_fit: DipoleFit | None  # with sky.fit_dipole; it is offered every template

    @property
    def trend_meter(self) -> TrendMeter:
        """The `meter`, for code that runs only with [trends]."""
        assert self.meter is not None
        return self.meter


def cleaned_spectrum(
    spectra: PseudoSpectra, cleaned: Observation, correction: Correction, alm: Complexes | None = None
) -> Floats:
    """C̃_ℓ of a cleaned map, less its shot noise and any bias that the method states."""
    pseudo = spectra(cleaned.density, cleaned.noise, alm)
    return pseudo if correction.spectrum_bias is None else pseudo - correction.spectrum_bias


def made_worse(
    spectra: PseudoSpectra, seen: Observation, before: Floats, cleaned: Observation, after: Floats
) -> bool:
    """Whether cleaning has added much power. Each map comes with its pseudo-spectrum."""
    footprint = spectra.footprint
    old_mean, new_mean = np.array([footprint.mean(seen.density), footprint.mean(cleaned.density)])
    noise = 0.0 if cleaned.noise is None else spectra.shot_noise(cleaned.noise) / new_mean**2
    return gained_power(before / old_mean**2, after / new_mean**2, noise, footprint.f_sky)


@dataclass(frozen=True, eq=False)
class Observed:
    estimators: Estimators
    injection: Injection
    mock: int
    sky: Floats  # 1 + δ
    contamination: Contamination
    galaxies: Observation  # over the true n̄
    sampling: np.random.Generator  # it drew the galaxies, and goes on to draw their redshifts

    @cached_property
    def assumed_mean(self) -> float:
        """The n̄ that the analyst assumes, over the true one."""
        if self.injection.scenario.monopole:
            return self.estimators.survey.footprint.mean(self.galaxies.density)
        return 1 + self.injection.scenario.mean_error

    @cached_property
    def seen(self) -> Observation:
        """The map that the methods get."""
        return self.galaxies if self.assumed_mean == 1 else self.galaxies.divided_by(self.assumed_mean)

    @cached_property
    def seen_alm(self) -> Complexes:
        return self.estimators.spectra.contrast_alm(self.seen.density)

    @cached_property
    def seen_spectrum(self) -> Floats:
        return self.estimators.spectra(self.seen.density, self.seen.noise, self.seen_alm)

    @cached_property
    def offered(self) -> Booleans:
        return self.injection.view.offered(self.estimators.survey)

    @property
    def left_out(self) -> Floats | float:
        """The factor that the spectra leave out: that of the true dipole, if dipoles are fitted."""
        return self.injection.dipole_factor if self.estimators.dipole_fit else 1.0

    @property
    def ideal(self) -> Observation:
        """The same galaxies, corrected with the true contamination. They are not kept, to save memory."""
        truth = self.contamination
        return self.galaxies.corrected(truth.multiplicative * self.left_out, truth.additive / self.left_out)

    @cached_property
    def ideal_alm(self) -> Complexes:
        return self.estimators.spectra.contrast_alm(self.ideal.density)

    @cached_property
    def reference(self) -> Floats:
        ideal = self.ideal
        return self.estimators.spectra(ideal.density, ideal.noise, self.ideal_alm)

    @property
    def clipped_fraction(self) -> float:
        if self.galaxies.noise is None:
            return 0.0
        return self.estimators.survey.footprint.mean(self.contamination.applied_to(self.sky) < 0)

    @cached_property
    def redshifts(self) -> tuple[Floats, RedshiftSample]:
        """The spectra of the redshift fluctuations without systematics, and the sample with them."""
        estimators, contamination = self.estimators, self.contamination
        assert estimators.slices is not None
        slices = estimators.slices.split(self.sky, stream(self.injection.seed, "slices", self.mock))
        reference = estimators.slices.clean_sample(slices).spectra(estimators.spectra)[:, estimators.ell]
        sample = estimators.slices.contaminated_sample(
            slices,
            contamination.multiplicative,
            contamination.additive,
            self.galaxies,
            estimators.survey.mean_count,
            self.sampling,
        )
        return reference, sample.divided_by(self.assumed_mean)


@dataclass(frozen=True, eq=False)
class Cleaned:
    observed: Observed
    correction: Correction
    dipole: KeptDipole | None = None

    @property
    def left_out(self) -> Floats | float:
        """The factor that `galaxies` and the spectra leave out: that of the fitted dipole."""
        return self.dipole.factor if self.dipole else 1.0

    @property
    def estimators(self) -> Estimators:
        return self.observed.estimators

    @cached_property
    def galaxies(self) -> Observation:
        seen = self.observed.seen
        return self.correction.apply(seen.divided_by(self.left_out) if self.dipole else seen)

    @cached_property
    def mean(self) -> float:
        return self.estimators.survey.footprint.mean(self.galaxies.density)

    @cached_property
    def unit(self) -> float:
        """The n̄ that the analyst ends with, over the assumed one."""
        if not self.observed.injection.scenario.monopole:
            return 1.0
        # It is whatever is left once the fitted ε·M is gone, monopole included.
        return self.mean - np.nansum(self.by_template("epsilon") * self.estimators.survey.monopoles)

    @cached_property
    def alm(self) -> Complexes:
        if self.correction.changes_nothing and not self.dipole:
            return self.observed.seen_alm
        return self.estimators.spectra.contrast_alm(self.galaxies.density)

    @cached_property
    def spectrum(self) -> Floats:
        return (
            cleaned_spectrum(self.estimators.spectra, self.galaxies, self.correction, self.alm) / self.unit**2
        )

    @property
    def flags(self) -> Flag:
        divides = np.min(self.correction.multiplicative) > 0
        sound = divides and self.unit > 0 and np.isfinite(self.spectrum).all()
        if not sound or self.correction.flags & Flag.DIVERGED:
            return self.correction.flags | Flag.DIVERGED
        before, after = (self.observed.seen, self.observed.seen_spectrum), self.spectrum * self.unit**2
        worse = made_worse(self.estimators.spectra, *before, self.galaxies, after)
        return self.correction.flags | (Flag.MADE_WORSE if worse else Flag.NONE)

    def by_template(self, parameter: str) -> Floats:
        """NaN for a template that the method was not offered, or if it has no such number."""
        values = np.full(len(self.observed.offered), np.nan)
        if (given := getattr(self.correction, parameter)) is not None:
            values[self.observed.offered] = given
        return values

    @property
    def redshift_errors(self) -> Floats:
        estimators, correction = self.estimators, self.correction
        reference, sample = self.observed.redshifts
        cleaned = sample.corrected(
            correction.multiplicative, correction.additive, estimators.survey.footprint
        )
        return cleaned.spectra(estimators.spectra)[:, estimators.ell] / reference - 1

    @cached_property
    def trends(self) -> Trends:
        plain = not self.estimators.spectra.iterations
        return self.estimators.trend_meter(self.galaxies.density, self.alm if plain else None)
