"""How much the result rests on the method, and on the templates."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from hybrid_mpi.cleaning.amplitudes import correlated_groups
from hybrid_mpi.cleaning.dipole import MeasuredDipole
from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.forecast import ShellMocks
from hybrid_mpi.cleaning.null_tests import NullTests
from hybrid_mpi.cleaning.spectra import MeasuredBandpowers
from hybrid_mpi.cleaning.trend_tests import FALSE_ALARMS
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.experiment.pipeline import Pipeline

MAX_LEFT_OUT = 12
LEAST_SCATTER = 0.02  # of the statistical error. Two methods may agree exactly on every mock


@dataclass(frozen=True, eq=False)
class MethodDifference:
    """One method's cleaned bandpowers less the main one's, beside the same difference in their mocks."""

    measured: Floats
    in_mocks: Floats
    scatter: Floats
    p_value: float
    differs: bool
    in_errors: Floats  # of the debiased bandpowers, over the main method's errors


@dataclass(frozen=True, eq=False)
class ComparedMethod:
    """What another method makes of the same map."""

    flags: list[str]
    tests: NullTests
    bandpowers: MeasuredBandpowers
    difference: MethodDifference
    dipole: MeasuredDipole | None


@dataclass(frozen=True, eq=False)
class LeftOut:
    """How the cleaned bandpowers change without some templates; NaN if the method then fails."""

    templates: tuple[str, ...]
    change: Floats
    in_errors: Floats


def difference(
    bands: MeasuredBandpowers,
    mocks: ShellMocks,
    main: MeasuredBandpowers,
    main_mocks: ShellMocks,
    unit: float,
) -> MethodDifference:
    """Compare one method's bandpowers with the main method's, on the map and in the mocks.

    `unit` takes a bandpower from the mocks' n̄ to the map's.
    """
    main = main.of_this_method()
    _, ours, theirs = np.intersect1d(mocks.mocks, main_mocks.mocks, return_indices=True)
    paired = unit * (mocks.change[ours] - main_mocks.change[theirs])
    scatter = np.maximum(paired.std(axis=0, ddof=1), LEAST_SCATTER * main.error("debiased"))
    measured = bands.after - main.after
    sigmas = (measured - paired.mean(axis=0)) / (scatter * np.sqrt(1 + 1 / len(paired)))
    p_value = min(1.0, len(sigmas) * 2 * float(stats.t.sf(np.abs(sigmas).max(), len(paired) - 1)))
    in_errors = (bands.debiased - main.debiased) / main.error("debiased")
    return MethodDifference(
        measured, paired.mean(axis=0), scatter, p_value, p_value < FALSE_ALARMS, in_errors
    )


def sets_to_leave_out(pipeline: Pipeline, fit: MapFit) -> list[tuple[str, ...]]:
    """Each correlated group that acts, and each template that does, the strongest first."""
    groups = [rows for rows, _ in correlated_groups(pipeline) if fit.active[rows].any()]
    used = sorted(np.flatnonzero(fit.active), key=lambda row: -abs(fit.zeta[row]))
    names = pipeline.survey.names
    return [*(tuple(names[row] for row in rows) for rows in groups), *((names[row],) for row in used)]
