"""The dipole of a cleaned map: its errors, the templates that resemble it, and its significance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from hybrid_mpi.analysis.formats import with_error
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.forecast import ShellMocks
from hybrid_mpi.cleaning.null_tests import NullTests
from hybrid_mpi.cleaning.trend_tests import FALSE_ALARMS, F, NullTest
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.experiment.dipole_fit import RESEMBLES, TemplateSlopes
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.sky.dipole import DipoleBasis, clustering_covariance, polar, separation
from hybrid_mpi.sky.footprint import AXIS_NAMES, Footprint
from hybrid_mpi.sky.spectra import FIRST_ELL

INFLATES = 1.2  # the factor on the error from which that is a warning
UNMEASURED = 0.1  # an error as large as this is larger than any dipole of a galaxy survey
EVIDENT = 0.05  # the p-value below which a dipole may explain a test that has already failed
WIDE_SKY = 0.15  # on less, a dipole is no likelier a cause than an offset


@dataclass(frozen=True, eq=False)
class DipoleVector:
    """A dipole as a vector and as an amplitude and a direction in degrees, both in the map's frame."""

    vector: Floats
    amplitude: float
    lon: float
    lat: float

    @staticmethod
    def of(vector: Floats) -> "DipoleVector":
        return DipoleVector(vector, *polar(vector))

    def towards(self, frame: str | None) -> str:
        """The direction in words."""
        names = ", ".join(AXIS_NAMES.get(frame or "", ("lon", "lat")))
        return f"towards ({names}) = ({self.lon:.0f}°, {self.lat:.0f}°)"


@dataclass(frozen=True, eq=False)
class ExpectedDipole(DipoleVector):
    """What the user expects, and how far the measurement is from it. Significances are in Gaussian σ."""

    chi2: float  # of the three components
    p_value: float
    significance: float
    amplitude_significance: float  # with the direction free; positive if the measured one is larger
    direction_significance: float  # with the amplitude free
    separation: float  # in degrees


@dataclass(frozen=True, eq=False)
class DipoleLikeness:
    """How much one template resembles a dipole, and what fitting it does to the measured one."""

    correlation: float  # with the dipole that fits it best, which points to `lon` and `lat`
    lon: float
    lat: float
    added_error: float  # in quadrature, along that direction
    error_ratio: float  # the error along that direction, over what it is without this template
    shift: Floats  # how far a linear fit of the observed map's dipole moves if this template is left out


@dataclass(frozen=True, eq=False)
class MeasuredDipole(DipoleVector):
    """The dipole that was fitted together with the templates."""

    amplitude_error: float
    direction_error: float  # the rms angle, in degrees
    covariance: Floats
    map_covariance: Floats  # for the dipole that this sky has, be it from motion or from clustering
    errors: dict[str, float]  # the parts of `amplitude_error` by cause, which add in quadrature
    debiased_amplitude: float  # less what errors across the direction add to a vector's length
    p_value: float  # of so large a dipole, from noise and clustering alone
    significance: float
    expected: ExpectedDipole | None
    templates: dict[str, DipoleLikeness]
    before: DipoleVector  # these two are plain fits, without templates
    after: DipoleVector

    @property
    def resembling(self) -> list[str]:
        """The templates that resemble a dipole, the closest first."""
        alike = (name for name, own in self.templates.items() if own.correlation > RESEMBLES)
        return sorted(alike, key=lambda name: -self.templates[name].correlation)

    def in_words(self, frame: str | None) -> str:
        """The measurement, and its significance against what is expected or else against no dipole."""
        text = (
            f"{with_error(self.amplitude, self.amplitude_error)} {self.towards(frame)} ± "
            f"{self.direction_error:.0f}°; {self.significance:.1f}σ from none"
        )
        return text + (f", {self.expected.significance:.1f}σ from that expected" if self.expected else "")


