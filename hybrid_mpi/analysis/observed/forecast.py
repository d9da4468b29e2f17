"""The ensemble with the fitted contamination, as its result file holds it. It gives every error bar."""

from dataclasses import dataclass

from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.flags import Flag
from hybrid_mpi.config.for_cleaning import SCENARIO, UNCORRECTED
from hybrid_mpi.experiment.trends import Trends


@dataclass(frozen=True, eq=False)
class Forecast:
    """The mocks on which the method did not diverge, along the first axis, each over its true n̄."""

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
    diverged: int  # how many were left out

    def __len__(self) -> int:
        return len(self.after)

    @classmethod
    def read(cls, rows: Rows, method: str) -> "Forecast":
        kept = rows.read("flags", SCENARIO, method) & int(Flag.DIVERGED) == 0

        def read(dataset: str, of: str | None = None) -> Floats:
            return rows.read(dataset, SCENARIO, of)[kept]

        return cls(
            before=read("trends/bandpower", UNCORRECTED),
            after=read("trends/bandpower", method),
            reference=read("trends/reference_bandpower"),
            epsilon=read("epsilon", method),
            beta=read("beta", method),
            true_epsilon=read("true_epsilon"),
            true_beta=read("true_beta"),
            projections=read("trends/observed_projections"),
            observed_mean=read("trends/mean", UNCORRECTED),
            cleaned_mean=read("trends/mean", method),
            trends=Trends(
                *(read(f"trends/{name}", method) for name in ("profiles", "correlations", "projections"))
            ),
            diverged=int((~kept).sum()),
        )
