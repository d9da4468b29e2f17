"""The linear fit of parameters to each mock's bandpowers. Arrays only; spectra are (pair, band).

A `guess` is the Gaussian covariance of each band, (band, pair, pair).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.covariance import in_one_matrix, shrunk_covariance
from hybrid_mpi.common.arrays import Booleans, Floats

MOCKS_TO_WEIGH = 40  # with fewer, the noise of the mocks' covariance costs more than the guess's faults
MOST_MOCKS_TO_WEIGH = 4000
MOST_BANDPOWERS_TO_WEIGH = 2000  # the time goes as their cube
FOLDS = 5
DEGENERATE = 1e-9  # the smallest eigenvalue of a Fisher matrix with unit diagonal


@dataclass(frozen=True, eq=False)
class Parameter:
    derivative: Floats
    scaling: Floats | None = None  # d ln C/dθ of each pair, if the parameter only rescales the spectra


def are_degenerate(parameters: Sequence[Parameter], guess: Floats) -> bool:
    derivatives = np.array([each.derivative for each in parameters])
    fisher = derivatives.reshape(len(parameters), -1) @ _gaussian_weights(derivatives, guess)
    if not (scale := np.sqrt(np.diag(fisher))).all():
        return True
    return bool(np.linalg.eigvalsh(fisher / np.outer(scale, scale))[0] < DEGENERATE)


class LinearFit:
    """Least squares for one scenario. No mock has a part in the covariance that weighs it.

    Weights that had seen a mock would be tuned to its noise, and so give too small an error.
    """

    def __init__(self, reference: Floats, parameters: Sequence[Parameter], guess: Floats) -> None:
        self._reference, self._parameters = reference, parameters
        derivatives = np.array([each.derivative for each in parameters])
        self._folds = [
            (held, weights, derivatives.reshape(len(parameters), -1) @ weights)
            for held, weights in _weights(reference, derivatives, guess)
        ]

    def errors(self, together: Sequence[int]) -> tuple[Floats, Floats]:
        """The scatter of the parameters over the mocks without systematics, and its standard error."""
        fitted = self._fitted(self._reference - self._reference.mean(axis=0), together)
        fitted = fitted @ np.linalg.inv(self._responses(together).mean(axis=0)).T
        return sampling.scatter(fitted), sampling.scatter_error(fitted)

    def shifts(self, cleaned: Floats, kept: Booleans, together: Sequence[int]) -> tuple[Floats, ...]:
        """The mean change of each parameter in the mocks that are `kept`, its error, and its scatter."""
        if not kept.any():
            return tuple(np.full((3, len(together)), np.nan))
        # Against what these very skies give for a unit of each parameter, so that their amplitude cancels.
        responses = self._responses(together)[kept]
        unit = np.linalg.inv(responses.mean(axis=0)).T
        changes = self._fitted(cleaned - self._reference, together)[kept]
        shift = changes.mean(axis=0) @ unit
        pulls = (changes - responses @ shift) @ unit
        return shift, sampling.standard_error(pulls), sampling.scatter(changes @ unit)

    def _fitted(self, spectra: Floats, together: Sequence[int]) -> Floats:
        """(mock, parameter)."""
        fitted = np.empty((len(spectra), len(together)))
        for held, weights, fisher in self._folds:
            estimator = weights[:, together] @ np.linalg.inv(fisher[np.ix_(together, together)])
            fitted[held] = spectra[held].reshape(-1, len(weights)) @ estimator
        return fitted

    def _responses(self, together: Sequence[int]) -> Floats:
        """(mock, fitted parameter, changed parameter): the unit matrix, but for each sky's own power."""
        responses = np.tile(np.eye(len(together)), (len(self._reference), 1, 1))
        for column, index in enumerate(together):
            if (scaling := self._parameters[index].scaling) is not None:
                responses[..., column] = self._fitted(self._reference * scaling[:, None], together)
        return responses


def _weights(reference: Floats, derivatives: Floats, guess: Floats) -> Iterator[tuple[Booleans, Floats]]:
    """Some mocks, and C⁻¹D for them, as (bandpower, parameter)."""
    feasible = len(reference) >= MOCKS_TO_WEIGH and derivatives[0].size <= MOST_BANDPOWERS_TO_WEIGH
    if not (feasible and (reference.std(axis=0) > 0).all()):  # a user's own mocks may all be one map
        yield np.ones(len(reference), bool), _gaussian_weights(derivatives, guess)
        return
    for fold in range(FOLDS):
        held = np.arange(len(reference)) % FOLDS == fold
        covariance = shrunk_covariance(reference[~held][:MOST_MOCKS_TO_WEIGH], in_one_matrix(guess))
        yield held, _solve(covariance, derivatives.reshape(len(derivatives), -1).T)


def _gaussian_weights(derivatives: Floats, guess: Floats) -> Floats:
    return _solve(guess, derivatives.T).swapaxes(0, 1).reshape(-1, len(derivatives))


def _solve(covariance: Floats, columns: Floats) -> Floats:
    unit = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]  # bandpowers span decades
    return np.linalg.solve(covariance / unit / unit.swapaxes(-2, -1), columns / unit) / unit
