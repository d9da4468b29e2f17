"""Several fields on one sky, with given cross-spectra, each on its own footprint."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.correlations import Pair, as_matrix, correlation_root, nearest_possible
from hybrid_mpi.sky.lognormal import GaussianField, LognormalField, gaussian_spectrum, lognormal_spectrum


class JointFields:
    """Each field keeps the auto-spectrum that it has alone. A pair that is not in `cross` is independent."""

    def __init__(self, fields: Mapping[str, GaussianField], cross: Mapping[Pair, Floats]) -> None:
        self._fields = fields
        self._names = names = sorted(fields)  # so that their order changes not even the rounding
        self._transforms = fields[names[0]].transforms
        nside = self._transforms.footprint.nside
        wanted = as_matrix(names, {(name, name): fields[name].gaussian for name in names} | dict(cross))
        # Between a lognormal field and a Gaussian one, the cross-spectrum is that of the Gaussians behind.
        lognormal = [i for i, name in enumerate(names) if isinstance(fields[name], LognormalField)]
        gaussian = wanted.copy()
        for i, j in combinations(lognormal, 2):
            if wanted[:, i, j].any():
                limit = np.sqrt(gaussian[:, i, i] * gaussian[:, j, j])
                gaussian[:, i, j] = gaussian[:, j, i] = gaussian_spectrum(wanted[:, i, j], nside, limit)[0]
        self._achieved = nearest_possible(gaussian)
        self._mixing = correlation_root(gaussian)
        for i, j in combinations(lognormal, 2):
            self._achieved[:, i, j] = lognormal_spectrum(self._achieved[:, i, j], nside)[0]

    def achieved(self, pair: Pair) -> Floats:
        """The spectrum that the draws really have."""
        if pair[0] == pair[1]:
            return self._fields[pair[0]].achieved
        i, j = sorted(map(self._names.index, pair))
        return self._achieved[:, i, j]

    def draw(self, rng_of: Callable[[str], np.random.Generator]) -> dict[str, Floats]:
        """`rng_of(name)` is that field's own stream."""
        transforms, names = self._transforms, self._names
        mixed = np.array([transforms.white_alm(rng_of(name)) for name in names])  # in the order `by_ell`
        for ell, mixing in enumerate(self._mixing):
            block = mixed.view(float)[:, ell * (ell + 1) : (ell + 1) * (ell + 2)]
            block[:] = mixing @ block
        maps, alm = {}, np.empty_like(mixed[0])
        for name, row in zip(names, mixed, strict=True):
            alm[transforms.by_ell] = row
            maps[name] = self._fields[name].coloured(alm)
        return maps
