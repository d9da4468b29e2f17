"""A covariance of bandpowers that can be inverted however few the mocks are.

The mocks are whitened by a guess. Their principal axes are kept, but the variance along each is measured on
mocks that did not choose it (as in Abadir, Distaso & Žikeš 2014, and Joachimi 2017). So another mock's mean
χ² is close to the number of bandpowers, with no Hartlap factor, and many mocks give the sample covariance.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg, optimize, special

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.footprint import Footprint

MIN_MOCKS = 3
FOLDS = 10
PIXELS_AT_ONCE = 2**16
MOCKS_TO_LEARN = 10  # fewer tell nothing of the guess but its overall size
FLOOR = 1e-8  # the smallest eigenvalue, as a share of their mean


def mode_counts(lower: Integers, upper: Integers, f_sky: float) -> Floats:
    """Σ(2ℓ + 1) f_sky over each band, from its first and last ℓ."""
    return f_sky * ((upper + 1.0) ** 2 - lower**2)


def gaussian_blocks(power: Floats, pairs: Sequence[tuple[int, int]], modes: Floats) -> Floats:
    """Knox's covariance of each band, as (band, pair, pair).

    `power` is (field, field, band), noise included. A noisy estimate of it is made positive definite.
    """
    total = np.array([_positive(band) for band in np.moveaxis(power, -1, 0)])
    (a, b), (c, d) = np.array(pairs).T[..., None], np.array(pairs).T
    return (total[:, a, c] * total[:, b, d] + total[:, a, d] * total[:, b, c]) / modes[:, None, None]


def in_one_matrix(blocks: Floats) -> Floats:
    """Independent bands' covariances, in the order (pair, band)."""
    size = blocks.shape[0] * blocks.shape[1]
    return np.einsum("bpq,bc->pbqc", blocks, np.eye(len(blocks))).reshape(size, size)


def mask_overlaps(footprints: Mapping[str, Footprint], pairs: Sequence[Pair]) -> Floats:
    """⟨w_a w_b w_c w_d⟩ / ⟨w_a w_b⟩⟨w_c w_d⟩ of the masks, which is 1/f_sky if all are one binary mask."""
    masks = {name: footprint.expand(footprint.coverage) for name, footprint in footprints.items()}
    size = len(next(iter(masks.values())))
    sums, squares = np.zeros(len(pairs)), np.zeros((len(pairs), len(pairs)))
    for start in range(0, size, PIXELS_AT_ONCE):
        part = slice(start, start + PIXELS_AT_ONCE)
        products = np.array([masks[a][part] * masks[b][part] for a, b in pairs])
        sums, squares = sums + products.sum(axis=1), squares + products @ products.T
    return size * squares / np.outer(sums, sums)


def shrunk_covariance(samples: Floats, guess: Floats | None = None) -> Floats:
    """The positive definite covariance of `samples`, (mock, band) or (mock, pair, band), flattened.

    `guess` is a positive definite matrix, whose size need not be right. Without one it is diagonal, which
    serves one spectrum, but not the pairs of strongly correlated shells.
    """
    samples = np.asarray(samples, float)
    if len(samples) < MIN_MOCKS or not np.isfinite(samples).all():
        raise InputError(
            f"A covariance needs {MIN_MOCKS} mocks or more, all with finite bandpowers. Run more mocks, "
            "or leave out those in which a method diverged."
        )
    flat = samples.reshape(len(samples), -1)
    if not np.ptp(flat, axis=0).all():
        raise InputError("A bandpower is the same in every mock, so it has no error. Do the mocks differ?")
    # Parameters mostly scale a spectrum, and so does the scatter that a lognormal field adds.
    means = samples.mean(axis=0).reshape(-1, samples.shape[-1])
    scalings = linalg.block_diag(*means)[means.any(axis=1)]
    return _estimate(flat, guess, scalings, learn=len(flat) >= MOCKS_TO_LEARN)


def _folds(count: int) -> Iterator[Booleans]:
    """Which of `count` mocks are held out, in turn. Each is held out once."""
    number = min(count, FOLDS)
    return (np.arange(count) % number == fold for fold in range(number))


