"""The null tests that hold the measured spectra against theory, for shells whose n(z) is given.

They need no template, so they can see contamination that has none. They can also see new physics.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from hybrid_mpi.cleaning.spectra import MeasuredBandpowers, MeasuredSpectra
from hybrid_mpi.cleaning.trend_tests import LEVEL, Finding, NullTest, trend_of
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.sky.correlations import Pair

STAGES = ("before", "debiased")
LOWEST_ELL = (11, 21)  # the lowest bands are tested up to each of these, and theory is scaled above them
SCALED_UP_TO = 3  # times the multipole from which it is scaled
SHAPE_SLACK = 1.2  # for a bias that depends on scale, and an n(z) that is a little wrong
BARELY = 0.1  # the overlap of two n(z) below which their shells are tested
# How far a correlation coefficient may be from theory's: by so much, and by this share of it.
PAIR_SLACK, PAIR_SLACK_SHARE = 0.01, 0.5


@dataclass(frozen=True)
class ExcessPower:
    """The power at ℓ = `lower` to `upper`, and theory's once that is scaled to the bands above."""

    lower: int
    upper: int
    power: float
    theory: float
    p_value: float

    def __str__(self) -> str:
        return f"{self.power / self.theory:.2g} times theory at ℓ {self.lower}–{self.upper}"


@dataclass(frozen=True)
class PairCorrelation:
    """The correlation coefficient of two shells at ℓ = `lower` to `upper`, and theory's."""

    lower: int
    upper: int
    correlation: float
    correlation_error: float
    theory: float
    p_value: float

    def __str__(self) -> str:
        return (
            f"r = {self.correlation:.2f} ± {self.correlation_error:.2f} at ℓ {self.lower}–{self.upper}, "
            f"where theory has {self.theory:.2f}"
        )


def shape_test(
    bands: MeasuredBandpowers, theory: Floats, mocks: Floats, noise: float
) -> NullTest[Finding] | None:
    """Test whether the lowest bands exceed the shape of `theory`. There is no test if bands are too few.

    `mocks` is the spectrum for which the bands' errors hold, and `noise` the C_ℓ of the shot noise.
    """
    bands = bands.of_this_method()
    counts = sorted({max(int(np.count_nonzero(bands.upper <= ell)), 1) for ell in LOWEST_ELL})
    if counts[-1] >= len(bands.lower):
        return None
    scaled = (np.arange(len(bands.lower)) >= counts[-1]) & (
        bands.lower < SCALED_UP_TO * bands.lower[counts[-1]]
    )
    shape, variance = bands.windows @ theory, bands.error("debiased") ** 2 - bands.doubts["spectrum"] ** 2
    information = np.sum((shape**2 / variance)[scaled])
    modes = (bands.upper + 1.0) ** 2 - bands.lower**2
    # The errors are those of mocks that hold any excess. Beside that power, they count the modes.
    spread = variance / (bands.windows @ mocks + noise) ** 2

    def finding(values: Floats) -> ExcessPower:
        amplitude = max(np.sum((shape * values / variance)[scaled]) / information, information**-0.5)
        found = []
        for count in counts:
            weights = modes[:count] / modes[:count].sum()
            power, model = weights @ values[:count], amplitude * weights @ shape[:count]
            total = SHAPE_SLACK * amplitude * shape[:count] + noise
            degrees = 2 * (weights @ total) ** 2 / ((weights * total) ** 2 @ spread[:count])
            known_to = SHAPE_SLACK * model / amplitude / np.sqrt(information) / (weights @ total)
            chance = stats.f.sf((power + noise) / (weights @ total), degrees, 2 / known_to**2)
            ell = int(bands.lower[0]), int(bands.upper[count - 1])
            found.append(ExcessPower(*ell, power, model, min(1.0, len(counts) * chance)))
        return min(found, key=lambda each: each.p_value)

    before, after = (finding(getattr(bands, stage)) for stage in STAGES)
    warning = (
        f"The lowest bands exceed theory's shape: the cleaned map has {after} (p = {after.p_value:.1g}), "
        f"with theory scaled at ℓ {bands.lower[scaled][0]}–{bands.upper[scaled][-1]}. Likely causes are "
        "contamination that has no template, an n(z) that lacks a tail at low redshift, a real dipole that "
        "the mask spreads, or true excess power, as from f_NL. It is kept in the spectrum and in the errors. "
        "Unless you can rule out the other causes, leave those bands out of your fit."
    )
    place = "null_tests", "theory_shape"
    return NullTest("theory's shape", place, trend_of(before, after, LEVEL), before, after, warning)


