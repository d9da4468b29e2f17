"""The ensemble of correlated shells with their fitted contamination, as its result file holds it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.shell_names import PAIR_BANDPOWER, PAIR_REFERENCE, pair_label
from hybrid_mpi.config.for_cleaning import SCENARIO, UNCORRECTED
from hybrid_mpi.sky.correlations import Pair


def per_pair(factors: Mapping[str, Floats | float], pairs: Sequence[Pair]) -> Floats:
    """What a factor on each map does to each pair's bandpowers, with axes (…, pair, 1). The default is 1."""
    products = np.broadcast_arrays(*(factors.get(a, 1.0) * factors.get(b, 1.0) for a, b in pairs))
    return np.stack(products, axis=-1)[..., None]


@dataclass(frozen=True, eq=False)
class JointForecast:
    """(mock, pair, band), for the mocks that are sound in every shell."""

    before: Floats  # these two take n̄ as the observed maps do
    after: Floats
    change: Floats  # what cleaning leaves, against the same galaxies without systematics

    @classmethod
    def read(
        cls, rows: Rows, method: str, pairs: Sequence[Pair], external: Collection[str]
    ) -> "JointForecast":
        """The shells in `external` know their n̄."""
        shells = {name: rows.shell(name) for name in rows.shells}
        sound = reduce(np.intersect1d, (Forecast.read(own, method).mocks for own in shells.values()))
        kept = np.isin(rows.mocks(SCENARIO), sound)
        if kept.mean() <= 0.5:
            raise RunError(
                f"The method {method!r} diverges in some shell on {np.count_nonzero(~kept)} of {len(kept)} "
                "mocks. Choose another clean.method, or clean fewer shells together."
            )
        chosen = [rows.pairs.index(pair_label(pair)) for pair in pairs]

        def bandpowers(dataset: str, of: str | None = None) -> Floats:
            return rows.read(dataset, SCENARIO, of)[kept][:, chosen]

        def means(dataset: str, of: str | None = None, but: Collection[str] = ()) -> Floats:
            found = {name: own.read(dataset, SCENARIO, of)[kept] for name, own in shells.items()}
            return per_pair({name: x for name, x in found.items() if name not in but}, pairs)

        after = bandpowers(PAIR_BANDPOWER, method)
        return cls(
            before=bandpowers(PAIR_BANDPOWER, UNCORRECTED) / means("trends/mean", UNCORRECTED, external),
            after=after / means("trends/mean", method, external),
            change=after * means("trends/reference_mean") / means("trends/mean", method)
            - bandpowers(PAIR_REFERENCE),
        )
