"""`flexible` on a small simulated survey, with responses that a test injects."""

from dataclasses import replace
from functools import cache

import numpy as np

from hybrid_mpi import Observation
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.flexible.method import Flexible, FlexibleOptions
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.binning import Binning, binned_spectrum
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import observe
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from hybrid_mpi.survey.templates import standardise

NAMES = ("fwhmg", "ebv", "airmass", "zpt", "flag")
SEEING, DUST, AIRMASS, ZPT, FLAG = range(5)


class Bench:
    """A calibrated method on the built-in footprint with uneven coverage. `flag` is 1 on 3% of it."""

    def __init__(self, mean_count, power, nside=64, names=NAMES, regional_terms=0, cells=None):
        whole, maps = builtin_maps(nside, 4)
        rng = np.random.default_rng(0)
        footprint = self.footprint = Footprint(nside, whole.pixels, rng.uniform(0.5, 1, whole.size))
        maps["flag"] = 1.0 * (maps["odds"] > np.quantile(maps["odds"], 0.97))
        maps["speckle"] = rng.standard_normal(whole.size)
        maps["chessboard"] = 1.0 * np.isin(footprint.nested_pixels() % 4, [0, 3])
        self.noise = standardise(maps["noise"], footprint)[0]
        maps["traced noise"] = self.noise + np.random.default_rng(1).standard_normal(whole.size)
        maps["coarse seeing"] = (blocks := Binning(footprint, nside // 4)).means(maps["fwhmg"])[blocks.cell]
        maps["spikes"] = np.exp(np.random.default_rng(2).standard_normal(whole.size)).clip(max=9)
        maps["holes"] = 1.0 * (np.random.default_rng(3).random(whole.size) < 0.1)
        maps["crowding"] = np.exp(1.3 * standardise(np.log(maps["ebv"]), footprint)[0])
        self.t = np.array([standardise(maps[name], footprint)[0] for name in names])
        transforms, self.mean_count = Transforms(footprint), mean_count
        self.field = LognormalField(transforms, power * builtin_spectrum(footprint.lmax))
        spectrum = self.field.achieved
        context = Context(
            *(footprint, transforms, PseudoSpectra(transforms), names, self.t, spectrum, mean_count),
            *(Regression(transforms, self.t, spectrum), 2.0, 1),
        )
        binned = binned_spectrum(spectrum, cells) if cells else None
        context = replace(context, regional_terms=regional_terms, binned_spectrum=binned)
        self.method = Flexible(context, FlexibleOptions())
        self.method.calibrate(np.array([self.method.null_statistic(self.mock(-k)[1]) for k in range(1, 21)]))

    def mock(self, index, multiplicative=1.0, additive=0.0):
        rng = np.random.default_rng(1000 + index)
        sky = self.field.draw(rng)
        return sky, observe((sky + additive) * multiplicative, self.footprint, self.mean_count, rng)

    def clean(self, index, multiplicative=1.0, additive=0.0):
        return self.method.clean(self.mock(index, multiplicative, additive)[1], np.random.default_rng(index))

    def left(self, correction, index, multiplicative=1.0, additive=0.0):
        """The share of the contamination's rms that the correction leaves, without shot noise."""
        sky = self.mock(index)[0]
        expected = (sky + additive) * multiplicative
        cleaned = correction.apply(Observation(expected)).density
        return np.std(cleaned / cleaned.mean() - sky / sky.mean()) / np.std(expected / expected.mean() - sky)


bench = cache(Bench)
