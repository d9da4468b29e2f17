"""A mock once it is observed, and once it is cleaned. What several measurements need is worked out once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Complexes, Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.experiment.injection import Injection
from hybrid_mpi.experiment.instruments import Instruments
from hybrid_mpi.experiment.trends import Trends
from hybrid_mpi.methods.base import Correction
from hybrid_mpi.sky.contamination import Contamination
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.redshift import RedshiftSample
from hybrid_mpi.sky.streams import stream


@dataclass(frozen=True, eq=False)
class Observed:
    instruments: Instruments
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
            return self.instruments.survey.footprint.mean(self.galaxies.density)
        return 1 + self.injection.scenario.mean_error

    @cached_property
    def seen(self) -> Observation:
        """The map that the methods get."""
        return self.galaxies.divided_by(self.assumed_mean)

    @cached_property
    def seen_alm(self) -> Complexes:
        return self.instruments.spectra.contrast_alm(self.seen.density)

    @cached_property
    def seen_spectrum(self) -> Floats:
        return self.instruments.spectra(self.seen.density, self.seen.noise, self.seen_alm)

    @cached_property
    def offered(self) -> Booleans:
        return self.injection.view.offered(self.instruments.survey)

    @cached_property
    def ideal(self) -> Observation:
        """The same galaxies, corrected with the truth."""
        return self.galaxies.corrected(self.contamination.multiplicative, self.contamination.additive)

    @cached_property
    def ideal_alm(self) -> Complexes:
        return self.instruments.spectra.contrast_alm(self.ideal.density)

    @cached_property
    def reference(self) -> Floats:
        return self.instruments.spectra(self.ideal.density, self.ideal.noise, self.ideal_alm)

    @property
    def clipped_fraction(self) -> float:
        if self.galaxies.noise is None:
            return 0.0
        return self.instruments.survey.footprint.mean(self.contamination.applied_to(self.sky) < 0)

    @cached_property
    def redshifts(self) -> tuple[Floats, RedshiftSample]:
        """The spectra of the redshift fluctuations without systematics, and the sample with them."""
        instruments, contamination = self.instruments, self.contamination
        assert instruments.slices is not None
        slices = instruments.slices.split(self.sky, stream(self.injection.seed, "slices", self.mock))
        reference = instruments.slices.clean_sample(slices).spectra(instruments.spectra)[:, instruments.ell]
        sample = instruments.slices.contaminated_sample(
            slices,
            contamination.multiplicative,
            contamination.additive,
            self.galaxies,
            instruments.survey.mean_count,
            self.sampling,
        )
        return reference, sample.divided_by(self.assumed_mean)


@dataclass(frozen=True, eq=False)
class Cleaned:
    observed: Observed
    correction: Correction

    @property
    def instruments(self) -> Instruments:
        return self.observed.instruments

    @cached_property
    def galaxies(self) -> Observation:
        return self.correction.apply(self.observed.seen)

    @cached_property
    def mean(self) -> float:
        return self.instruments.survey.footprint.mean(self.galaxies.density)

    @cached_property
    def unit(self) -> float:
        """The n̄ that the analyst ends with, over the assumed one."""
        if not self.observed.injection.scenario.monopole:
            return 1.0
        # It is whatever is left once the fitted ε·M is gone, monopole included.
        return self.mean - np.nansum(self.by_template("epsilon") * self.instruments.survey.monopoles)

    @cached_property
    def alm(self) -> Complexes:
        if self.correction.changes_nothing:
            return self.observed.seen_alm
        return self.instruments.spectra.contrast_alm(self.galaxies.density)

    @cached_property
    def spectrum(self) -> Floats:
        return self.instruments.cleaned_spectrum(self.galaxies, self.correction, self.alm) / self.unit**2

    @property
    def flags(self) -> Flag:
        divides = np.min(self.correction.multiplicative) > 0
        sound = divides and self.unit > 0 and np.isfinite(self.spectrum).all()
        if not sound or self.correction.flags & Flag.DIVERGED:
            return self.correction.flags | Flag.DIVERGED
        before, after = (self.observed.seen, self.observed.seen_spectrum), self.spectrum * self.unit**2
        worse = self.instruments.made_worse(*before, self.galaxies, after)
        return self.correction.flags | (Flag.MADE_WORSE if worse else Flag.NONE)

    def by_template(self, parameter: str) -> Floats:
        """NaN for a template that the method was not offered, or if it has no such number."""
        values = np.full(len(self.observed.offered), np.nan)
        if (given := getattr(self.correction, parameter)) is not None:
            values[self.observed.offered] = given
        return values

    @property
    def redshift_errors(self) -> Floats:
        instruments, correction = self.instruments, self.correction
        reference, sample = self.observed.redshifts
        cleaned = sample.corrected(
            correction.multiplicative, correction.additive, instruments.survey.footprint
        )
        return cleaned.spectra(instruments.spectra)[:, instruments.ell] / reference - 1

    @cached_property
    def trends(self) -> Trends:
        assert self.instruments.meter is not None
        plain = not self.instruments.spectra.iterations
        return self.instruments.meter(self.galaxies.density, self.alm if plain else None)
