"""How much the result rests on the method, and on the templates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from hybrid_mpi.analysis.observed.bandpowers import MeasuredBandpowers
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.observed.null_tests import FALSE_ALARMS
from hybrid_mpi.common.arrays import Floats

MAX_LEFT_OUT = 12
LEAST_SCATTER = 0.02  # of the statistical error. Two methods may agree exactly on every mock


def difference(
    bands: MeasuredBandpowers,
    forecast: Forecast,
    main: MeasuredBandpowers,
    main_forecast: Forecast,
    unit: float,
) -> dict[str, Any]:
    """One method's cleaned bandpowers less the main one's, against the same difference in their paired mocks.

    `unit` takes a bandpower from the mocks' n̄ to the map's.
    """
    _, ours, theirs = np.intersect1d(forecast.mocks, main_forecast.mocks, return_indices=True)
    paired = unit * (forecast.change[ours] - main_forecast.change[theirs])
    scatter = np.maximum(paired.std(axis=0, ddof=1), LEAST_SCATTER * main.error("debiased"))
    measured = bands.after - main.after
    sigmas = (measured - paired.mean(axis=0)) / (scatter * np.sqrt(1 + 1 / len(paired)))
    p_value = min(1.0, len(sigmas) * 2 * float(stats.t.sf(np.abs(sigmas).max(), len(paired) - 1)))
    return {
        "measured": measured,
        "in_mocks": paired.mean(axis=0),
        "scatter": scatter,
        "p_value": p_value,
        "differs": p_value < FALSE_ALARMS,
        "in_errors": (bands.debiased - main.debiased) / main.error("debiased"),
    }


def sets_to_leave_out(templates: Mapping[str, Any], groups: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """Each correlated group that acts, and each template that does, the strongest first."""
    used = sorted(
        (name for name in templates if templates[name]["active"]), key=lambda x: -abs(templates[x]["zeta"])
    )
    return [*(group["templates"] for group in groups if group["active"]), *([name] for name in used)]


def left_out(names: Sequence[str], bandpowers: Floats | None, main: MeasuredBandpowers) -> dict[str, Any]:
    """`bandpowers` is None where the method diverges without these templates."""
    change = np.full_like(main.after, np.nan) if bandpowers is None else bandpowers - main.after
    return {"templates": list(names), "change": change, "in_errors": change / main.error("debiased")}
