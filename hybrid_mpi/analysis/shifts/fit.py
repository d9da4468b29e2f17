"""The linear fit of parameters to each mock's bandpowers. Arrays only; spectra are (pair, band).

A `guess` is the Gaussian covariance of each band, (band, pair, pair).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.covariance import in_one_matrix, shrunk_covariance
from hybrid_mpi.common.arrays import Booleans, Floats

MOCKS_A_BANDPOWER = 20  # with fewer, weights from the mocks' covariance make a shift noisy, and σ no smaller
ENOUGH_MOCKS = 4000  # more only slow the covariance down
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
    """A least-squares fit for one scenario, in which no mock enters the covariance that weighs it.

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
        """Return the parameters' scatter over the mocks without systematics, and its standard error."""
        fitted = self._fitted(self._reference - self._reference.mean(axis=0), together)
        fitted = fitted @ np.linalg.inv(self._responses(together).mean(axis=0)).T
        sigma = sampling.scatter(fitted)
        least = sigma / np.sqrt(max(2 * len(fitted) - 2, 1))  # a few mocks cannot show their own tails
        return sigma, np.maximum(sampling.scatter_error(fitted), least)

    def shifts(self, cleaned: Floats, kept: Booleans, together: Sequence[int]) -> tuple[Floats, ...]:
        """Return each parameter's mean change in the `kept` mocks, its error, and its scatter."""
        if not kept.any():
            return tuple(np.full((3, len(together)), np.nan))
        # Against what these very skies give for a unit of each parameter, so that their amplitude cancels.
        responses = self._responses(together)[kept]
        unit = np.linalg.inv(responses.mean(axis=0)).T
        changes = self._fitted(cleaned - self._reference, together)[kept]
        shift = changes.mean(axis=0) @ unit
        pulls = (changes - responses @ shift) @ unit
        error = np.hypot(sampling.standard_error(pulls), self._error_of_weights(cleaned, kept, together))
        return shift, error, sampling.scatter(changes @ unit)

    def _error_of_weights(self, cleaned: Floats, kept: Booleans, together: Sequence[int]) -> Floats:
        """Estimate the error that the noisy weights add to the shifts, by a jackknife over the folds."""
        level = self._reference[kept].mean(axis=0)
        residual = (cleaned[kept].mean(axis=0) - level).ravel()
        chosen = [self._parameters[index] for index in together]
        derivatives = np.array(
            [x.derivative if x.scaling is None else level * x.scaling[:, None] for x in chosen]
        )
        shifts = [
            residual
            @ weights[:, together]
            @ np.linalg.inv(derivatives.reshape(len(chosen), -1) @ weights[:, together])
            for _, weights, _ in self._folds
        ]
        return np.sqrt((len(shifts) - 1) * np.var(shifts, axis=0))

    def _fitted(self, spectra: Floats, together: Sequence[int]) -> Floats:
        """Fit the parameters to each mock's `spectra`, and return them with the shape (mock, parameter)."""
        fitted = np.empty((len(spectra), len(together)))
        for held, weights, fisher in self._folds:
            estimator = weights[:, together] @ np.linalg.inv(fisher[np.ix_(together, together)])
            fitted[held] = spectra[held].reshape(-1, len(weights)) @ estimator
        return fitted

    def _responses(self, together: Sequence[int]) -> Floats:
        """Return how each fitted parameter responds to each true one, in each mock.

        The shape is (mock, fitted, changed). It would be the unit matrix if every sky had the mean power.
        """
        responses = np.tile(np.eye(len(together)), (len(self._reference), 1, 1))
        for column, index in enumerate(together):
            if (scaling := self._parameters[index].scaling) is not None:
                responses[..., column] = self._fitted(self._reference * scaling[:, None], together)
        return responses


def _weights(reference: Floats, derivatives: Floats, guess: Floats) -> Iterator[tuple[Booleans, Floats]]:
    """Split the mocks into groups, and give each group's weights C⁻¹D, of shape (bandpower, parameter)."""
    needed = MOCKS_A_BANDPOWER * derivatives[0].size
    if len(reference) < needed or not (reference.std(axis=0) > 0).all():  # a user's mocks may all be one map
        yield np.ones(len(reference), bool), _gaussian_weights(derivatives, guess)
        return
    for fold in range(FOLDS):
        held = np.arange(len(reference)) % FOLDS == fold
        covariance = shrunk_covariance(reference[~held][: max(needed, ENOUGH_MOCKS)], in_one_matrix(guess))
        yield held, _solve(covariance, derivatives.reshape(len(derivatives), -1).T)


def _gaussian_weights(derivatives: Floats, guess: Floats) -> Floats:
    return _solve(guess, derivatives.T).swapaxes(0, 1).reshape(-1, len(derivatives))


def _solve(covariance: Floats, columns: Floats) -> Floats:
    unit = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]  # bandpowers span decades
    return np.linalg.solve(covariance / unit / unit.swapaxes(-2, -1), columns / unit) / unit
