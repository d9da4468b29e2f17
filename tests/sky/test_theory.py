"""Spectra from redshifts and biases, against CAMB's own number counts and against direct quadrature."""

import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from conftest import skip_unless
from scipy.special import hyp2f1, spherical_jn

import hybrid_mpi
from hybrid_mpi.config.shells import Cosmology, GaussianRedshifts
from hybrid_mpi.sky.matter import LAST_SCATTERING, solve_matter
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.theory import Galaxies, theory_spectra
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.shell_spectra import load_redshifts
from tools.support.camb_counts import camb_number_counts
from tools.support.ccl_spectra import ccl_spectra
from tools.support.whole_sky import gaussian_shell

LMAX = 47
SHELLS = {"a": (0.4, 0.05, 1.6), "b": (0.5, 0.06, 2.2)}
COSMOLOGY = Cosmology(nonlinear=False, m_nu=0, f_nl=50)
GALAXIES = {
    name: Galaxies(*load_redshifts(GaussianRedshifts(centre=centre, width=width), "", InputRecord()), bias)
    for name, (centre, width, bias) in SHELLS.items()
}


@pytest.fixture(scope="module")
def theory():
    skip_unless(find_spec("camb"), "CAMB is not installed; it is the extra hybrid_mpi[theory]")
    return theory_spectra(GALAXIES, LMAX, **COSMOLOGY.model_dump())


@pytest.mark.slow
def test_spectra_are_those_of_camb_without_limber(theory):
    """Below ℓ = 10, CAMB's density has a relativistic term that ours lacks; the next test covers those."""
    for pair, theirs in camb_number_counts(SHELLS, COSMOLOGY, LMAX).items():
        assert theory.without_f_nl[pair][10:] == pytest.approx(theirs[10:], rel=0.01)


def test_large_scales_and_the_response_to_f_nl_agree_with_quadrature(theory):
    """Δb = 3 f_NL (b − 1) δ_c Ω_m H₀² / (k² T(k) D(z)), where D = a while matter dominates."""
    matter = solve_matter(1.0, **COSMOLOGY.model_dump(exclude={"f_nl", "merger_bias", "rsd"}))
    z, nz, bias, omega = GALAXIES["b"].z, GALAXIES["b"].nz, GALAXIES["b"].bias, COSMOLOGY.omega_m
    k = np.geomspace(2e-5, 0.1, 1500)
    transfer = np.sqrt(matter.linear_power(k) / k**COSMOLOGY.n_s)
    growth = hyp2f1(1 / 3, 1, 11 / 6, (1 - 1 / omega) / (1 + z) ** 3) / (1 + z)
    rate = -np.gradient(np.log(growth), np.log1p(z))
    today = hyp2f1(1 / 3, 1, 11 / 6, 1 - 1 / omega)
    scale = 3 * 50 * (bias - 1) * 1.686 * omega * (COSMOLOGY.h / 2997.92) ** 2 / k**2 * transfer[0] / transfer
    for ell in (2, 9):
        x = np.outer(k, np.interp(z, matter.z, matter.distance))
        bessel = spherical_jn(ell, x)
        curvature = (ell * (ell + 1) / x**2 - 1) * bessel - 2 / x * spherical_jn(ell, x, derivative=True)
        plain = growth * (bias * bessel - rate * curvature)

        def spectrum(share, plain=plain, bessel=bessel):
            kernel = np.trapezoid(nz * (plain + share * scale[:, None] * bessel) / today, z)
            return 2 / np.pi * np.trapezoid(k**2 * matter.linear_power(k) * kernel**2, k)

        assert theory.spectra["b", "b"][ell] == pytest.approx(spectrum(1), rel=0.01)
        slope = (spectrum(1) - spectrum(-1)) / 100
        assert theory.derivatives["f_nl"]["b", "b"][ell] == pytest.approx(slope, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "width"), [(0.3, 0.07), (0.2, 0.15)])
def test_a_broad_shell_approaches_limber_with_the_non_linear_power(centre, width):
    """The second has galaxies at z = 0."""
    skip_unless(find_spec("camb"), "CAMB is not installed; it is the extra hybrid_mpi[theory]")
    own = Galaxies(*load_redshifts(GaussianRedshifts(centre=centre, width=width), "", InputRecord()), 1.0)
    ours = theory_spectra({"a": own}, 200, **Cosmology(rsd=False).model_dump()).spectra["a", "a"][200]
    matter = solve_matter(1.0, **Cosmology().model_dump(exclude={"f_nl", "merger_bias", "rsd"}))
    z = np.geomspace(3e-4, own.z[-1], 400)
    distance, hubble = (np.interp(z, matter.z, values) for values in (matter.distance, matter.hubble))
    power = np.diag(matter.power(z, 200.5 / distance[::-1])[:, ::-1])
    limber = np.trapezoid(np.interp(z, own.z, own.nz) ** 2 * hubble / distance**2 * power, z)
    assert ours == pytest.approx(limber, rel=0.01)


