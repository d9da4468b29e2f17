"""The shifts of parameters that a forecast gives."""

from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.analysis.shifts.measure import measure_shifts
from hybrid_mpi.analysis.shifts.outcome import as_summary
from hybrid_mpi.config.for_cleaning import SCENARIO


def forecast_shifts(rows: Rows) -> dict[str, Any]:
    """Without the mocks on which a method diverged or went wild, in any shell."""
    shells, mocks = [rows.shell(name) for name in rows.shells] or [rows], rows.mocks(SCENARIO)
    with rows._opened():
        wild = {
            method: np.any([~np.isin(mocks, Forecast.read(shell, method).mocks) for shell in shells], axis=0)
            for method in rows.methods
        }
    return as_summary(measure_shifts(rows, skip_diverged=True, wild=wild))
