"""Each method's spectra and amplitudes against the truth, mock by mock."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.residuals import (
    Band,
    Columns,
    Difference,
    Errors,
    SpectrumResiduals,
    bandpower_errors,
    default_bands,
)
from hybrid_mpi.analysis.rows import Rows, position
from hybrid_mpi.analysis.sampling import Estimate
from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.shell_names import PAIR, PAIR_REFERENCE, pair_label
from hybrid_mpi.sky.over_cleaning import OverCleaning

Spectrum = Literal["pseudo", "bandpower", "redshift-I", "redshift-II", "cross"]
MAP_KEYS = ("multiplicative", "weights", "additive", "response")
_quiet = np.errstate(all="ignore")  # a diverged row may hold infinities, and every result counts such rows


@dataclass(frozen=True, eq=False)
class Recovery:
    """Means over mocks, one for each template; NaN where the method has no such number."""

    templates: tuple[str, ...]
    injected: Floats
    recovered: Floats  # a template that was not active counts as 0
    error: Floats  # of recovered − injected
    scatter: Floats  # of recovered − injected in one mock
    mocks: int
    diverged: int


@dataclass(frozen=True, eq=False)
class DetectionRates:
    """Shares of the tests that found a template active; NaN where there was no such test."""

    templates: tuple[str, ...]
    rate: Floats  # for each template
    detected: float  # of the templates that were injected
    detected_error: float
    false_alarms: float  # of those that were not, however well they correlate with one that was
    false_alarms_error: float
    any_active: float  # the share of mocks with at least one active template
    mocks: int


def detection_rates(templates: tuple[str, ...], injected: Booleans, active: Floats) -> DetectionRates:
    """Count the detections in `active`, which is 0 or 1, or NaN for a template that was not tested."""
    tested, found = np.isfinite(active), active == 1
    return DetectionRates(
        templates,
        sampling.mean(active.astype(float)),
        *_share(found, tested & injected),
        *_share(found, tested & ~injected),
        any_active=float(found.any(axis=1).mean()) if tested.any() else np.nan,
        mocks=len(active),
    )


def _share(found: Booleans, tested: Booleans) -> tuple[float, float]:
    """Return the share of tests that found a template, and its error.

    Correlated templates are found together, so the error comes from whole mocks.
    """
    if not tested.any():
        return np.nan, np.nan
    hits, trials = (found & tested).sum(axis=1), tested.sum(axis=1)
    share = hits.sum() / trials.sum()
    if share in (0, 1):
        return float(share), 1 / (len(hits) + 1)  # Wilson's 68% interval; the scatter would say 0
    return float(share), float(sampling.standard_error((hits - share * trials) / trials.mean()))


class Statistics(Rows):
    """The statistics that `Results` offers for one scenario and method."""

    @property
    def spectra(self) -> tuple[Spectrum, ...]:
        """The default `spectrum` for the density, and then those of the redshift fluctuations, if any."""
        if self._pair:
            return ("cross",)
        redshift: tuple[Spectrum, ...] = ("redshift-I", "redshift-II") if self._estimators else ()
        return ("bandpower" if self.noisy else "pseudo", *redshift)

    @property
    def bandpower_ranges(self) -> Integers:
        """The first and last ℓ of each bandpower, as (bandpower, 2)."""
        return np.column_stack(self._band_edges)

    @property
    def default_bands(self) -> tuple[Band, ...]:
        """The bands of `hybrid-mpi summary`."""
        bands = default_bands(int(self.ell[-1]))
        if not (self.noisy or self.pairs[1:] or self._pair):
            return bands
        columns = self._columns("bandpower")
        return tuple(dict.fromkeys(columns.covered(columns.within(band)) for band in bands))

    @_quiet
    def errors(
        self,
        scenario: str,
        method: str,
        bands: Sequence[Band] | None = None,
        *,
        spectrum: Spectrum | None = None,
        skip_diverged: bool = False,
    ) -> Errors:
        """Measure the error ΔC_ℓ/C_ℓ that a method leaves.

        Parameters
        ----------
        scenario, method : str
            Their names.
        bands : list of (int, int), optional
            Ranges of ℓ to average over. By default each multipole or bandpower has its own entry.
        spectrum : str, optional
            "pseudo", "bandpower", "redshift-I" or "redshift-II". With shot noise the default is "bandpower".
        skip_diverged : bool
            Leave out the mocks in which the method diverged.

        Returns
        -------
        Errors
            It has the arrays ``ell``, ``ell_min``, ``ell_max``, ``median``, ``rms``, ``bias`` and
            ``scatter``, and standard errors such as ``median_error``.
        """
        with self._opened():
            return self._residuals(scenario, [method], spectrum, skip_diverged).errors(bands)

    @_quiet
    def difference(
        self,
        scenario: str,
        method: str,
        other: str,
        bands: Sequence[Band] | None = None,
        *,
        spectrum: Spectrum | None = None,
        skip_diverged: bool = False,
    ) -> Difference:
        """Subtract the `errors` of ``other`` from those of ``method``, mock by mock.

        Returns
        -------
        Difference
            It has ``median`` and ``bias`` with their errors, and ``wins``, the share of mocks in which
            ``method`` has the smaller error.
        """
        with self._opened():
            ours = self._residuals(scenario, [method, other], spectrum, skip_diverged)
            return ours.less(self._residuals(scenario, [other, method], spectrum, skip_diverged), bands)

    @_quiet
    def slope(
        self,
        scenario: str,
        method: str,
        band: Band | None = None,
        *,
        spectrum: Spectrum | None = None,
        skip_diverged: bool = False,
    ) -> Estimate:
        """Fit a power law in ℓ to the median of `errors`, over one range of ℓ.

        Returns
        -------
        Estimate
            It has the exponent's ``value`` and ``error``, which are NaN if a median is zero or infinite.
        """
        with self._opened():
            return self._residuals(scenario, [method], spectrum, skip_diverged).slope(band)

    @_quiet
    def recovery(
        self,
        scenario: str,
        method: str,
        parameter: Literal["epsilon", "beta", "zeta"],
        *,
        skip_diverged: bool = False,
    ) -> Recovery:
        """Compare the recovered "epsilon", "beta" or "zeta" with the injected one, which for ζ is ε + β.

        Returns
        -------
        Recovery
            For each of ``templates`` it has the mean ``injected`` and ``recovered``, and the ``error`` and
            ``scatter`` of their difference. An inactive template counts as 0.
        """
        position("parameter", parameter, ("epsilon", "beta", "zeta"))
        kept, diverged = self._kept(scenario, [method], skip_diverged)
        parts = ("epsilon", "beta") if parameter == "zeta" else (parameter,)
        injected = np.sum([self.read(f"true_{part}", scenario) for part in parts], axis=0)
        recovered = self.read(parameter, scenario, method)[kept]
        miss = recovered - injected[kept]
        return Recovery(
            self.templates,
            injected=sampling.mean(injected[kept]),
            recovered=sampling.mean(recovered),
            error=sampling.standard_error(miss),
            scatter=sampling.scatter(miss),
            mocks=len(miss),
            diverged=diverged,
        )

    @_quiet
    def detection(self, scenario: str, method: str) -> DetectionRates:
        """Count how often the method found templates active.

        Returns
        -------
        DetectionRates
            It has the shares ``detected`` and ``false_alarms`` with their errors, each template's ``rate``,
            and ``any_active``, the share of mocks with an active template.
        """
        injected = (self.read("true_epsilon", scenario) != 0) | (self.read("true_beta", scenario) != 0)
        found = detection_rates(self.templates, injected, self.read("active", scenario, method))
        # Nobody knows which templates a given map has to do with, so none of them is a false alarm.
        keys = self.provenance["config"]["scenarios"][scenario]
        own = keys.get("shells", {}).get(self._shown[0], {}) if self._shown else {}
        given = {*keys, *own} & set(MAP_KEYS)
        return replace(found, false_alarms=np.nan, false_alarms_error=np.nan) if given else found

    def covariance(self, scenario: str, method: str | None = None, *, skip_diverged: bool = False) -> Floats:
        """Estimate the covariance of a method's bandpowers, or without a method that of the reference's.

        Returns
        -------
        array
            The sample covariance over mocks. With shells, the pairs follow one another.
        """
        if method is None:
            values = self._in_one_row("reference_bandpower", scenario)
        else:
            values = self._sound_bandpowers(scenario, method, skip_diverged)[0]
        if len(values) < 2:
            raise InputError(f"A covariance needs two mocks or more, and {scenario!r} has {len(values)}.")
        if len(values) <= values.shape[1]:
            warnings.warn(
                f"The covariance of {values.shape[1]} bandpowers from {len(values)} mocks is singular. To "
                "invert it, run several times more mocks than there are bandpowers.",
                RuntimeWarning,
                stacklevel=2,
            )
        return np.atleast_2d(np.cov(values, rowvar=False))

    @_quiet
    def delta_chi2(
        self, scenario: str, method: str, band: Band | None = None, *, skip_diverged: bool = False
    ) -> Estimate:
        """Compute the χ² of the bandpowers' mean residual, under one survey's covariance.

        Below 1, the bias cannot move any parameter by as much as its error. The noise of the mocks is taken
        out, so it can be slightly negative. It needs at least five more mocks than bandpowers.

        Returns
        -------
        Estimate
            It has a ``value`` and an ``error``.
        """
        kept, diverged = self._kept(scenario, [method], skip_diverged)
        chosen = np.zeros((len(self.pairs) or 1, len(self.bandpower_ranges)), bool)
        chosen[:, self._columns("bandpower").within(band)] = True
        cleaned, reference = (
            values[kept].compress(chosen.ravel(), axis=1) for values in self._bandpowers(scenario, method)
        )
        return Estimate(*sampling.delta_chi2(cleaned, reference), len(cleaned), diverged)

    def over_cleaning(self, scenario: str, method: str, *, skip_diverged: bool = False) -> OverCleaning:
        """Measure the power that the method removes from each bandpower.

        Returns
        -------
        OverCleaning
            It has ``power`` and ``fraction`` with their errors, and ``scatter``. Its ``correct(bandpowers)``
            returns them with that power added back, and an error that holds no cosmic variance.
        """
        return OverCleaning.from_mocks(*self._sound_bandpowers(scenario, method, skip_diverged))

    def _kept(self, scenario: str, methods: Sequence[str], skip_diverged: bool) -> tuple[Booleans, int]:
        """Return the mocks to use, and the number of those in which one of `methods` diverged."""
        diverged = np.any([self._diverged(scenario, method) for method in methods], axis=0)
        return (~diverged, 0) if skip_diverged else (np.ones_like(diverged), int(diverged.sum()))

    def _bandpowers(self, scenario: str, method: str) -> tuple[Floats, Floats]:
        cleaned, reference = (
            self._in_one_row("bandpower", scenario, method),
            self._in_one_row("reference_bandpower", scenario),
        )
        return cleaned.astype(float), reference.astype(float)

    def _in_one_row(self, dataset: str, scenario: str, method: str | None = None) -> Floats:
        """Read bandpowers with the shape (mock, bandpower). With shells, the pairs follow one another."""
        if not self.pairs:
            return self.read(dataset, scenario, method)
        values = self.read(f"pairs/{dataset}", scenario, method)
        return values.reshape(len(values), values.shape[1] * values.shape[2])

    def _cross_scale(self, scenario: str, kept: Booleans) -> Floats:
        """Return √(⟨C_aa⟩⟨C_bb⟩) in each band, as the scale of a cross-spectrum, which may itself be zero."""
        labels, names = self._labels[PAIR], str(self._pair).split("*")
        first, second = (
            sampling.mean(self._read(PAIR_REFERENCE, scenario, labels.index(pair_label((name, name))))[kept])
            for name in names
        )
        return np.sqrt(np.abs(first * second))

    def _sound_bandpowers(self, scenario: str, method: str, skip_diverged: bool) -> tuple[Floats, Floats]:
        """Return the cleaned and reference bandpowers. Diverged mocks are refused unless they are skipped."""
        kept, diverged = self._kept(scenario, [method], skip_diverged)
        if diverged:
            raise InputError(
                f"{method} diverged in {diverged} of the {len(kept)} mocks of {scenario!r}. "
                "Pass skip_diverged=True to use the rest."
            )
        cleaned, reference = self._bandpowers(scenario, method)
        return cleaned[kept], reference[kept]

    def _columns(self, spectrum: str) -> Columns:
        lower, upper = self.bandpower_ranges.T if spectrum in ("bandpower", "cross") else (self.ell, self.ell)
        return Columns(lower, upper, int(self.ell[-1]))

    def _residuals(
        self, scenario: str, methods: Sequence[str], spectrum: str | None, skip_diverged: bool
    ) -> SpectrumResiduals:
        """Return the residuals of the first of `methods`, on the mocks that all of them keep."""
        spectrum = spectrum or self.spectra[0]
        self._locate("bandpower")  # with several shells, one must be chosen
        others = ("bandpower",) if self._pair else ("pseudo", "bandpower")
        position("spectrum", spectrum, tuple(dict.fromkeys((*self.spectra, *others))))
        kept, diverged = self._kept(scenario, methods, skip_diverged)
        method = self._method(methods[0])

        def block(dataset: str, *index: int | slice) -> Floats:
            return self._read(dataset, scenario, *index)[kept].astype(float)

        def read(columns: slice) -> tuple[Floats, Floats]:
            if spectrum == "bandpower":
                return bandpower_errors(
                    block("bandpower", method, columns), block("reference_bandpower", columns)
                )
            signed: Floats
            if spectrum == "cross":
                change = block("bandpower", method, columns) - block("reference_bandpower", columns)
                signed = change / self._cross_scale(scenario, kept)[columns]
            elif spectrum == "pseudo":
                signed = block("rel_error", method, columns)
            else:
                estimator = self._estimators.index(spectrum.removeprefix("redshift-"))
                signed = block("redshift/rel_error", method, estimator, columns)
            return signed, signed

        return SpectrumResiduals(read, self._columns(spectrum), int(kept.sum()), diverged)
