"""A method's spectra beside the reference's, mock by mock: what every statistic of `Results` starts from."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from hybrid_mpi.analysis.bands import Columns
from hybrid_mpi.analysis.residuals import Residuals, bandpower_errors
from hybrid_mpi.analysis.rows import Rows, position
from hybrid_mpi.analysis.sampling import mean
from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.shell_names import PAIR, PAIR_REFERENCE, pair_label

Spectrum = Literal["pseudo", "bandpower", "redshift-I", "redshift-II", "cross"]


class PairedRows(Rows):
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

    def _kept(self, scenario: str, methods: Sequence[str], skip_diverged: bool) -> tuple[Booleans, int]:
        """The mocks to use, and in how many of them one of `methods` diverged."""
        diverged = np.any([self._diverged(scenario, method) for method in methods], axis=0)
        return (~diverged, 0) if skip_diverged else (np.ones_like(diverged), int(diverged.sum()))

    def _bandpowers(self, scenario: str, method: str) -> tuple[Floats, Floats]:
        cleaned, reference = (
            self._in_one_row("bandpower", scenario, method),
            self._in_one_row("reference_bandpower", scenario),
        )
        return cleaned.astype(float), reference.astype(float)

    def _in_one_row(self, dataset: str, scenario: str, method: str | None = None) -> Floats:
        """(mock, bandpower); with shells, one pair after another."""
        if not self.pairs:
            return self.read(dataset, scenario, method)
        values = self.read(f"pairs/{dataset}", scenario, method)
        return values.reshape(len(values), values.shape[1] * values.shape[2])

    def _cross_scale(self, scenario: str, kept: Booleans) -> Floats:
        """√(⟨C_aa⟩⟨C_bb⟩) of each bandpower: a cross-spectrum itself may be zero."""
        labels, names = self._labels[PAIR], str(self._pair).split("*")
        first, second = (
            mean(self._read(PAIR_REFERENCE, scenario, labels.index(pair_label((name, name))))[kept])
            for name in names
        )
        return np.sqrt(np.abs(first * second))

    def _sound_bandpowers(self, scenario: str, method: str, skip_diverged: bool) -> tuple[Floats, Floats]:
        """For results that have no place for a count of diverged mocks."""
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
    ) -> Residuals:
        """Those of the first method, on the mocks that all of `methods` keep."""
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

        return Residuals(read, self._columns(spectrum), int(kept.sum()), diverged)
