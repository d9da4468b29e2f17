"""What was measured on a map under a trial correction, and the likelihood of the amplitudes that follows."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.adaptive.averaging import Likelihood

JITTER = 1e-9
SPLIT_DOUBT = 2.0  # the levels may tell a split at most this many times worse than the contrasts do


@dataclass(frozen=True, eq=False)
class Statistics:
    """The levels, then the contrasts: `values` ≈ `response` @ (true − trial amplitudes)."""

    values: Floats
    covariance: Floats
    response: Floats
    excess: float  # the map's variance over what the spectrum and the shot noise give; at least 1

    @property
    def squares(self) -> Floats:
        """Each statistic's χ² by itself."""
        return self.values**2 / np.diag(self.covariance)

    def likelihood(self, trial: Floats, inflation: Floats) -> Likelihood:
        """With each variance multiplied by its `inflation`."""
        sigma = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.outer(sigma, sigma) + JITTER * np.eye(len(sigma))
        sigma = sigma * np.sqrt(inflation)
        response = self.response / sigma[:, None]
        slack = _split_slack(response, trial)
        correlation[: len(slack), : len(slack)] += slack @ slack.T
        weighted = np.linalg.solve(correlation, response).T
        precision = weighted @ response
        return Likelihood(precision, weighted @ (self.values / sigma) + precision @ trial)


def _split_slack(response: Floats, trial: Floats) -> Floats:
    """For each template, how the levels move when β is traded for ε over the range that is in doubt.

    (1 + ε δM)(1 + β δM) is the same with ε and β swapped, so the levels would lend either solution a
    certainty that is only local. Counting this as noise leaves the split to the contrasts.
    """
    size = len(trial) // 2
    to_epsilon, to_beta = np.hsplit(response, 2)
    trade = to_beta - to_epsilon * np.diag(to_beta) / np.diag(to_epsilon)
    doubt = SPLIT_DOUBT / np.maximum(np.abs(np.diag(trade[size:])), 1e-300)
    return trade[:size] * np.minimum(doubt, np.abs(trial).reshape(2, -1).sum(axis=0))
