"""Every figure of a result file's report, made one at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hybrid_mpi.analysis import Results
from hybrid_mpi.analysis.formats import NEGLIGIBLE, SPECTRUM_TITLES
from hybrid_mpi.analysis.results import Spectrum
from hybrid_mpi.report.ensemble.chains import chain_figures
from hybrid_mpi.report.ensemble.spectrum_figures import bias_figure, error_figure
from hybrid_mpi.report.ensemble.template_figures import correlation_figure, recovery_figure
from hybrid_mpi.report.sky_map import SkyView

MAX_MAPS = 30
MAP_INCHES = 5.0


class Panel(NamedTuple):
    section: str  # with `subject`, it names the figure's file
    subject: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Panels:
    results: Results
    scenarios: Sequence[str]  # each has a row that is done
    methods: Sequence[str]
    skip_diverged: bool

    def __iter__(self) -> Iterator[Panel]:
        for scenario in self.scenarios:
            for spectrum in self.results.spectra:
                yield self.errors(scenario, spectrum)
            yield self._bias(scenario)
            yield from self._recovery(scenario)
        if "hybrid" in self.methods and self.scenarios:
            for name, figure in chain_figures(self.results, self.scenarios).items():
                yield Panel("chains", name, f"The {name} of each chain.", figure)
        yield from self._survey()

    def errors(self, scenario: str, spectrum: Spectrum) -> Panel:
        results = self.results
        curves = {
            method: results.errors(scenario, method, spectrum=spectrum, skip_diverged=self.skip_diverged)
            for method in self.methods
        }
        figure = error_figure(scenario, curves, results.methods, results.f_sky)
        caption = f"{scenario}: {SPECTRUM_TITLES[spectrum]}, {results.counts(scenario).done} mocks."
        if exact := [method for method, errors in curves.items() if (errors.median <= NEGLIGIBLE).all()]:
            caption += f" The median is zero, and so has no line, for {', '.join(exact)}."
        return Panel(spectrum if spectrum.startswith("redshift") else "errors", scenario, caption, figure)

    def _bias(self, scenario: str) -> Panel:
        curves = {
            method: self.results.errors(
                scenario, method, spectrum="bandpower", skip_diverged=self.skip_diverged
            )
            for method in self.methods
        }
        figure = bias_figure(scenario, curves, self.results.methods)
        return Panel("bias", scenario, f"{scenario}: the bias of each bandpower.", figure)

    def _recovery(self, scenario: str) -> Iterator[Panel]:
        for parameter, symbol in (("epsilon", "ε"), ("beta", "β")):
            found = {
                method: self.results.recovery(scenario, method, parameter, skip_diverged=self.skip_diverged)  # type: ignore[arg-type]
                for method in self.methods
            }
            if found := {method: own for method, own in found.items() if np.isfinite(own.recovered).any()}:
                figure = recovery_figure(scenario, symbol, found, self.results.methods)
                yield Panel(parameter, scenario, f"{scenario}: {symbol}.", figure)

    def _survey(self) -> Iterator[Panel]:
        results, names = self.results, self.results.templates
        with results._opened() as file:
            coverage, templates = file["survey/coverage"][:], file["survey/templates"][:]
        view = SkyView(
            results._attributes["nside"], results._labels["survey/pixel"], results._attributes["frame"]
        )
        footprint = view.figure(coverage, "footprint", "coverage", limits=(0, 1), colours="Blues")
        yield Panel("survey", "footprint", "The observed fraction of each pixel; grey is outside.", footprint)
        correlations = correlation_figure(names, (templates * coverage) @ templates.T / coverage.sum())
        yield Panel("survey", "correlations", "The templates' correlations on the footprint.", correlations)
        for name, values in zip(names[:MAX_MAPS], templates, strict=False):
            figure = view.figure(values, name, r"$\delta M$", centre=0, width=MAP_INCHES)
            yield Panel("template", name, f"{name}: from {values.min():.1f}σ to {values.max():.1f}σ.", figure)
