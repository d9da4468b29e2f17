"""Tests of a map's large scales against smooth patterns: the latitudes, and the templates' smooth parts.

They use the full covariance of the map's means in cells, so their power does not rest on the number of mocks.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.binning import Binning
from hybrid_mpi.sky.cells import CellLikelihood, Cells, Group
from hybrid_mpi.sky.coordinates import latitudes
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.survey.prepared import Survey
from hybrid_mpi.survey.template_span import TemplateSpan, latitude_groups

BINS = 10
TAIL_DEGREES = 60  # lognormal skies stray further than Gaussian ones, however well the spectrum is known


@dataclass(frozen=True)
class LatitudeTrend:
    """The density's `contrast` in tenths of the area, whose mean latitudes are `degrees`."""

    rms: float
    p_value: float
    degrees: Floats
    contrast: Floats

    def __str__(self) -> str:
        return f"{self.rms:.1%} rms"


@dataclass(frozen=True)
class SmoothTerm:
    """The group of smooth terms that stands out most. Its p-value allows for all that were tried."""

    term: str
    p_value: float

    def __str__(self) -> str:
        return self.term


class SmoothTrends:
    """Measures maps of one survey, whose shot noise is about that of `cleaned`. A large map is binned."""

    def __init__(self, survey: Survey, cleaned: Observation) -> None:
        self._binning = binning = Binning(survey.footprint)
        survey, cleaned = survey.binned(binning), binning.coarsened(cleaned)
        self._survey, self._cells = survey, (cells := Cells(footprint := survey.footprint))
        unit = footprint.mean(cleaned.density)
        noise = 0.0 if cleaned.noise is None else footprint.mean(cleaned.noise * footprint.coverage) / unit**2
        spectrum = survey.spectrum.clip(min=1e-8 * survey.spectrum.max())
        self._likelihood = CellLikelihood(cells, noise, spectrum)
        self._spectra = spectrum, spectrum + (0.0 if survey.spectrum_error is None else survey.spectrum_error)
        span = TemplateSpan(cells, survey.templates[: survey.own_templates], cleaned.density, None)
        self._terms = {key: rows for key, rows in span.in_cells().items() if key[0] != "dipole"}

    def _chances(self, density: Floats, groups: Mapping[Group, Floats]) -> dict[Group, float]:
        """Each group's p-value, from a χ² that becomes an F statistic where the spectrum is uncertain."""
        means = self._cells.means(density / self._survey.footprint.mean(density) - 1)
        likely, higher = (self._likelihood.chi_squares(means, each, groups) for each in self._spectra)
        chances = {}
        for key, (square, terms) in likely.items():
            error = np.log(max(square, 1e-300) / max(higher[key][0], 1e-300))
            degrees = 1 / (1 / TAIL_DEGREES + error**2 / 2)
            chances[key] = float(stats.f.sf(square / terms, terms, degrees)) if terms else 1.0
        return chances

    def of_latitudes(self, density: Floats) -> dict[str, LatitudeTrend]:
        """The trend with each latitude. There are none if the survey's frame is unknown."""
        footprint, frame, found = self._survey.footprint, self._survey.frame, {}
        if frame is None:
            return {}
        density = self._binning.means(density)
        chances = self._chances(density, latitude_groups(self._cells, frame))
        for name, degrees in latitudes(self._cells.directions, frame).items():
            own = [chance for key, chance in chances.items() if key[1] == name]
            bins = np.searchsorted(np.quantile(degrees, np.arange(1, BINS) / BINS), degrees)
            shares = np.bincount(bins, footprint.weights).clip(min=1e-300)
            centres, contrast = (
                np.bincount(bins, footprint.weights * values) / shares
                for values in (degrees, density / footprint.mean(density) - 1)
            )
            rms = float(np.sqrt(shares @ contrast**2))
            found[name] = LatitudeTrend(rms, min(1.0, len(own) * min(own)), centres, contrast)
        return found

    def of_templates(self, density: Floats) -> SmoothTerm:
        chances = self._chances(self._binning.means(density), self._terms)
        kind, *rows = worst = min(chances, key=chances.__getitem__)
        names = " × ".join(self._survey.names[int(row)] for row in rows)
        term = {
            "every line": "all templates together",
            "bends": f"a bend in {names}",
            "smoothed": f"smoothed {names}",
        }
        return SmoothTerm(term.get(kind, names), min(1.0, len(chances) * chances[worst]))
