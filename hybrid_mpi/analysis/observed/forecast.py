"""The ensemble with the fitted contamination, as its result file holds it. It gives every error bar."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.stats import median_abs_deviation

from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.config.for_cleaning import SCENARIO, UNCORRECTED
from hybrid_mpi.experiment.trends import Trends

WILD_SIGMAS = 6.0
Statistic = Callable[[Floats], Floats]  # a linear function of a pseudo-spectrum


@dataclass(frozen=True, eq=False)
class Forecast:
    """The mocks on which the method neither diverged nor went wild, each over its true n̄."""

    before: Floats  # these three are bandpowers
    after: Floats
    reference: Floats
    epsilon: Floats
    beta: Floats
    true_epsilon: Floats
    true_beta: Floats
    projections: Floats  # of the contaminated map
    observed_mean: Floats
    cleaned_mean: Floats
    trends: Trends  # of the cleaned map
    change: Floats  # after − reference, once the mock is over its own mean as a real map is
    flags: Integers
    mocks: Integers  # their indices
    diverged: int  # how many were left out for that
    wild: int  # and how many for an error far beyond that of the rest

    def __len__(self) -> int:
        return len(self.after)

    @property
    def total(self) -> int:
        return len(self) + self.diverged + self.wild

    def share(self, flag: Flag) -> float:
        return float(np.mean(self.flags & int(flag) != 0))

    def of_statistic(self, statistic: Statistic, rows: Rows, method: str) -> "Forecast":
        """The same mocks, with `statistic` in place of the bandpowers."""
        kept = np.isin(rows.mocks(SCENARIO), self.mocks)

        def read(dataset: str, of: str | None = None) -> Floats:
            return np.array([statistic(pseudo) for pseudo in rows.read(dataset, SCENARIO, of)[kept]])

        after, reference = read("trends/spectrum", method), read("trends/reference_spectrum")
        scale = (rows.read("trends/reference_mean", SCENARIO)[kept] / self.cleaned_mean)[:, None]
        before, change = read("trends/spectrum", UNCORRECTED), scale**2 * after - reference
        return replace(self, before=before, after=after, reference=reference, change=change)

    @classmethod
    def read(cls, rows: Rows, method: str) -> "Forecast":
        kept = sound = rows.read("flags", SCENARIO, method) & int(Flag.DIVERGED) == 0

        def read(dataset: str, of: str | None = None) -> Any:
            return rows.read(dataset, SCENARIO, of)[kept]

        scale = (read("trends/reference_mean") / read("trends/mean", method))[:, None]
        reference = read("trends/reference_bandpower")
        change = scale**2 * read("trends/bandpower", method) - reference
        tame = ~wild_mocks(change, reference)
        kept = sound.copy()
        kept[sound] = tame
        return cls(
            before=read("trends/bandpower", UNCORRECTED),
            after=read("trends/bandpower", method),
            reference=reference[tame],
            epsilon=read("epsilon", method),
            beta=read("beta", method),
            true_epsilon=read("true_epsilon"),
            true_beta=read("true_beta"),
            projections=read("trends/observed_projections"),
            observed_mean=read("trends/mean", UNCORRECTED),
            cleaned_mean=read("trends/mean", method),
            trends=Trends(*(read(f"trends/{field.name}", method) for field in fields(Trends))),
            change=change[tame],
            flags=read("flags", method),
            mocks=rows.mocks(SCENARIO)[kept],
            diverged=int((~sound).sum()),
            wild=int((~tame).sum()),
        )


def wild_mocks(change: Floats, reference: Floats) -> Booleans:
    """Those whose error in some band dwarfs both the other mocks' errors and the statistical one."""
    if not len(change):
        return np.zeros(0, bool)
    usual = np.maximum(median_abs_deviation(change, scale="normal"), reference.std(axis=0))
    return ~(np.abs(change - np.median(change, axis=0)) <= WILD_SIGMAS * usual).all(axis=1)
