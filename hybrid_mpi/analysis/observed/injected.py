"""The scenario that gives mocks the contamination which a method has fitted, whatever its shape."""

from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.sky.contamination import beta_limits, modulation
from hybrid_mpi.survey.prepared import Survey

LOWEST_FACTOR = 0.005
ROUNDING = 1e-9


def fitted_scenario(fit: Fit, survey: Survey) -> Scenario:
    """The method's ε and β, and as maps whatever else its correction holds.

    Where it has neither, ζ stands in for that linear part: as β if the method divides, else as ε.
    """
    correction, zeros = fit.correction, np.zeros_like(fit.zeta)
    epsilon, beta = (zeros if x is None else np.nan_to_num(x) for x in (correction.epsilon, correction.beta))
    if correction.epsilon is None and correction.beta is None:
        epsilon, beta = (zeros, fit.zeta) if np.ptp(correction.multiplicative) else (fit.zeta, zeros)
    unit = fit.observed_mean / fit.cleaned_mean
    epsilon = epsilon * fit.observed_mean / fit.cleaned_mean
    beta = np.clip(beta, *beta_limits(survey.templates, LOWEST_FACTOR))
    rest = {
        "multiplicative": correction.multiplicative / modulation(beta, survey.templates),
        "additive": unit * correction.additive - epsilon @ survey.templates,
    }

    def by_name(amplitudes: Floats) -> dict[str, float]:
        return {name: float(x) for name, x in zip(survey.names, amplitudes, strict=True) if x}

    def as_source(values: Floats) -> dict[str, Any]:
        return {"array": survey.footprint.expand(values, np.nan), "frame": survey.frame}

    corrects = np.ptp(correction.multiplicative) or np.ptp(correction.additive)  # else ζ is all that we know
    maps = {key: as_source(values) for key, values in rest.items() if corrects and np.ptp(values) > ROUNDING}
    return Scenario.model_validate({"epsilon": by_name(epsilon), "beta": by_name(beta), **maps})
