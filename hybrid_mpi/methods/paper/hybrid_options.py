"""The [hybrid] table and diagnostics. Every run has them, so they stand apart from the method's code."""

from pydantic import Field

from hybrid_mpi.common.quantities import Quantity
from hybrid_mpi.common.settings import Frozen

CHAIN_DIAGNOSTICS = (
    Quantity("xi2", "ξ² of hybrid; NaN where no template was active"),
    Quantity("chain_gap", "variance of hybrid's best sample above the minimum, in units of ξ"),
    Quantity("chain_acceptance", "acceptance fraction of hybrid's chain"),
)


class HybridOptions(Frozen):
    n_sigma: float = Field(3.0, ge=0)
    null_mocks: int = Field(200, ge=20, le=100_000)
    xi_mocks: int = Field(20, ge=1, le=10_000)
    xi_draws: int = Field(100, ge=1, le=100_000)
    walkers: int = Field(32, ge=4, le=1024)
    steps: int = Field(100, ge=1, le=100_000)
