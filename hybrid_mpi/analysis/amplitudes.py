"""What the methods found of each template, against what was injected."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.common.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Recovery:
    """Means over mocks, one for each template; NaN where the method has no such number."""

    templates: tuple[str, ...]
    injected: Floats
    recovered: Floats  # a template that was not active counts as 0
    error: Floats  # of recovered − injected
    scatter: Floats  # of recovered − injected in one mock
    mocks: int
    diverged: int


@dataclass(frozen=True, eq=False)
class Detection:
    """Shares of the tests that found a template active; NaN where there was no such test."""

    templates: tuple[str, ...]
    rate: Floats  # for each template
    detected: float  # of the templates that were injected
    detected_error: float
    false_alarms: float  # of those that were not, however well they correlate with one that was
    false_alarms_error: float
    any_active: float  # the share of mocks with at least one active template
    mocks: int


def recovery(templates: tuple[str, ...], injected: Floats, recovered: Floats, diverged: int) -> Recovery:
    miss = recovered - injected
    return Recovery(
        templates,
        injected=sampling.mean(injected),
        recovered=sampling.mean(recovered),
        error=sampling.standard_error(miss),
        scatter=sampling.scatter(miss),
        mocks=len(miss),
        diverged=diverged,
    )


def detection(templates: tuple[str, ...], injected: Booleans, active: Floats) -> Detection:
    """`active` is 0 or 1, and NaN for a template that the method did not test."""
    tested, found = np.isfinite(active), active == 1
    return Detection(
        templates,
        sampling.mean(active.astype(float)),
        *_share(found, tested & injected),
        *_share(found, tested & ~injected),
        any_active=float(found.any(axis=1).mean()) if tested.any() else np.nan,
        mocks=len(active),
    )


def _share(found: Booleans, tested: Booleans) -> tuple[float, float]:
    """Correlated templates light up together, so the error comes from whole mocks."""
    if not tested.any():
        return np.nan, np.nan
    hits, trials = (found & tested).sum(axis=1), tested.sum(axis=1)
    share = hits.sum() / trials.sum()
    if share in (0, 1):
        return float(share), 1 / (len(hits) + 1)  # Wilson's 68% interval; the scatter would say 0
    return float(share), float(sampling.standard_error((hits - share * trials) / trials.mean()))
