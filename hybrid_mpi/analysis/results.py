"""The Python interface to a result file. docs/analysis.md has examples."""

from collections.abc import Mapping, Sequence
from typing import Any

from hybrid_mpi.analysis.residuals import Band
from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.analysis.statistics import Statistics
from hybrid_mpi.analysis.summary import summarise


class Results(Statistics):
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
