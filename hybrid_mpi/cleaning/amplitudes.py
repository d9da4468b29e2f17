"""ζ, ε and β of the observed map with their errors, and the joint effect of correlated templates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from hybrid_mpi.analysis.sampling import chance_of
from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.forecast import ShellMocks
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.experiment.pipeline import Pipeline


@dataclass(frozen=True, eq=False)
class ResponseCurve:
    """The fractional `change` in the density at the values `at` of a template, the others being average."""

    at: Floats
    change: Floats
    error: Floats
    scale_dependent: bool


@dataclass(frozen=True, eq=False)
class TemplateAmplitudes:
    """One template's amplitudes over n̄, NaN where there is none. The docs of summary.json define each."""

    active: bool
    power_law_index: float
    zeta_alone: float
    zeta_alone_error: float
    zeta_with_all: float
    zeta_with_all_error: float
    zeta: float
    zeta_error: float
    epsilon: float
    epsilon_error: float
    beta: float
    beta_error: float
    epsilon_mock_bias: float
    beta_mock_bias: float
    response: ResponseCurve | None = None


@dataclass(frozen=True, eq=False)
class TemplateGroup:
    """Correlated templates, and the rms of their summed terms."""

    templates: list[str]
    correlation: Floats
    active: bool
    p_value: float
    zeta_rms_if_independent: float
    zeta_rms: float
    zeta_rms_error: float
    epsilon_rms: float
    epsilon_rms_error: float
    beta_rms: float
    beta_rms_error: float


@dataclass(frozen=True)
class Interaction:
    """Two templates whose product the method used, and its rms effect."""

    templates: tuple[str, str]
    rms: float


def correlated_groups(pipeline: Pipeline) -> list[tuple[Integers, Floats]]:
    """The templates that a chain of strong correlations links, each group with its correlation matrix."""
    survey = pipeline.survey
    correlation = (survey.templates * survey.footprint.weights) @ survey.templates.T
    linked = np.abs(correlation) >= pipeline.config.clean.group_correlation
    count, labels = connected_components(linked, directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [(rows, correlation[np.ix_(rows, rows)]) for rows in groups if len(rows) > 1]


@dataclass(frozen=True, eq=False)
class _Amplitude:
    """One of ζ, ε and β for every template, over n̄. NaN where the method has none."""

    value: Floats
    mocks: Floats  # (mock, template)
    least_error: Floats  # a threshold or a prior makes an estimate steadier on mocks than it is accurate
    scale_error: float  # relative, from that of an external n̄

    @property
    def covariance(self) -> Floats:
        scatter = np.atleast_2d(np.cov(self.mocks, rowvar=False))
        shortfall = np.fmax(self.least_error**2 - np.diag(scatter), 0)
        return scatter + np.diag(shortfall) + self.scale_error**2 * np.outer(self.value, self.value)

    def joint(self, rows: Integers, correlation: Floats) -> tuple[float, float]:
        """The rms of Σ a_i δM_i over `rows`, and its error."""
        pull, covariance = correlation @ self.value[rows], self.covariance[np.ix_(rows, rows)]
        rms = float(np.sqrt(self.value[rows] @ pull))
        # At zero there is no slope to follow: give the rms that the errors alone would make.
        variance = pull @ covariance @ pull / rms**2 if rms else np.sum(correlation * covariance)
        return rms, float(np.sqrt(variance))


class AmplitudeEstimator:
    """Gives a fit's amplitudes the errors that its mocks show. `pipeline` is calibrated."""

    def __init__(self, pipeline: Pipeline, fit: MapFit, mocks: ShellMocks) -> None:
        self._pipeline, self._survey, self._fit, self._mocks = pipeline, pipeline.survey, fit, mocks
        self._regression = pipeline.estimators.trend_meter.regression
        self._projections = self._regression.project(fit.observed.density)
        self._scale = scale = fit.observed_mean / fit.mean_count
        correction, unknown = fit.correction, np.full(len(fit.zeta), np.nan)
        # Each mock gets its n̄ as the observed map did.
        means = np.ones(len(mocks)) if fit.external_mean else mocks.cleaned_mean
        mock_scale = fit.mock_unit / means[:, None]
        scale_error = fit.external_mean_error / fit.mean_count

        def given(values: Floats | None) -> Floats:
            return unknown if values is None else np.asarray(values, float)

        zetas = mock_scale * [self._regression.fit(each, fit.active) for each in mocks.projections]
        # A method without errors of its own knows ε no better than ζ.
        stated = scale * given(correction.epsilon_error)
        least = np.where(np.isnan(stated), zetas.std(axis=0, ddof=1), stated)
        epsilons = mock_scale * mocks.epsilon
        self._kinds = {
            "zeta": _Amplitude(scale * fit.zeta, zetas, unknown, scale_error),
            "epsilon": _Amplitude(scale * given(correction.epsilon), epsilons, least, scale_error),
            "beta": _Amplitude(given(correction.beta), mocks.beta, given(correction.beta_error), 0),
        }

    def of_templates(self) -> dict[str, TemplateAmplitudes]:
        """A template that the method left alone has amplitudes of 0 without errors."""
        fit, regression = self._fit, self._regression
        everything = np.ones_like(fit.active)
        columns: dict[str, Any] = {
            "active": fit.active,
            "power_law_index": self._survey.power_law_indices,
            "zeta_alone": self._scale * self._projections / np.diag(regression.gram),
            "zeta_alone_error": self._scale * regression.scatter_alone(),
            "zeta_with_all": self._scale * regression.fit(self._projections, everything),
            "zeta_with_all_error": self._scale * regression.errors(everything),
        }
        for name, kind in self._kinds.items():
            columns[name] = kind.value
            columns[f"{name}_error"] = np.where(fit.active, np.sqrt(np.diag(kind.covariance)), np.nan)
        # The mocks hold the whole fit, even where a steep β reaches them in part as a map.
        for name in ("epsilon", "beta"):
            bias = self._kinds[name].mocks.mean(axis=0) - self._kinds[name].value
            columns[f"{name}_mock_bias"] = np.where(fit.active, bias, np.nan)
        if (responses := fit.correction.responses) is not None:
            curves = enumerate(zip(responses.at, responses.change, responses.error, strict=True))
            columns["response"] = [
                ResponseCurve(at, change, error, row in responses.scale_dependent)
                for row, (at, change, error) in curves
            ]
        return {
            name: TemplateAmplitudes(**{key: column[row] for key, column in columns.items()})
            for row, name in enumerate(self._survey.names)
        }

    def of_interactions(self) -> list[Interaction]:
        responses, names = self._fit.correction.responses, self._survey.names
        pairs = sorted(responses.interactions.items(), key=lambda item: -item[1]) if responses else []
        return [Interaction((names[i], names[j]), rms) for (i, j), rms in pairs]

    def of_groups(self) -> list[TemplateGroup]:
        return [self._group(*group) for group in correlated_groups(self._pipeline)]

    def _group(self, rows: Integers, correlation: Floats) -> TemplateGroup:
        active = bool(self._fit.active[rows].any())
        group: dict[str, Any] = {
            "templates": [self._survey.names[row] for row in rows],
            "correlation": correlation,
            "active": active,
            "p_value": chance_of(self._projections[rows], self._regression.null_projections[:, rows]),
            "zeta_rms_if_independent": np.linalg.norm(self._kinds["zeta"].value[rows]),
        }
        for name, kind in self._kinds.items():
            rms, error = kind.joint(rows, correlation)
            group |= {f"{name}_rms": rms, f"{name}_rms_error": error if active else np.nan}
        return TemplateGroup(**group)
