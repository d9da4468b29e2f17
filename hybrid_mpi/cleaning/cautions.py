"""What a user must know before trusting a cleaned map, in plain words."""

from collections.abc import Iterator, Mapping

import numpy as np

from hybrid_mpi.cleaning.amplitudes import TemplateAmplitudes
from hybrid_mpi.cleaning.comparison import ComparedMethod
from hybrid_mpi.cleaning.dipole import dipole_warnings
from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.result import CleanedShell, CorrectedShell
from hybrid_mpi.cleaning.spectra import MeasuredBandpowers
from hybrid_mpi.cleaning.template_structure import structure_warnings
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.config.settings import SkySettings

MANY_EMPTY = 0.02
LARGE_EXCESS = 0.2
MISMATCH_SIGMAS = 3.0
MISMATCHED_BANDS = 0.25
MANY_LOST = 0.05
SWAMPED = 100.0
ENOUGH_MOCKS = 40

_HYBRID_BIAS = (
    "hybrid's β is biased: it gives 2/3 of the true value, and shot noise pulls it towards ζ/3. The errors "
    "do not hold that bias, and the forecast injects these amplitudes. flexible and adaptive avoid it."
)
_FLAGS = {
    Flag.SPLIT_UNKNOWN: (
        "This map cannot tell additive from multiplicative contamination. Their joint effect is "
        "measured, but ε and β apart are not, so do not interpret them. The errors hold that doubt."
    ),
    Flag.MADE_WORSE: (
        "Cleaning made the map worse: on some scales it has far more power than before. Do not use it. "
        "Look for extreme pixels in the templates, or try another method."
    ),
    Flag.NOT_CONVERGED: "The method's fit stopped short of its optimum. Compare with another method.",
    Flag.AT_FLOOR: (
        "A factor 1 + β·δM was held at its floor, so a few pixels have very large weights. "
        "Lower sky.outlier_sigma to mask them."
    ),
    Flag.AT_CEILING: (
        "In some pixels the fit asks for over 50 times the median density, or for false objects that raise "
        "it over 5 times. It was held there, so they keep some contamination. Mask them."
    ),
}
NO_ERRORS = (
    "These are weights alone, with no errors and no verdict. The same command without --weights-only adds "
    "them, and keeps these maps."
)


def correction_cautions(shell: CorrectedShell) -> list[str]:
    """The warnings about one map that need no forecast, those of its inputs first."""
    fit = shell.fit
    return [
        *shell.observed.record.warnings,
        *structure_warnings(shell.clustering_taken),
        *(text for flag, text in _FLAGS.items() if str(flag.name).lower() in shell.flags),
        *([_HYBRID_BIAS] if fit.method == "hybrid" and fit.active.any() else []),
        *_scale_dependence(fit),
        *_mean_count(shell.observed.config.sky, fit),
        *_weights(shell.maps.footprint.mean(shell.maps.empty), fit),
    ]


def cautions(shell: CleanedShell) -> list[str]:
    """Every warning about one map."""
    return [
        *correction_cautions(shell),
        *dict.fromkeys(test.warning for test in shell.tests.failed),
        *(dipole_warnings(shell.dipole, shell.tests) if shell.dipole else []),
        *_biased_amplitudes(shell.templates),
        *_mocks(shell, shell.observed.config.sky),
        *_swamped_bands(shell.bandpowers),
        *_other_methods(shell.comparison),
        *(shell.redshifts.warnings if shell.redshifts else []),
    ]


def too_few_mocks(mocks: int) -> Iterator[str]:
    """The warning for a covariance that rests on so many `mocks`, if it needs one."""
    if mocks < ENOUGH_MOCKS:
        yield (
            f"The covariance of the spectra comes from {mocks} mocks. It can be inverted, but with fewer "
            f"than {ENOUGH_MOCKS} it understates the error of an amplitude. Raise mocks."
        )


def _scale_dependence(fit: MapFit) -> Iterator[str]:
    responses = fit.correction.responses
    if names := [fit.survey.names[row] for row in (responses.scale_dependent if responses else ())]:
        yield (
            f"The slope of {', '.join(names)} differs between large and small scales, and was fitted so. "
            "Such a template is a noisy or indirect tracer of what acts, or its response bends more sharply "
            "than the fit can: no single ε and β describe it."
        )


def _swamped_bands(bands: MeasuredBandpowers) -> Iterator[str]:
    left = np.maximum(np.abs(bands.after), bands.error("after") - bands.doubts["shape"])
    ratios = (bands.before - bands.after) / left
    if len(swamped := np.flatnonzero(ratios > SWAMPED)):
        yield (
            f"At ℓ {bands.lower[swamped[0]]}–{bands.upper[swamped[-1]]} the contamination had up to "
            f"{ratios.max():.0f} times the power that is left. A flaw in the fit, too small for the null "
            "tests, would be as large as the signal there. Leave those bands out, or mask the worst sky."
        )


