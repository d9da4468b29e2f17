"""Every figure of a result file's report, made one at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hybrid_mpi.analysis import Results
from hybrid_mpi.analysis.formats import NEGLIGIBLE
from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.analysis.statistics import Spectrum
from hybrid_mpi.analysis.summary import SPECTRUM_TITLES, of_pair
from hybrid_mpi.report import redshifts
from hybrid_mpi.report.ensemble.figures import (
    CROSS_LABEL,
    bias_figure,
    chain_figures,
    correlation_figure,
    error_figure,
    pair_figure,
    recovery_figure,
)
from hybrid_mpi.report.ensemble.tables import chain_values
from hybrid_mpi.report.shifts import shift_figure
from hybrid_mpi.report.sky_map import SkyView

MAX_MAPS = 30
MAP_INCHES = 5.0


class Panel(NamedTuple):
    section: str  # with `subject`, it names the figure's file
    subject: str
    caption: str
    figure: Figure


def shift_panels(shifts: Shifts, all_methods: Sequence[str]) -> Iterator[Panel]:
    for scenario in shifts:
        figure = shift_figure(shifts, scenario, all_methods)
        yield Panel("shifts", scenario, f"{scenario}: what each method does to fitted parameters.", figure)


@dataclass(frozen=True)
class Panels:
    results: Results
    scenarios: Sequence[str]  # each has a row that is done
    methods: Sequence[str]
    skip_diverged: bool
    pairs: Sequence[str] | None = None  # with shells, those to draw; by default all

    def __iter__(self) -> Iterator[Panel]:
        if not self.results.shells:
            yield from self._cleaning()
            yield from self._survey()
            return
        if distributions := self.results.provenance.get("redshifts"):  # earlier releases stored none
            yield Panel("survey", "redshifts", redshifts.CAPTION, redshifts.redshift_figure(distributions))
        if len(self.results.pairs) > 1:
            yield from map(self._overview, self.scenarios)
        one_survey = "survey/templates" in self.results._constants
        for label, view in self.results._views(self.pairs).items():
            own = replace(self, results=view)
            panels = map(own._cross, self.scenarios) if view._pair else own._cleaning()
            name = label if view._pair else view._shown[0]
            for panel in chain(panels, () if one_survey or view._pair else own._survey()):
                yield Panel(
                    panel.section, f"{name}-{panel.subject}", f"{name}: {panel.caption}", panel.figure
                )
        if one_survey:
            yield from self._survey()

    def _title(self, scenario: str) -> str:
        return of_pair(self.results._pair or "".join(self.results._shown), scenario)

    def _overview(self, scenario: str) -> Panel:
        results, band = self.results, self.results.default_bands[0]
        names = list(dict.fromkeys(name for label in results.pairs for name in label.split("*")))
        biases = {method: np.full((len(names),) * 2, np.nan) for method in self.methods}
        for label, view in results._views().items():
            column, row = sorted(map(names.index, label.split("*")))
            spectrum: Spectrum = "cross" if view._pair else "bandpower"
            for method, matrix in biases.items():
                errors = view.errors(
                    scenario, method, [band], spectrum=spectrum, skip_diverged=self.skip_diverged
                )
                matrix[row, column] = np.nan if errors.diverged else errors.bias[0]
        figure = pair_figure(f"{scenario}, ℓ {band[0]}–{band[1]}", names, biases)
        caption = f"{scenario}: the bias of every pair on large scales, left blank where a method diverged."
        return Panel("pairs", scenario, caption, figure)

    def _cross(self, scenario: str) -> Panel:
        panel = self._bias(scenario, "cross")
        panel.figure.axes[0].set_ylabel(CROSS_LABEL)
        return panel._replace(section="cross")

    def _cleaning(self) -> Iterator[Panel]:
        for scenario in self.scenarios:
            for spectrum in self.results.spectra:
                yield self.errors(scenario, spectrum)
            yield self._bias(scenario)
            yield from self._recovery(scenario)
        if "hybrid" in self.methods and self.scenarios:
            values = (chain_values(self.results, f"chain_{x}", self.scenarios) for x in ("acceptance", "gap"))
            for name, figure in chain_figures(*values).items():
                yield Panel("chains", name, f"The {name} of each chain.", figure)

    def errors(self, scenario: str, spectrum: Spectrum) -> Panel:
        results = self.results
        curves = {
            method: results.errors(scenario, method, spectrum=spectrum, skip_diverged=self.skip_diverged)
            for method in self.methods
        }
        figure = error_figure(self._title(scenario), curves, results.methods, results.f_sky)
        caption = f"{scenario}: {SPECTRUM_TITLES[spectrum]}, {results.counts(scenario).done} mocks."
        if exact := [method for method, errors in curves.items() if (errors.median <= NEGLIGIBLE).all()]:
            caption += f" The median is zero, and so has no line, for {', '.join(exact)}."
        return Panel(spectrum if spectrum.startswith("redshift") else "errors", scenario, caption, figure)

    def _bias(self, scenario: str, spectrum: Spectrum = "bandpower") -> Panel:
        curves = {
            method: self.results.errors(scenario, method, spectrum=spectrum, skip_diverged=self.skip_diverged)
            for method in self.methods
        }
        figure = bias_figure(self._title(scenario), curves, self.results.methods)
        return Panel("bias", scenario, f"{scenario}: the bias of each bandpower.", figure)

    def _recovery(self, scenario: str) -> Iterator[Panel]:
        for parameter, symbol in (("epsilon", "ε"), ("beta", "β")):
            found = {
                method: self.results.recovery(scenario, method, parameter, skip_diverged=self.skip_diverged)  # type: ignore[arg-type]
                for method in self.methods
            }
            if found := {method: own for method, own in found.items() if np.isfinite(own.recovered).any()}:
                figure = recovery_figure(self._title(scenario), symbol, found, self.results.methods)
                yield Panel(parameter, scenario, f"{scenario}: {symbol}.", figure)

    def _survey(self) -> Iterator[Panel]:
        results, names = self.results, self.results.templates
        coverage, templates = results.constant("survey/coverage"), results.constant("survey/templates")
        view = SkyView(
            results._attributes["nside"], results.constant("survey/pixel"), results._attributes["frame"]
        )
        footprint = view.figure(coverage, "footprint", "coverage", limits=(0, 1), colours="Blues")
        yield Panel("survey", "footprint", "The observed fraction of each pixel; grey is outside.", footprint)
        correlations = correlation_figure(names, (templates * coverage) @ templates.T / coverage.sum())
        yield Panel("survey", "correlations", "The templates' correlations on the footprint.", correlations)
        for name, values in zip(names[:MAX_MAPS], templates, strict=False):
            figure = view.figure(values, name, r"$\delta M$", centre=0, width=MAP_INCHES)
            yield Panel("template", name, f"{name}: from {values.min():.1f}σ to {values.max():.1f}σ.", figure)
