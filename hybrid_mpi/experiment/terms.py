"""The templates and their products, as maps that a rightly cleaned density has nothing to do with."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.survey.prepared import Survey

MAX_FACTORS = 20  # of more templates, the products of the leading principal components are taken
BLOCK = 8192
RANK_TOLERANCE = 1e-8


class Terms:
    """Every template, and then the product of each pair, squares included. The products are never held."""

    def __init__(self, survey: Survey) -> None:
        self._footprint, self._templates = footprint, templates = survey.footprint, survey.templates
        self._factors, names = templates[: survey.own_templates], survey.names[: survey.own_templates]
        self.complete = len(names) <= MAX_FACTORS
        if not self.complete:
            variances, axes = np.linalg.eigh((self._factors * footprint.weights) @ self._factors.T)
            self._factors = (axes / np.sqrt(variances.clip(min=1e-12)))[
                :, : -MAX_FACTORS - 1 : -1
            ].T @ self._factors
            names = tuple(f"component {number + 1}" for number in range(MAX_FACTORS))
        self._pairs = np.triu_indices(len(names))
        self.products = tuple(f"{names[i]} × {names[j]}" for i, j in zip(*self._pairs, strict=True))
        self.size = len(templates) + len(self.products)

        means, gram = self.sums(footprint.weights), np.zeros((self.size, self.size))
        for start in range(0, footprint.size, BLOCK):
            factors = self._factors[:, (block := slice(start, start + BLOCK))]
            rows = np.vstack([templates[:, block], factors[self._pairs[0]] * factors[self._pairs[1]]])
            gram += (rows * footprint.weights[block]) @ rows.T
        gram -= np.outer(means, means)
        self.rms = np.sqrt(np.diag(gram).clip(min=0))
        self.varies = self.rms > 1e-6  # the square of a template with two values may be constant
        self._inverse = np.linalg.pinv(gram, hermitian=True, rcond=RANK_TOLERANCE)

    def sums(self, values: Floats) -> Floats:
        """Σ term × `values`, for each term."""
        return np.append(self._templates @ values, ((self._factors * values) @ self._factors.T)[self._pairs])

    def explained(self, overlaps: Floats) -> float:
        """The variance that all terms together explain of a map, from its mean product with each."""
        return float(overlaps @ self._inverse @ overlaps)