def overlap(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> float:
    """∫ n_a n_b dz over √(∫ n_a² dz ∫ n_b² dz), which is near the two shells' correlation coefficient."""
    z = np.linspace(0, max(first[0][-1], second[0][-1]), 20_000)
    a, b = (np.interp(z, *each, left=0, right=0) for each in (first, second))
    return float(a @ b / np.sqrt((a @ a) * (b @ b)))


def pair_tests(
    spectra: MeasuredSpectra,
    redshifts: Mapping[str, tuple[Floats, Floats]],
    theory: Mapping[Pair, Floats],
    mocks: Mapping[str, Floats],
) -> list[NullTest[Finding]]:
    """Test each two shells that barely overlap. `mocks` are the shells' smooth spectra."""
    distant = [
        (a, b)
        for a, b in spectra.pairs
        if a != b and b in redshifts and (a, b) in theory and overlap(redshifts[a], redshifts[b]) < BARELY
    ]
    tests = []
    for a, b in distant:
        bands, scale = spectra.pairs[a, b], np.sqrt(mocks[a] * mocks[b])
        coherence = theory[a, b] / np.sqrt(theory[a, a] * theory[b, b]).clip(min=1e-300)
        whole, expected = bands.windows @ scale, bands.windows @ (coherence * scale)
        before, after = (_correlation(bands, stage, whole, expected) for stage in STAGES)
        label = pair_label((a, b))
        warning = (
            f"The shells {a} and {b} barely overlap in redshift, and yet they correlate: {after} "
            f"(p = {after.p_value:.1g}). Likely causes are contamination that they share, tails of n(z) that "
            "the config lacks, galaxies that are in both (shells.NAME.shared), or lensing of the far shell "
            "by the near one (shells.NAME.magnification). Look at the pair's bandpowers: contamination "
            "favours the lowest bands, which you should then leave out."
        )
        trend = trend_of(before, after, 2 * LEVEL / len(distant))
        tests.append(NullTest[Finding](label, ("pair_tests", label), trend, before, after, warning))
    return tests


def _correlation(bands: MeasuredBandpowers, stage: str, whole: Floats, expected: Floats) -> PairCorrelation:
    """Contamination favours the largest scales, so the first band, the first three and all are tried.

    `whole` is what the bands would hold if the shells were fully correlated.
    """
    bands = bands.of_this_method()
    counts, found = sorted({1, min(3, len(whole)), len(whole)}), []
    for count in counts:
        weights = np.linalg.solve(bands.covariance(stage)[:count, :count], whole[:count])
        error = float(weights @ whole[:count]) ** -0.5
        value, model = (
            error**2 * float(weights @ each[:count]) for each in (getattr(bands, stage), expected)
        )
        beyond = max(abs(value - model) - PAIR_SLACK - PAIR_SLACK_SHARE * abs(model), 0) / error
        # A product of two fields has longer tails than a Gaussian, the more so the fewer its modes are.
        chance = min(1.0, 2 * len(counts) * stats.t.sf(beyond, max(error**-2, 5)))
        found.append(
            PairCorrelation(int(bands.lower[0]), int(bands.upper[count - 1]), value, error, model, chance)
        )
    return min(reversed(found), key=lambda each: each.p_value)