class _Chance:
    """The covariance of weighted sums over a cleaned map, from its shot noise and the mocks' spectrum."""

    def __init__(self, pipeline: Pipeline, fit: MapFit) -> None:
        self._transforms, self._spectrum = pipeline.spectra.transforms, pipeline.field.achieved
        assert fit.cleaned.noise is not None
        self._noise = fit.cleaned.noise * (fit.observed_mean / fit.cleaned_mean) ** 2

    def shot_noise(self, filters: Floats) -> Floats:
        return (filters * self._noise) @ filters.T

    def __call__(self, filters: Floats) -> Floats:
        return self.shot_noise(filters) + clustering_covariance(filters, self._transforms, self._spectrum)


def fitted_vector(fit: MapFit, footprint: Footprint) -> DipoleVector | None:
    """The dipole of `fit` without errors, in units of the map's n̄, if one was fitted."""
    if fit.dipole is None:
        return None
    basis = DipoleBasis(footprint)
    return DipoleVector.of(basis.dipole(fit.mock_unit * basis.gradient(fit.dipole.vector)))


def measure_dipole(pipeline: Pipeline, fit: MapFit, mocks: ShellMocks, rows: Rows) -> MeasuredDipole | None:
    """Give the dipole of `fit` its errors. `mocks` are the sound ones among the forecast's `rows`.

    The fit is linear but for what the method adds, so only that part is left to the mocks' scatter.
    """
    if fit.dipole is None or (linear := pipeline.estimators.dipole_fit) is None:
        return None
    basis, survey, chance, unit = linear.basis, pipeline.survey, _Chance(pipeline, fit), fit.mock_unit
    gradient, plain = unit * basis.gradient(fit.dipole.vector), basis.filters()
    vector, jacobian = basis.dipole(gradient), unit * basis.jacobian(gradient)

    sound = np.isin(rows.mocks(SCENARIO), mocks.mocks)
    misses = basis.gradient(rows.read("dipole/fitted", SCENARIO, fit.method)[sound])
    misses -= basis.gradient(rows.read("dipole/fitted_reference", SCENARIO)[sound])
    noise, alone, joint = chance.shot_noise(plain), chance(plain), chance(linear.filters)
    parts = {
        "shot_noise": noise,
        "mask": alone - noise,  # on the whole sky, no higher multipole would pass for a dipole
        "templates": joint - alone,
        "method": misses.T @ misses / len(misses),  # a bias counts as an error
        "mean_count": np.outer(gradient, gradient) * (fit.external_mean_error / fit.cleaned_mean) ** 2,
    }
    parts = {cause: jacobian @ matrix @ jacobian.T for cause, matrix in parts.items()}
    of_map = np.sum(list(parts.values()), axis=0)
    # The mocks have no C₁, but a real sky has. In ΛCDM it is close to C₂.
    parts["clustering"] = np.eye(3) * 3 / (4 * np.pi) * unit**2 * survey.spectrum[FIRST_ELL]
    covariance = of_map + parts["clustering"]
    covariance, of_map = ((matrix + matrix.T) / 2 for matrix in (covariance, of_map))

    amplitude = float(np.linalg.norm(vector))
    along = vector / amplitude if amplitude else np.eye(3)[0]
    across = np.trace(covariance) - (variance := along @ covariance @ along)
    chi2, given = float(vector @ np.linalg.solve(covariance, vector)), pipeline.config.clean.expected_dipole
    wanted = given and (given.amplitude, given.direction(survey.frame, "expected_dipole"))
    before, after = (
        basis.gradient(basis.plain_fit(own.density * fit.dipole.factor))
        for own in (fit.observed, fit.cleaned)
    )
    return MeasuredDipole(
        **vars(DipoleVector.of(vector)),
        amplitude_error=np.sqrt(variance),
        direction_error=np.degrees(np.arctan2(np.sqrt(across), amplitude)),
        covariance=covariance,
        map_covariance=of_map,
        errors={cause: np.sqrt(max(along @ matrix @ along, 0)) for cause, matrix in parts.items()},
        debiased_amplitude=np.sqrt(max(amplitude**2 - across, 0)),
        p_value=special.chdtrc(3, chi2),
        significance=in_sigmas(chi2, 3),
        expected=against(vector, covariance, *wanted) if wanted else None,
        templates=dict(_likenesses(pipeline, fit, chance, jacobian, covariance)),
        before=DipoleVector.of(basis.dipole(unit * before)),
        after=DipoleVector.of(basis.dipole(unit * after)),
    )