@pytest.fixture(scope="module")
def lensed():
    """A near shell, and quasars behind it whose magnification makes nearly all of the cross-spectrum."""
    skip_unless(find_spec("camb"), "CAMB is not installed; it is the extra hybrid_mpi[theory]")
    shells = {"near": gaussian_shell(0.4, 0.06, 1.4), "far": gaussian_shell(2.0, 0.2, 3.0, 0.9)}
    tables = {
        name: {"redshift": (own.z, own.nz), "bias": own.bias, "magnification": own.magnification}
        for name, own in shells.items()
    }
    return shells, hybrid_mpi.theory(tables, 30, {"nonlinear": False, "m_nu": 0}, lensing="kappa")


@pytest.mark.slow
def test_magnification_and_cmb_lensing_are_those_of_ccl(lensed):
    """Below ℓ = 5, CCL's own transform errs by more; the next test covers those."""
    skip_unless(find_spec("pyccl"), "CCL is not installed; it is in the extra hybrid_mpi[test]")
    (shells, ours), ell = lensed, np.array([5, 9, 17, 30])
    for pair, theirs in ccl_spectra(shells, "kappa", COSMOLOGY, ell, limber_from=100).items():
        assert ours[pair][ell] == pytest.approx(theirs, rel=0.01), pair


@pytest.mark.slow
def test_the_quadrupole_of_cmb_lensing_agrees_with_quadrature(lensed):
    matter = solve_matter(LAST_SCATTERING, **COSMOLOGY.model_dump(exclude={"f_nl", "merger_bias", "rsd"}))
    k, distance = np.geomspace(1e-5, 0.05, 600), np.linspace(0.1, matter.distance[-1], 1500)
    growth, z = (np.interp(distance, matter.distance, values) for values in (matter.growth, matter.z))
    lens = (
        1.5
        * COSMOLOGY.omega_m
        * (COSMOLOGY.h / 2997.92) ** 2
        * (1 + z)
        * distance
        * (1 - distance / distance[-1])
    )
    x = np.outer(k, distance)
    kernel = 6 * np.trapezoid(lens * growth * spherical_jn(2, x) / x**2, distance)
    exact = 2 / np.pi * np.trapezoid(k**2 * matter.linear_power(k) * kernel**2, k)
    assert lensed[1]["kappa", "kappa"][2] == pytest.approx(exact, rel=0.01)


def test_a_slope_of_two_fifths_has_no_effect(theory):
    neutral = {name: replace(own, magnification=0.4) for name, own in GALAXIES.items()}
    found = theory_spectra(neutral, 11, **COSMOLOGY.model_dump())
    assert found.spectra["a", "b"] == pytest.approx(theory.spectra["a", "b"][:12])


def test_a_shell_that_the_integrals_cannot_resolve_is_refused(theory):
    thin = Galaxies(np.array([0.8, 0.8001, 0.8002]), np.ones(3), 1.0)
    with pytest.raises(hybrid_mpi.InputError, match=r"shells\.thin\.redshift: is too narrow"):
        theory_spectra({"thin": thin}, 20, **COSMOLOGY.model_dump())


def config(**changes):
    shells = {
        name: {"redshift": [centre, width], "bias": bias} for name, (centre, width, bias) in SHELLS.items()
    }
    table = {"mocks": 1, "methods": ["none"], "sky": {"nside": 16}, "hybrid": {"null_mocks": 20}}
    return table | {"shells": shells, "scenarios": {"x": {}}, "cosmology": COSMOLOGY.model_dump()} | changes


@pytest.mark.slow
def test_a_run_takes_its_spectra_from_theory_with_the_pixel_window(theory, tmp_path):
    table, own = config(), GALAXIES["b"]
    np.savetxt(tmp_path / "nz.txt", np.column_stack([own.z, 7 * own.nz]))
    table["shells"]["b"]["redshift"] = str(tmp_path / "nz.txt")
    results = hybrid_mpi.run(table, tmp_path / "out.h5", quiet=True)
    window = pixel_window(16) ** 2
    assert list(results.constant("pairs/parameter")) == ["f_nl", "bias_a", "bias_b"]
    for found, spectra in (
        (results.constant("pairs/spectrum"), theory.spectra),
        (results.constant("pairs/spectrum_without_f_nl"), theory.without_f_nl),
        (results.constant("pairs/derivative")[0], theory.derivatives["f_nl"]),
    ):
        assert found == pytest.approx(window * list(spectra.values()), rel=1e-6)


def test_without_camb_the_message_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "camb", None)
    with pytest.raises(hybrid_mpi.InputError, match=r"need CAMB.*pip install camb"):
        hybrid_mpi.run(config(cosmology={"h": 0.71}), tmp_path / "out.h5", quiet=True)
