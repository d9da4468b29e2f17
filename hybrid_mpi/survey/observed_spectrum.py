"""The spectrum for mocks, measured from a map in such a way that its contamination cannot set it.

Contamination that entered the mocks' spectrum would pass for cosmic variance: the methods would ignore it and
the null tests excuse it. Power that a cleaning took from the spectrum would never be given back. So the
spectrum is measured outside a generous span of the templates, with allowance for the modes that this takes.
True power, as from f_NL, has no reason to lie in that span, and is kept.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import begin_step
from hybrid_mpi.sky.cells import CellLikelihood, Cells, Group
from hybrid_mpi.sky.detection import Detection, stand_in_spectrum
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.smooth_spectrum import PseudoLikelihood, SplineSpectrum, fit_spline_spectrum
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.template_span import TemplateSpan

ROUNDS = 4
# The chance that an idle group of terms is left out of the large scales: among all groups together, and for
# each further group of a template that acts. Both are laxer than the null tests, which so lose no power.
ANY_GROUP, RELATED_GROUP = 0.1, 0.02


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum:
    """A smooth C_ℓ without shot noise, from ℓ = 0; a stand-in on the scales that show no clustering."""

    cl: Floats
    error: Floats  # of `cl`; that of neighbouring multipoles is nearly the same
    detection: Detection

    @property
    def warnings(self) -> list[str]:
        """Warn if the stand-in spectrum covers the highest octave, which holds most of the modes."""
        return [] if self.detection.detected[-1] else self._caveats()

    @property
    def notes(self) -> list[str]:
        """Return the caveats as mere notes, if the stand-in spectrum covers only the larger scales."""
        return self._caveats() if self.detection.detected[-1] else []

    def _caveats(self) -> list[str]:
        if self.detection.detected.all():
            return []
        gaps = " and ".join(f"{low}–{high}" for low, high in self.detection.gaps)
        where = f"at ℓ = {gaps}" if self.detection.detected.any() else "on any scale"
        return [
            f"Clustering is not detected above the shot noise of sky.counts {where}, so the mocks' spectrum "
            "there is not measured. A stand-in takes its place: C_ℓ ∝ 1/ℓ, about as high as the noise could "
            f"hide (the mocks' pixel rms is {np.sqrt(pixel_variance(self.cl)):.2g}). Errors given as a share "
            "of the true power mean little there. Give sky.spectrum, from theory or from a denser sample."
        ]


def smooth_spectrum_of(observation: Observation, spectra: PseudoSpectra) -> MeasuredSpectrum:
    """The spectrum of a map as it is, which must be over its n̄."""
    pseudo, shot_noise = spectra(observation.density), _shot_noise(observation, spectra)
    likelihood = PseudoLikelihood(pseudo, shot_noise, spectra.coupling(), spectra.footprint.f_sky)
    fitted = fit_spline_spectrum([likelihood], likelihood.first_guess)
    return _where_detected(fitted, pseudo, shot_noise, spectra)


def measure_spectrum(
    observation: Observation,
    templates: Floats,
    spectra: PseudoSpectra,
    frame: str | None = None,
    *,
    fit_dipole: bool = False,
) -> MeasuredSpectrum:
    """The spectrum that `observation`, which must be over its n̄, would have without contamination.

    Small scales have modes to spare, so their pseudo-spectrum is taken after a fit of the whole span. Large
    scales have few, and lose only those groups of terms that stand out. These are first judged by a spectrum
    that is extrapolated from the small scales, so that none can hide behind its own power, and then by each
    new estimate. Where too few modes are left, the spectrum flattens, as those of ΛCDM shells do.
    With `fit_dipole` the dipole is always left out, since mocks are then given it apart from their spectrum.
    """
    footprint, coupling, cells = spectra.footprint, spectra.coupling(), Cells(spectra.footprint)
    begin_step("Fitting the templates' span")
    span = TemplateSpan(cells, templates, observation.density, frame)
    shot_noise, split = _shot_noise(observation, spectra), CellLikelihood.split_of(cells)

    # The power that the fit takes from white noise tells how many modes it takes at each ℓ.
    white = stream(0, "lost modes").standard_normal((2 if footprint.size < 10**5 else 1, footprint.size))
    residual, taken = span.project(observation.density, white / np.sqrt(footprint.coverage))
    begin_step("Fitting a smooth spectrum")
    kept = 1 - np.mean([spectra(each) for each in taken], axis=0) / spectra.shot_noise(1 / footprint.coverage)
    pseudo = spectra(residual)
    small = PseudoLikelihood(pseudo, shot_noise, coupling, footprint.f_sky, split, kept)
    fitted = fit_spline_spectrum([small], small.first_guess)

    noise = 0.0 if observation.noise is None else footprint.mean(observation.noise * footprint.coverage)
    large = CellLikelihood(cells, noise, fitted.cl)
    large.means = cells.means(observation.density)
    groups, tried = span.in_cells(), list[set[Group]]()
    if fit_dipole:
        groups["dipole",] = cells.means(cells.directions).T
        span.evident.add(("dipole",))
    for _ in range(ROUNDS):
        likely = _posterior_mean(fitted, shot_noise / footprint.power_fraction) if tried else fitted.cl
        left_out = large.ignore(likely, groups, span.evident, (ANY_GROUP / len(groups), RELATED_GROUP))
        if left_out in tried:
            break
        tried.append(left_out)
        fitted = fit_spline_spectrum([small, large], fitted.cl)
        large.nuisance = fitted.nuisance
    expected = coupling[:split] @ fitted.cl + shot_noise
    whole = np.append(expected, pseudo[split:] / kept[split:].clip(0.5, 1))
    return _where_detected(fitted, whole, shot_noise, spectra)


def _where_detected(
    fitted: SplineSpectrum, pseudo: Floats, shot_noise: float, spectra: PseudoSpectra
) -> MeasuredSpectrum:
    """The fit on the scales where `pseudo` shows clustering, and the stand-in elsewhere."""
    footprint = spectra.footprint
    detection, noise = (
        Detection.of(pseudo, shot_noise, footprint.f_sky),
        shot_noise / footprint.power_fraction,
    )
    stand_in = stand_in_spectrum(noise, footprint.f_sky, footprint.lmax)
    cl = _posterior_mean(fitted, noise)
    error = cl * fitted.log_error.clip(max=1)
    return MeasuredSpectrum(detection.joined(cl, stand_in), detection.joined(error, stand_in), detection)


def _posterior_mean(fitted: SplineSpectrum, noise: float) -> Floats:
    """Few modes leave a long upper tail above the most probable spectrum, unless shot noise cuts it off."""
    spread = fitted.log_error.clip(max=1) * fitted.cl / (fitted.cl + noise).clip(min=1e-300)
    return fitted.cl * np.exp(spread**2 / 2)


def _shot_noise(observation: Observation, spectra: PseudoSpectra) -> float:
    return 0.0 if observation.noise is None else spectra.shot_noise(observation.noise)
