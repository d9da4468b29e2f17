"""The Python interface to a result file. docs/analysis.md has examples."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from hybrid_mpi.analysis import amplitudes, chi2
from hybrid_mpi.analysis.bands import Band, default_bands
from hybrid_mpi.analysis.paired import PairedRows, Spectrum
from hybrid_mpi.analysis.residuals import Difference, Errors
from hybrid_mpi.analysis.rows import position
from hybrid_mpi.analysis.sampling import Estimate
from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.analysis.summary import summarise
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.over_cleaning import OverCleaning

MAP_KEYS = ("multiplicative", "weights", "additive", "response")


_quiet = np.errstate(all="ignore")  # a diverged row may hold infinities, and every result counts such rows


class Results(PairedRows):
    """A result file, finished, partial or still being written. Only rows whose seals hold are used.

    `bands` are pairs (first ℓ, last ℓ); without them there is an entry for each multipole or bandpower.
    `spectrum` defaults to "pseudo", or to "bandpower" with shot noise, where a single C_ℓ can cross zero.
    Mocks in which a method diverged stay in unless `skip_diverged`; every result says how many it holds.
    """

    def __repr__(self) -> str:
        counts = self.counts()
        shown = f"; showing {self._pair or ', '.join(self._shown)}" if self._shown else ""
        return (
            f"<Results {str(self.path)!r}: {counts.done} of {counts.total} rows done, "
            f"{len(self.scenarios)} scenarios, methods {', '.join(self.methods)}{shown}>"
        )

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
        """The median size, signed bias and scatter of ΔC_ℓ/C_ℓ, with their standard errors."""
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
        """The errors of `method` less those of `other`, mock by mock, so that the shared sky cancels."""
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
        """The power s of median |ΔC_ℓ/C_ℓ| ∝ ℓ^s; NaN where a median is zero or infinite."""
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
    ) -> amplitudes.Recovery:
        """The recovered ε, β or ζ of each template, against the injected one; that of ζ is ε + β."""
        position("parameter", parameter, ("epsilon", "beta", "zeta"))
        kept, diverged = self._kept(scenario, [method], skip_diverged)
        parts = ("epsilon", "beta") if parameter == "zeta" else (parameter,)
        injected = np.sum([self.read(f"true_{part}", scenario) for part in parts], axis=0)
        recovered = self.read(parameter, scenario, method)
        return amplitudes.recovery(self.templates, injected[kept], recovered[kept], diverged)

    @_quiet
    def detection(self, scenario: str, method: str) -> amplitudes.Detection:
        """How often the method found templates active, among those injected and among the rest."""
        injected = (self.read("true_epsilon", scenario) != 0) | (self.read("true_beta", scenario) != 0)
        found = amplitudes.detection(self.templates, injected, self.read("active", scenario, method))
        # Nobody knows which templates a given map has to do with, so none of them is a false alarm.
        keys = self.provenance["config"]["scenarios"][scenario]
        own = keys.get("shells", {}).get(self._shown[0], {}) if self._shown else {}
        given = {*keys, *own} & set(MAP_KEYS)
        return replace(found, false_alarms=np.nan, false_alarms_error=np.nan) if given else found

    def covariance(self, scenario: str, method: str | None = None, *, skip_diverged: bool = False) -> Floats:
        """The covariance over mocks of a method's bandpowers, or without one of the reference's.

        With shells it is that of all `pairs` together: the bands of the first, then those of the second.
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
        """The χ² of the mean residual of the bandpowers in `band`, under one survey's covariance."""
        kept, diverged = self._kept(scenario, [method], skip_diverged)
        chosen = np.zeros((len(self.pairs) or 1, len(self.bandpower_ranges)), bool)
        chosen[:, self._columns("bandpower").within(band)] = True
        cleaned, reference = (
            values[kept].compress(chosen.ravel(), axis=1) for values in self._bandpowers(scenario, method)
        )
        return Estimate(*chi2.delta_chi2(cleaned, reference), len(cleaned), diverged)

    def summary(
        self,
        bands: Sequence[Band] | None = None,
        *,
        scenarios: Sequence[str] | None = None,
        methods: Sequence[str] | None = None,
        pairs: Sequence[str] | None = None,
        skip_diverged: bool = False,
    ) -> list[dict[str, Any]]:
        """The rows of `hybrid-mpi summary`, which `pandas.DataFrame` takes."""
        chosen = summarise(
            self, bands=bands, scenarios=scenarios, methods=methods, pairs=pairs, skip_diverged=skip_diverged
        )
        return [{name: row[name] for name in chosen.columns} for row in chosen.rows]

    def shifts(
        self,
        band: Band | None = None,
        *,
        derivatives: Mapping[str, Any] | None = None,
        together: Sequence[str] | None = None,
        scenarios: Sequence[str] | None = None,
        methods: Sequence[str] | None = None,
        shells: Sequence[str] | None = None,
        skip_diverged: bool = False,
    ) -> Shifts:
        """What each method does to parameters that are fitted to the bandpowers wholly within `band`.

        `derivatives` adds parameters: for each name, dC_ℓ/dθ as a file or as an array from ℓ = 0.
        `together` names those to fit jointly, and `shells` those whose pairs are fitted. See docs/shifts.md.
        """
        from hybrid_mpi.analysis.shifts.measure import measure_shifts  # slow to import

        return measure_shifts(
            self,
            band,
            derivatives=derivatives,
            together=together,
            scenarios=scenarios,
            methods=methods,
            shells=shells,
            skip_diverged=skip_diverged,
        )

    def over_cleaning(self, scenario: str, method: str, *, skip_diverged: bool = False) -> OverCleaning:
        """The power that the method takes from each bandpower. Its `correct` adds that back."""
        return OverCleaning.from_mocks(*self._sound_bandpowers(scenario, method, skip_diverged))
