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
    """The options of the paper's methods. `null_mocks` serves every method."""

    n_sigma: float = Field(3.0, ge=0)
    """A template is active if its amplitude exceeds this many times its scatter by chance."""
    null_mocks: int = Field(200, ge=20, le=100_000)
    """The number of uncontaminated mocks that calibrate the methods and the null tests."""
    xi_mocks: int = Field(20, ge=1, le=10_000)
    """The number of mocks from which each task measures ξ."""
    xi_draws: int = Field(100, ge=1, le=100_000)
    """The number of random β vectors that are tried on each of those mocks."""
    walkers: int = Field(32, ge=4, le=1024)
    """The number of emcee's walkers, which is raised to 2K + 4 for K active templates."""
    steps: int = Field(100, ge=1, le=100_000)
    """The length of the chain."""
