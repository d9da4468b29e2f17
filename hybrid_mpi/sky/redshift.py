"""Angular redshift fluctuations under a shell W(z), and mocks with structure along the line of sight.

Both estimators take two maps on the footprint: `weight_sum`, ΣW over a pixel's galaxies, and
`redshift_sum`, ΣWz. The mocks measure redshifts from the shell's centre, on which neither estimator depends.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms

SHELL_REACH = 3.0  # the slices span this many σ_z on each side


def shell_weight(redshift: np.ndarray, *, centre: float, width: float) -> np.ndarray:
    """The Gaussian shell W = exp(−(z − z₀)² / 2σ²)."""
    return np.exp(-0.5 * ((redshift - centre) / width) ** 2)


def mean_redshift(weight_sum: np.ndarray, redshift_sum: np.ndarray) -> float:
    """z̄ = ΣWz / ΣW over the whole footprint."""
    return float(redshift_sum.sum() / weight_sum.sum())


def filled(weight_sum: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The pixels that hold more than a shell's far tail: a tenth of a typical galaxy's weight, or more."""
    return weight_sum > 0.1 * variance.sum() / weight_sum.sum()


def fluctuation_i(weight_sum: np.ndarray, redshift_sum: np.ndarray) -> np.ndarray:
    """Estimator I: ΣWz / ΣW − z̄, NaN in an empty pixel.

    A multiplicative systematic cancels from the ratio, but sparse pixels make it unstable.
    """
    local_mean = np.divide(
        redshift_sum, weight_sum, out=np.full(weight_sum.shape, np.nan), where=weight_sum != 0
    )
    return local_mean - mean_redshift(weight_sum, redshift_sum)


def fluctuation_ii(
    weight_sum: np.ndarray, redshift_sum: np.ndarray, *, coverage: np.ndarray | None = None
) -> np.ndarray:
    """Estimator II: ΣW(z − z̄) / ⟨ΣW⟩, the average being the one expected for the pixel's coverage."""
    expected = weight_sum.mean() if coverage is None else coverage * (weight_sum.sum() / coverage.sum())
    return (redshift_sum - mean_redshift(weight_sum, redshift_sum) * weight_sum) / expected


@dataclass(frozen=True, eq=False)
class RedshiftSample:
    """The galaxies of a map: their `count` and Σz in units of n̄, and with shot noise Σ(z − z̄)² in n̄²."""

    count: Observation
    redshift_sum: Floats
    square_sum: Floats | None = None
    spread: float = 0.0  # the variance of z among the galaxies of one pixel

    def divided_by(self, divisor: Floats | float) -> "RedshiftSample":
        squares = None if self.square_sum is None else self.square_sum / divisor**2
        return RedshiftSample(
            self.count.divided_by(divisor), self.redshift_sum / divisor, squares, self.spread
        )

    def corrected(self, multiplicative: Floats, additive: Floats, footprint: Footprint) -> "RedshiftSample":
        """Apply a correction of the counts to the redshift sums.

        No method knows the contaminant's dN/dz, so what it subtracts gets the sample's mean redshift.
        """
        divided = self.divided_by(multiplicative)
        mean = mean_redshift(
            divided.count.density * footprint.coverage, divided.redshift_sum * footprint.coverage
        )
        count = self.count.corrected(multiplicative, additive)
        return RedshiftSample(count, divided.redshift_sum - mean * additive, divided.square_sum, self.spread)

    def spectra(self, measure: PseudoSpectra) -> Floats:
        """C̃_ℓ of estimators I and II, less their shot noise. An empty pixel counts as 0 in I."""
        footprint, density = measure.footprint, self.count.density
        sums = density * footprint.coverage, self.redshift_sum * footprint.coverage
        first = np.where(density == 0, 0, fluctuation_i(*sums))
        second = fluctuation_ii(*sums, coverage=footprint.coverage)
        if self.count.noise is None or self.square_sum is None:
            return np.array([measure(first), measure(second)])
        first_noise = self.spread * self.count.noise / np.where(density == 0, np.inf, density) ** 2
        return np.array(
            [measure(first, first_noise), measure(second, self.square_sum / footprint.mean(density) ** 2)]
        )


class SlicedShell:
    """A Gaussian shell of width σ_z, cut into `slices` that cluster independently and sum to `spectrum`.

    The additive contaminant's dN/dz under the shell is a Gaussian too, by default the galaxies' own.
    """

    def __init__(
        self,
        transforms: Transforms,
        spectrum: Floats,
        *,
        width: float,
        slices: int,
        contaminant_offset: float = 0.0,
        contaminant_width: float | None = None,
    ) -> None:
        self.footprint = transforms.footprint
        self.offsets = SHELL_REACH * width * (2 * np.arange(slices) + 1 - slices) / slices
        self.shares = self._gaussian(0, width)
        self.contaminant_shares = self._gaussian(contaminant_offset, contaminant_width or width)
        self._field = LognormalField(transforms, spectrum / (self.shares @ self.shares))

    def _gaussian(self, centre: float, width: float) -> Floats:
        exponent = -0.5 * ((self.offsets - centre) / width) ** 2
        shares = np.exp(exponent - exponent.max())
        return shares / shares.sum()

    def split(self, sky: Floats, rng: np.random.Generator) -> Floats:
        """(slice, pixel) densities that add up to `sky`, so that the shell's density map is unchanged."""
        slices = np.array([share * self._field.draw(rng) for share in self.shares])
        slices *= sky / slices.sum(axis=0)
        return slices

    def clean_sample(self, slices: Floats) -> RedshiftSample:
        return RedshiftSample(Observation(slices.sum(axis=0)), self.offsets @ slices)

    def contaminated_sample(
        self,
        slices: Floats,
        product: Floats,
        additive: Floats,
        observed: Observation,
        mean_count: float | None,
        rng: np.random.Generator,
    ) -> RedshiftSample:
        """Gives redshifts to `observed`, which is (Σ `slices` + `additive`)·`product` or a sample of that."""
        expected = (slices + np.outer(self.contaminant_shares, additive)) * product
        if mean_count is None:
            return RedshiftSample(observed, self.offsets @ expected)
        unit = mean_count * self.footprint.coverage
        counts = np.rint(observed.density * unit).astype(np.int64)
        odds = np.maximum(expected, 1e-300).T
        drawn = rng.multinomial(counts, odds / odds.sum(axis=1, keepdims=True))
        sums, squares = drawn @ self.offsets, drawn @ self.offsets**2
        spread = (squares - sums**2 / np.maximum(counts, 1)).sum() / max(np.maximum(counts - 1, 0).sum(), 1)
        mean = sums.sum() / max(counts.sum(), 1)
        about_mean = squares - 2 * mean * sums + mean**2 * counts
        return RedshiftSample(observed, sums / unit, about_mean / unit**2, float(spread))