def _other_methods(comparison: Mapping[str, ComparedMethod | str]) -> Iterator[str]:
    for name, found in comparison.items():
        if isinstance(found, str):
            yield f"{name} cannot be compared. {found}"
        elif found.difference.differs and (most := np.abs(found.difference.in_errors).max()) > 1:
            remaining = found.tests.verdict.remaining
            left = f" It leaves trends ({', '.join(remaining)})." if remaining else ""
            yield (
                f"The result rests on the method: {name}'s debiased bandpowers differ by up to {most:.1f}σ, "
                f"more than their paired mocks explain (p = {found.difference.p_value:.1g}).{left}"
            )


def _biased_amplitudes(templates: Mapping[str, TemplateAmplitudes]) -> Iterator[str]:
    biased = [
        f"{symbol} of {name} by {bias:+.2g}"
        for name, x in templates.items()
        for symbol, bias, error in (
            ("ε", x.epsilon_mock_bias, x.epsilon_error),
            ("β", x.beta_mock_bias, x.beta_error),
        )
        if abs(bias) > 2 * error
    ]
    if biased:
        yield (
            f"On mocks, the method misses what was injected by over twice its error: {', '.join(biased)}. "
            "Expect a like bias on this map, and a forecast that is too hopeful."
        )


def _mean_count(sky: SkySettings, fit: MapFit) -> Iterator[str]:
    if sky.mean_count is not None:
        yield "sky.mean_count sets the mocks' shot noise only. An external n̄ is given as clean.mean_count."
    if abs(excess := fit.mock_unit - 1) > LARGE_EXCESS:
        yield (
            f"The map's mean is {abs(excess):.0%} {'above' if excess > 0 else 'below'} clean.mean_count. The "
            f"difference is taken for a uniform contaminant; that scales C_ℓ by {(1 + excess) ** 2:.2f}. "
            "Check that n̄ is for one whole pixel, weighted as the counts are."
        )


def _mocks(shell: CleanedShell, sky: SkySettings) -> Iterator[str]:
    forecast = shell.mocks
    if (lost := forecast.diverged + forecast.wild) > max(1, MANY_LOST * forecast.total):
        yield (
            f"The forecast cannot be trusted: the method diverges on {forecast.diverged} and goes wild on "
            f"{forecast.wild} of {forecast.total} mocks. Those {lost} are left out, so the errors are too "
            "small, and this map may be like them. Prefer another method."
        )
    mocks = forecast.after
    measured = shell.bandpowers.after / shell.fit.mock_unit**2
    expected, scatter = mocks.mean(axis=0), mocks.std(axis=0, ddof=1)
    off = np.abs(measured - expected) > MISMATCH_SIGMAS * scatter
    if off.sum() > max(1, MISMATCHED_BANDS * len(off)):
        response, footprint = shell.fit.correction.multiplicative, shell.maps.footprint
        variance = footprint.mean(response**2) / footprint.mean(response) ** 2 - 1
        if sky.spectrum:
            advice = "Remove the spectrum that the config gives, so that it is measured from the map."
        elif sky.mean_count:
            advice = "Remove sky.mean_count, so that they have the map's own shot noise."
        elif 0 < np.median((expected - measured)[off] / np.abs(expected[off])) < 2 * variance:
            advice = (
                f"Their spectrum was measured before cleaning, and a response of {np.sqrt(variance):.0%} rms "
                f"raises it by about {variance:.0%}. Give the galaxies' own as sky.spectrum, or mask the sky "
                "where the weights are extreme."
            )
        else:
            advice = (
                "Their spectrum was measured from the map, so either contamination is left or the method "
                "took true power. Look at the cleaned map, and try another method."
            )
        yield (
            f"The mocks do not match the cleaned map: its power is over {MISMATCH_SIGMAS:g}σ from theirs in "
            f"{off.sum()} of {len(off)} bands. Errors and null tests are then unreliable. {advice}"
        )


def _weights(empty: float, fit: MapFit) -> Iterator[str]:
    subtracts = fit.correction.additive.any() or fit.mean_count != fit.cleaned_mean
    if subtracts and empty > MANY_EMPTY:
        yield (
            f"{empty:.0%} of the area holds no galaxy. WEIGHT has no value there, so it cannot carry the "
            "whole additive correction: use the corrected map, or WEIGHT_SMOOTH for galaxies."
        )