def _likenesses(
    pipeline: Pipeline, fit: MapFit, chance: _Chance, jacobian: Floats, covariance: Floats
) -> Iterator[tuple[str, DipoleLikeness]]:
    linear, survey = pipeline.estimators.dipole_fit, pipeline.survey
    assert linear is not None
    slopes = TemplateSlopes(linear.basis, survey, pipeline.spectra.transforms, linear.power)
    for row, (name, gradient) in enumerate(zip(survey.names, slopes.gradients.T, strict=True)):
        size, lon, lat = polar(gradient)
        along, fewer = gradient / (size or 1), slopes.dipole_filters(without=row)
        with_it, without = np.diag(chance(along @ jacobian @ np.array([linear.filters, fewer])))
        whole = along @ covariance @ along
        added = float(np.clip(with_it - without, 0, whole))
        likeness = DipoleLikeness(
            correlation=slopes.correlations[row],
            lon=lon,
            lat=lat,
            added_error=np.sqrt(added),
            error_ratio=np.sqrt(whole / (whole - added)) if added else 1.0,
            shift=jacobian @ (fewer - linear.filters) @ (fit.observed.density * fit.dipole_factor),
        )
        yield name, likeness


def in_sigmas(chi2: float, degrees: int) -> float:
    """The deviation of a Gaussian that is as unlikely, on either side, as this χ²."""
    if (chance := special.chdtrc(degrees, chi2)) > 1e-300:
        return abs(float(special.ndtri(chance / 2)))
    return float(np.sqrt(chi2))  # so far out, the degrees of freedom no longer matter


def direction_chi2(vector: Floats, covariance: Floats, directions: Floats) -> Floats:
    """The χ² of a measured `vector` against the best dipole in each of the `directions` (…, 3)."""
    weighted = directions @ np.linalg.inv(covariance)
    gain = (weighted @ vector).clip(min=0) ** 2 / (weighted * directions).sum(axis=-1)
    return (vector @ np.linalg.solve(covariance, vector) - gain).clip(min=0)


def amplitude_chi2(vector: Floats, covariance: Floats, amplitude: float) -> float:
    """The χ² of a measured `vector` against the best dipole that has this `amplitude`."""
    whitener, grid = np.linalg.inv(np.linalg.cholesky(covariance)), Footprint.full_sky(8).directions()

    def residuals(direction: Floats) -> Floats:
        return (
            amplitude * direction / np.linalg.norm(direction, axis=-1, keepdims=True) - vector
        ) @ whitener.T

    start = grid[np.square(residuals(grid)).sum(axis=1).argmin()]
    return 2 * float(optimize.least_squares(residuals, start).cost)


def against(vector: Floats, covariance: Floats, amplitude: float, direction: Floats) -> ExpectedDipole:
    """Test a measured `vector` against the dipole of this `amplitude` and `direction`."""
    miss, larger = vector - amplitude * direction, np.sign(np.linalg.norm(vector) - amplitude)
    chi2 = float(miss @ np.linalg.solve(covariance, miss))
    return ExpectedDipole(
        amplitude * direction,
        amplitude,
        *polar(direction)[1:],
        chi2=chi2,
        p_value=special.chdtrc(3, chi2),
        significance=in_sigmas(chi2, 3),
        amplitude_significance=larger * np.sqrt(amplitude_chi2(vector, covariance, amplitude)),
        direction_significance=in_sigmas(float(direction_chi2(vector, covariance, direction)), 2),
        separation=separation(vector, direction),
    )