class _Frame:
    """Coordinates in which the guess, adjusted to `samples`, is the unit matrix."""

    def __init__(
        self, samples: Floats, variances: Floats | None, root: Floats, directions: Floats, learn: bool
    ) -> None:
        self._mean, self._root = samples.mean(axis=0), root
        self._unit = np.sqrt(_variances(samples, variances) if learn or variances is None else variances)
        self._axes, self._stretch = np.empty((len(root), 0)), np.empty(0)
        if learn and 0 < len(directions) < len(root):
            basis, white = np.linalg.qr(self._decorrelated(directions).T)[0], self.whiten(samples)
            along = white @ basis
            elsewhere = ((white**2).sum() - (along**2).sum()) / (len(root) - len(directions))
            inner = _estimate(along, np.eye(len(directions)), directions[:0], learn=True)
            ratios, turn = np.linalg.eigh(inner * (len(samples) - 1) / max(elsewhere, FLOOR))
            self._axes, self._stretch = basis @ turn, np.sqrt(ratios)

    def whiten(self, samples: Floats) -> Floats:
        return self._stretched(self._decorrelated(samples - self._mean), -1)

    def colour(self, white: Floats) -> Floats:
        return self._stretched(white, 1) @ self._root.T * self._unit

    def _decorrelated(self, rows: Floats) -> Floats:
        return linalg.solve_triangular(self._root, (rows / self._unit).T, lower=True, check_finite=False).T

    def _stretched(self, rows: Floats, power: int) -> Floats:
        return rows + (rows @ self._axes * (self._stretch**power - 1)) @ self._axes.T


def _estimate(samples: Floats, guess: Floats | None, directions: Floats, *, learn: bool) -> Floats:
    count, size = samples.shape
    variances = None
    root: Floats = np.eye(size)
    if guess is not None:
        variances = np.diag(guess)
        root = np.linalg.cholesky(guess / np.sqrt(np.outer(variances, variances)) + FLOOR * root)

    # Only as many axes as every fold has. All other directions share one variance.
    rank = min(size, min(int((~held).sum()) for held in _folds(count)) - 1) if learn else 0
    along, total = np.zeros(rank), 0.0
    for held in _folds(count):
        frame = _Frame(samples[~held], variances, root, directions, learn)
        axes = _principal_axes(frame.whiten(samples[~held]), rank)
        tested = frame.whiten(samples[held]) / np.sqrt(count * (1 + 1 / (~held).sum()))  # the mean is noisy
        along += ((tested @ axes.T) ** 2).sum(axis=0)
        total += (tested**2).sum()
    rest = np.full(size - rank, (total - along.sum()) / max(size - rank, 1))
    falling = optimize.isotonic_regression(np.append(along, rest), increasing=False).x
    spread = np.sqrt(np.maximum(falling, FLOOR * falling.mean()))

    frame = _Frame(samples, variances, root, directions, learn)
    axes = _principal_axes(frame.whiten(samples), rank)
    half = frame.colour(spread[-1] * np.eye(size) + (axes.T * (spread[:rank] - spread[-1])) @ axes)
    return half.T @ half * (1 + FLOOR * np.eye(size))  # two copies of one shell would make it singular


def _principal_axes(white: Floats, rank: int) -> Floats:
    return np.linalg.svd(white, full_matrices=False)[2][:rank]


def _variances(samples: Floats, guessed: Floats | None) -> Floats:
    """The guess, moved towards the sample's variances by as much as they differ beyond chance."""
    measured = samples.var(axis=0, ddof=1)
    measured = np.where(measured > 0, measured, measured.mean())
    if guessed is None:
        return measured
    excess = np.log(measured / guessed)
    chance = float(special.polygamma(1, (len(samples) - 1) / 2))  # the variance of the log of a variance
    trust = 1 - chance / max(excess.var(), chance)
    return guessed * np.exp(excess.mean() + trust * (excess - excess.mean()))


def _positive(power: Floats) -> Floats:
    """A negative eigenvalue shows the size of the noise, and so is reflected rather than set to zero."""
    scale = np.sqrt(np.abs(np.diag(power)))
    unit = np.outer(scale, scale)
    values, axes = np.linalg.eigh(power / unit)
    return (axes * np.maximum(np.abs(values), FLOOR**0.5)) @ axes.T * unit
