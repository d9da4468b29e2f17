"""ζ, ε and β of the observed map with their errors, and the joint effect of correlated templates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.sampling import chance_of
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.config.clean import CleanSettings
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.survey.prepared import Survey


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


class Amplitudes:
    def __init__(
        self, survey: Survey, regression: Regression, clean: CleanSettings, fit: Fit, forecast: Forecast
    ) -> None:
        self._survey, self._regression, self._fit, self._forecast = survey, regression, fit, forecast
        self._group_correlation = clean.group_correlation
        self._projections = self._regression.project(fit.observed.density)
        self._scale = scale = fit.observed_mean / fit.mean_count
        correction, unknown = fit.correction, np.full(len(fit.zeta), np.nan)
        # Each mock gets its n̄ as the observed map did.
        means = np.ones(len(forecast)) if clean.mean_count else forecast.cleaned_mean
        mock_scale = fit.cleaned_mean / fit.mean_count / means[:, None]
        scale_error = clean.mean_count_error / fit.mean_count

        def given(values: Floats | None) -> Floats:
            return unknown if values is None else np.asarray(values, float)

        zetas = mock_scale * [self._regression.fit(each, fit.active) for each in forecast.projections]
        # A method without errors of its own knows ε no better than ζ.
        stated = scale * given(correction.epsilon_error)
        least = np.where(np.isnan(stated), zetas.std(axis=0, ddof=1), stated)
        epsilons = mock_scale * forecast.epsilon
        self._kinds = {
            "zeta": _Amplitude(scale * fit.zeta, zetas, unknown, scale_error),
            "epsilon": _Amplitude(scale * given(correction.epsilon), epsilons, least, scale_error),
            "beta": _Amplitude(given(correction.beta), forecast.beta, given(correction.beta_error), 0),
        }

    def of_templates(self) -> list[dict[str, Any]]:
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
        epsilon, beta = self._forecast.true_epsilon[0], self._forecast.true_beta[0]
        injected = {"epsilon": epsilon * fit.cleaned_mean / fit.mean_count, "beta": beta}
        for name, values in injected.items():
            bias = self._kinds[name].mocks.mean(axis=0) - values
            columns[f"{name}_mock_bias"] = np.where(fit.active, bias, np.nan)
        if (responses := fit.correction.responses) is not None:
            columns["response"] = [
                {
                    "at": at,
                    "change": change,
                    "error": error,
                    "scale_dependent": row in responses.scale_dependent,
                }
                for row, (at, change, error) in enumerate(
                    zip(responses.at, responses.change, responses.error, strict=True)
                )
            ]
        return [{key: column[row] for key, column in columns.items()} for row in range(len(fit.zeta))]

    def of_interactions(self) -> list[dict[str, Any]]:
        responses, names = self._fit.correction.responses, self._survey.names
        pairs = sorted(responses.interactions.items(), key=lambda item: -item[1]) if responses else []
        return [{"templates": [names[i], names[j]], "rms": rms} for (i, j), rms in pairs]

    def of_groups(self) -> list[dict[str, Any]]:
        """Templates linked by a chain of strong correlations, and the rms of their summed terms."""
        survey = self._survey
        correlation = (survey.templates * survey.footprint.weights) @ survey.templates.T
        linked = np.abs(correlation) >= self._group_correlation
        count, labels = connected_components(linked, directed=False)
        groups = [np.flatnonzero(labels == label) for label in range(count)]
        return [self._group(rows, correlation[np.ix_(rows, rows)]) for rows in groups if len(rows) > 1]

    def _group(self, rows: Integers, correlation: Floats) -> dict[str, Any]:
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
        return group