def dipole_warnings(dipole: MeasuredDipole, tests: NullTests) -> Iterator[str]:
    """What a user must know before quoting the dipole."""
    if (largest := np.sqrt(np.linalg.eigvalsh(dipole.map_covariance)[-1])) > UNMEASURED:
        yield (
            f"This map hardly measures a dipole: in one direction its error is {largest:.2g}. The footprint "
            "is too small, or the templates are too like a dipole. Do not quote its amplitude or direction."
        )
    if costly := {name: own for name, own in dipole.templates.items() if own.error_ratio > INFLATES}:
        listed = "; ".join(
            f"{name} (correlation {own.correlation:.2f}, error × {own.error_ratio:.1f})"
            for name, own in costly.items()
        )
        yield (
            f"The dipole's error is larger because templates resemble it: {listed}. The error holds that. "
            "Leave such a template out only if it cannot act on these galaxies."
        )
    if (miss := dipole.after.vector - dipole.vector) @ np.linalg.solve(dipole.covariance, miss) > 4:
        yield (
            f"The cleaned map's own dipole is {np.linalg.norm(miss):.2g} from the fitted one, since the "
            "method's slopes differ from those that the dipole's fit finds. Compare with another method."
        )
    if tests.failed:
        yield (
            "The dipole's errors do not hold the contamination that the null tests find "
            f"({', '.join(test.name for test in tests.failed)}). Mend that before you quote the dipole."
        )


def blaming_a_dipole(
    tests: NullTests, pipeline: Pipeline, fit: MapFit, retest: Callable[[MapFit], NullTests]
) -> NullTests:
    """Return `tests`, in which those that fail only for a dipole advise to fit one.

    Such a test passes when `retest` is given the cleaned map without its dipole.
    """
    if fit.dipole or not tests.failed:
        return tests
    survey, basis = pipeline.survey, DipoleBasis(pipeline.survey.footprint)
    dipole = basis.plain_fit(fit.cleaned.density)
    factor = basis.factor(basis.gradient(dipole))
    if factor.min() <= 0 or not _dipole_suffices(pipeline.estimators, basis, fit, _Chance(pipeline, fit)):
        return tests
    own = fit.correction
    own = replace(own, multiplicative=own.multiplicative * factor, additive=own.additive / factor)
    left = {test.name for test in retest(replace(fit, correction=own)).failed}
    explained, found = [test.name for test in tests.failed if test.name not in left], DipoleVector.of(dipole)
    warning = (
        f"A dipole would explain what fails ({', '.join(explained)}). The cleaned map has one of "
        f"{found.amplitude:.2g} {found.towards(survey.frame)}, and passes there without it. It may be real, "
        "so do not level it away. Set clean.dipole = true, which fits it with the templates and keeps it."
    )

    def advised(test: NullTest[F]) -> NullTest[F]:
        return replace(test, warning=warning) if test.name in explained else test

    return replace(
        tests, templates=list(map(advised, tests.templates)), further=list(map(advised, tests.further))
    )


def _dipole_suffices(estimators: Estimators, basis: DipoleBasis, fit: MapFit, chance: _Chance) -> bool:
    """Whether the cleaned map has a dipole, and no steps between its regions or pieces besides."""
    footprint, zones = basis.footprint, estimators.trend_meter.zones
    steps = footprint.centre(1.0 * (zones == np.arange(1, zones.max() + 1)[:, None]))
    patterns = np.vstack([basis.patterns, steps])
    filters = np.linalg.pinv((patterns * footprint.weights) @ patterns.T) @ (patterns * footprint.weights)
    found, covariance = filters @ fit.cleaned.density * fit.observed_mean / fit.cleaned_mean, chance(filters)

    def square(part: slice) -> float:
        return float(found[part] @ np.linalg.pinv(covariance[part, part]) @ found[part])

    of_dipole, of_steps, of_both = square(slice(3)), square(slice(3, None)), square(slice(None))
    if len(steps) and special.chdtrc(len(steps), of_steps) < FALSE_ALARMS:
        return False
    # On a wide sky the dipole is given the benefit of the doubt, since offsets would destroy it.
    return bool(special.chdtrc(3, of_both - of_steps if footprint.f_sky > WIDE_SKY else of_dipole) < EVIDENT)
