"""The Python interface to a result file. docs/guides/analysis.md has examples."""

from collections.abc import Mapping, Sequence
from typing import Any

from hybrid_mpi.analysis.residuals import Band
from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.analysis.statistics import Statistics
from hybrid_mpi.analysis.summary import summarise


class Results(Statistics):
    """A result file of `run`, which may be finished, partial or still being written.

    It shows the rows whose checksums held when it was made, and keeps no file open. Mocks in which a method
    diverged are included, and counted in each result's ``diverged``, unless you pass ``skip_diverged=True``.

    Parameters
    ----------
    path : str or Path
        The file.
    methods : list of str, optional
        Show only these methods. A task in which only another method failed then counts as done.

    Attributes
    ----------
    scenarios, methods, templates, shells, pairs : tuple of str
        The names in the file.
    ell, bandpower_ranges, default_bands : array
        The multipoles, each bandpower's first and last ℓ, and the ranges that `summary` uses.
    spectra : tuple of str
        The values that the argument ``spectrum`` takes by default, and for redshift fluctuations.
    path, noisy, f_sky, provenance
        The file, whether the mocks have shot noise, the sky fraction, and the record of the run.

    Examples
    --------
    >>> config = {"mocks": 5, "methods": ["none", "additive"], "sky": {"nside": 16}}
    >>> config["scenarios"] = {"dusty": {"epsilon": {"ebv": 0.3}}}
    >>> _ = hybrid_mpi.run(config, "dusty.h5", quiet=True)
    >>> results = hybrid_mpi.Results("dusty.h5")
    >>> results.counts().done
    5
    >>> gain = results.difference("dusty", "additive", "none", [(2, 11)])
    >>> bool(gain.median[0] < 0)
    True
    """

    def __repr__(self) -> str:
        counts = self.counts()
        shown = f"; showing {self._pair or ', '.join(self._shown)}" if self._shown else ""
        return (
            f"<Results {str(self.path)!r}: {counts.done} of {counts.total} rows done, "
            f"{len(self.scenarios)} scenarios, methods {', '.join(self.methods)}{shown}>"
        )

    def summary(
        self,
        bands: Sequence[Band] | None = None,
        *,
        scenarios: Sequence[str] | None = None,
        methods: Sequence[str] | None = None,
        pairs: Sequence[str] | None = None,
        skip_diverged: bool = False,
    ) -> list[dict[str, Any]]:
        """Return the rows of ``hybrid-mpi summary --format csv``.

        Parameters
        ----------
        bands : list of (int, int), optional
            The first and last ℓ of each range.
        scenarios, methods, pairs : list of str, optional
            Include only these.
        skip_diverged : bool
            Leave out the mocks in which a method diverged.

        Returns
        -------
        list of dict
            A row for each scenario, method, spectrum and band, which ``pandas.DataFrame`` takes.
        """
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
        """Measure what each method does to fitted parameters.

        Parameters
        ----------
        band : (int, int), optional
            Fit only the bandpowers that lie wholly within this range of ℓ.
        derivatives : dict, optional
            For each further parameter, dC_ℓ/dθ as a file or an array from ℓ = 0, or with shells a dict of
            arrays by pair.
        together : list of str, optional
            Parameters to fit jointly.
        scenarios, methods, shells : list of str, optional
            Include only these.
        skip_diverged : bool
            Leave out the mocks in which a method diverged.

        Returns
        -------
        Shifts
            It is indexed by scenario, method and parameter, and has ``band``, ``fits``, ``notes``,
            ``warnings`` and ``rows()``.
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
