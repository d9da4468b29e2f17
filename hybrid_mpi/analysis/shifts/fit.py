"""The linear fit of parameters to each mock's bandpowers. Arrays only; spectra are (pair, band)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.covariance import shrunk_covariance
from hybrid_mpi.common.arrays import Booleans, Floats

MOCKS_TO_WEIGH = 40  # with fewer, the noise of the mocks' covariance costs more than the guess's faults
MOST_MOCKS_TO_WEIGH = 4000
FOLDS = 5
DEGENERATE = 1e-9  # the smallest eigenvalue of a Fisher matrix with unit diagonal


@dataclass(frozen=True, eq=False)
class Parameter:
    derivative: Floats
    scaling: Floats | None = None  # d ln C/dθ of each pair, if the parameter only rescales the spectra


def are_degenerate(parameters: Sequence[Parameter], guess: Floats) -> bool:
    derivatives = np.array([each.derivative.ravel() for each in parameters])
    fisher = derivatives @ _solve(guess, derivatives.T)
    if not (scale := np.sqrt(np.diag(fisher))).all():
        return True
    return bool(np.linalg.eigvalsh(fisher / np.outer(scale, scale))[0] < DEGENERATE)


class LinearFit:
    """Least squares for one scenario. No mock has a part in the covariance that weighs it.

    Weights that had seen a mock would be tuned to its noise, and so give too small an error.
    """

    def __init__(self, reference: Floats, parameters: Sequence[Parameter], guess: Floats) -> None:
        self._reference, self._parameters = reference, parameters
        derivatives = np.array([each.derivative.ravel() for each in parameters])
        self._folds = []
        for held, covariance in _covariances(reference, guess):
            weights = _solve(covariance, derivatives.T)
            self._folds.append((held, weights, derivatives @ weights))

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


def _covariances(reference: Floats, guess: Floats) -> Iterator[tuple[Booleans, Floats]]:
    if len(reference) < MOCKS_TO_WEIGH:
        yield np.ones(len(reference), bool), guess
        return
    for fold in range(FOLDS):
        held = np.arange(len(reference)) % FOLDS == fold
        yield held, shrunk_covariance(reference[~held][:MOST_MOCKS_TO_WEIGH], guess)


def _solve(covariance: Floats, columns: Floats) -> Floats:
    unit = np.sqrt(np.diag(covariance))[:, None]  # bandpowers span decades
    return linalg.cho_solve(linalg.cho_factor(covariance / unit / unit.T), columns / unit) / unit
