"""The [hybrid] table. Its threshold serves every method, so it stands apart from the method's code."""

from pydantic import Field

from hybrid_mpi.common.settings import Frozen


class HybridOptions(Frozen):
    n_sigma: float = Field(3.0, ge=0)
    null_mocks: int = Field(200, ge=20, le=100_000)
    xi_mocks: int = Field(20, ge=1, le=10_000)
    xi_draws: int = Field(100, ge=1, le=100_000)
    walkers: int = Field(32, ge=4, le=1024)
    steps: int = Field(100, ge=1, le=100_000)
