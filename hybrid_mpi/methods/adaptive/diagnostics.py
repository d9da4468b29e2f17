"""What `adaptive` and `flexible` both tell of a fit."""

from hybrid_mpi.common.quantities import Quantity

SPLIT_SIGMA = 3.0  # with less, the split into additive and multiplicative counts as unknown
DIAGNOSTICS = (
    Quantity("split_sigma", "by how many σ the map tells additive from multiplicative"),
    Quantity("variance_excess", "the corrected map's variance over that of the mocks"),
    Quantity("rounds", "how often the map was corrected and measured again"),
)
