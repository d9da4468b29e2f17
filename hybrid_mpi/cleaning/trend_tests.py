"""What a null test is, and the test of the density against each template."""

from dataclasses import dataclass, replace
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np
from scipy import stats

from hybrid_mpi.analysis.sampling import chance_of
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.experiment.trends import TrendMeter, Trends

FALSE_ALARMS = 0.01  # for all templates together
LEVEL = FALSE_ALARMS / 2  # for each test that is not a single template's
WORSE = 1.1  # the change in a trend's rms that counts
# A fit nulls its own statistic, in the mocks too, so their scatter is held above these shares of an
# untouched sky's. A remnant below that is harmless.
LEAST_SCATTER = {"correlations": 0.5, "projections": 1.0}

Trend = Literal["none", "removed", "remains", "worse"]


class Finding(Protocol):
    """What a test finds in one map. It is a dataclass, which the summary lists, and prints as a few words."""

    @property
    def p_value(self) -> float: ...


F = TypeVar("F", bound=Finding, covariant=True)


@dataclass(frozen=True, eq=False)
class NullTest(Generic[F]):
    """One test, of the map before and after cleaning."""

    name: str  # as the verdict and the report call it
    place: tuple[str, ...]  # the keys under which the summary holds it
    trend: Trend
    before: F
    after: F
    warning: str = ""  # what the user is told if it fails

    @property
    def failed(self) -> bool:
        return self.trend in ("remains", "worse")


def trend_of(before: Finding, after: Finding, level: float) -> Trend:
    """A finding counts if its p-value is below `level`."""
    return "remains" if after.p_value < level else "removed" if before.p_value < level else "none"


@dataclass(frozen=True, eq=False)
class TemplateTrend:
    """The density's `contrast` in the bins of one template, and its correlation with it."""

    correlation: float
    correlation_error: float
    significance: float
    p_value: float
    rms: float
    contrast: Floats
    contrast_error: Floats


def template_tests(
    meter: TrendMeter, observed: Trends, cleaned: Trends, *, uncontaminated: Trends, cleaned_mocks: Trends
) -> list[NullTest[TemplateTrend]]:
    """The observed map is held against uncontaminated mocks; the cleaned one against cleaned mocks.

    Those give the scatter only. The hypothesis is no trend at all, so a method's own bias is not excused.
    """
    before = _tests(meter, observed, uncontaminated, uncontaminated)
    after = _tests(meter, cleaned, cleaned_mocks, uncontaminated)
    # A method that fails on the map fails on the mocks too, and their scatter would hide it.
    unexcused = _tests(meter, cleaned, uncontaminated, uncontaminated)

    level = FALSE_ALARMS / len(before)
    results = []
    for name, old, new, strict in zip(meter.names, before, after, unexcused, strict=True):
        if new.rms * WORSE > old.rms:
            new = replace(new, p_value=min(new.p_value, strict.p_value))
        trend = trend_of(old, new, level)
        if trend == "remains" and new.rms > WORSE * old.rms:
            trend = "worse"
        results.append(NullTest(name, ("templates", name), trend, old, new))
    return results


def _tests(meter: TrendMeter, measured: Trends, mocks: Trends, uncontaminated: Trends) -> list[TemplateTrend]:
    def scatter(name: str) -> Floats:
        own, plain = (getattr(each, name).std(axis=0, ddof=1) for each in (mocks, uncontaminated))
        return np.maximum(own, LEAST_SCATTER[name] * plain)

    correlation_errors = scatter("correlations")
    significances = measured.projections / scatter("projections")
    strongest = np.maximum(np.abs(significances), np.abs(measured.correlations) / correlation_errors)
    tests = []
    for row, shares in enumerate(meter.shares):
        profile = measured.profiles[row, : len(shares)]
        expected = np.ascontiguousarray(mocks.profiles[:, row, : len(shares)])
        slope_p = 2 * stats.t.sf(strongest[row], len(expected) - 1)
        # The bins average to zero, so the last one adds nothing.
        shape_p = chance_of(profile[:-1], expected[:, :-1])
        tests.append(
            TemplateTrend(
                correlation=measured.correlations[row],
                correlation_error=correlation_errors[row],
                significance=significances[row],
                p_value=min(1.0, 3 * np.fmin(slope_p, shape_p)),  # Bonferroni, for two slopes and the shape
                rms=float(np.sqrt(shares @ profile**2)),
                contrast=profile,
                contrast_error=expected.std(axis=0, ddof=1),
            )
        )
    return tests
