"""Whole-sky templates: shifted lognormal fields with the auto- and cross-spectra of a footprint's."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import Legendre
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import InputRecord, Survey
from hybrid_mpi.survey.templates import standardise

# |λ|, in σ. Below the first, opposite skews could not be correlated; the second is as good as Gaussian.
SHIFT_LIMITS = (1.5, 1000.0)


def extend_to_full_sky(survey: Survey, rng: np.random.Generator, record: InputRecord) -> Survey:
    """The survey on the whole sky, with δM_i = λ_i (exp(G_i − σ_i²/2) − 1) for correlated Gaussian G_i."""
    footprint, sky = survey.footprint, Footprint.full_sky(survey.footprint.nside)
    transforms = Transforms(sky)
    shift = shifts(survey.templates, footprint)
    spectra = _gaussian_spectra(cross_spectra(survey.templates, footprint), shift)
    scale = np.outer(shift, shift)
    covariance = scale * np.log1p((survey.templates * footprint.weights) @ survey.templates.T / scale)
    resolved = spectra @ (2 * np.arange(sky.lmax + 1) + 1) / (4 * np.pi)
    templates = _pixel_noise(covariance - resolved, transforms, rng)
    for row, alm, own in zip(templates, _exact_alms(spectra, transforms, rng), shift, strict=True):
        row[:] = standardise(own * np.exp((row + transforms.synthesise(alm)) / own), sky)[0]
    listed = ", ".join(f"{name} {own:.3g}" for name, own in zip(survey.names, shift, strict=True))
    note = f"sky.full_sky: simulated lognormal templates cover all {sky.size} pixels. Their shifts: {listed}."
    record.notes.append(note)
    return replace(
        survey,
        footprint=sky,
        templates=templates,
        counts=None,
        count_variance=None,
        measured_binned=None,
        simulated=True,
    )


def shifts(templates: Floats, footprint: Footprint) -> Floats:
    """The λ at which a lognormal field of unit variance has each template's skewness, 3/λ + 1/λ³."""
    skewness = np.array([footprint.mean(row**3) for row in templates])
    inverse = 2 * np.sinh(np.arcsinh(np.abs(skewness) / 2) / 3)
    return np.copysign(1 / np.clip(inverse, 1 / SHIFT_LIMITS[1], 1 / SHIFT_LIMITS[0]), skewness)


def cross_spectra(templates: Floats, footprint: Footprint) -> Floats:
    """C̃_ℓ/f_sky as (template, template, ℓ). Unlike decoupled bands, it is a covariance at every ℓ."""
    spectra = PseudoSpectra(Transforms(footprint))
    alms = [spectra.alm(row) for row in templates]
    power = _symmetric(len(alms), lambda i, j: spectra.transforms.power(alms[i], alms[j]))
    return power / footprint.power_fraction


def _symmetric(size: int, entry: Callable[[int, int], Floats]) -> Floats:
    upper = {pair: entry(*pair) for pair in itertools.combinations_with_replacement(range(size), 2)}
    return np.array([[upper[min(i, j), max(i, j)] for j in range(size)] for i in range(size)])


def _gaussian_spectra(spectra: Floats, shift: Floats) -> Floats:
    """Return the spectra of the Gaussian fields λ_i G_i, from ξ_G = ln(1 + ξ/λ_i λ_j)."""
    lmax = spectra.shape[-1] - 1
    legendre = Legendre(3 * (lmax + 1))

    def entry(i: int, j: int) -> Floats:
        scale = shift[i] * shift[j]
        ratio = np.maximum(1 + legendre.correlation(spectra[i, j]) / scale, 1e-3)
        return scale * legendre.spectrum(np.log(ratio), lmax)

    return _symmetric(len(shift), entry)


def _pixel_noise(covariance: Floats, transforms: Transforms, rng: np.random.Generator) -> Floats:
    """The variance above ℓ_max, as of tile edges. Without it, standardising would raise every C_ℓ."""
    noise = rng.standard_normal((len(covariance), transforms.footprint.size))
    for row in noise:
        row -= transforms.synthesise(transforms.analyse(row))
        row /= row.std()
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T @ noise


def _exact_alms(spectra: Floats, transforms: Transforms, rng: np.random.Generator) -> Complexes:
    """Random a_ℓm with these very spectra: one draw serves a whole run, so it gets no cosmic variance."""
    alms = np.zeros((len(spectra), len(transforms.ell)), complex)
    for ell in range(1, transforms.lmax + 1):
        modes = 2 * ell + 1
        powers, axes = np.linalg.eigh(spectra[:, :, ell])
        powers, axes = np.maximum(powers[-modes:], 0), axes[:, -modes:]
        phases, triangle = np.linalg.qr(rng.standard_normal((modes, len(powers))))
        # LAPACK may choose either sign for each vector; the templates must not depend on that.
        signs = np.sign(axes.sum(axis=0)) * np.sign(np.diag(triangle))
        real = (axes * signs * np.sqrt(modes * powers)) @ phases.T
        m = np.arange(1, ell + 1)
        alms[:, ell] = real[:, 0]
        alms[:, m * (2 * transforms.lmax + 1 - m) // 2 + ell] = (
            real[:, 1::2] + 1j * real[:, 2::2]
        ) / np.sqrt(2)
    return alms
