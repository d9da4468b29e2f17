"""CAMB's own spectra of number counts, a reference that shares only P(k) with ours."""

from collections.abc import Mapping

import numpy as np

from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.sky.correlations import Pair, every_pair
from hybrid_mpi.sky.matter import NEUTRINO_EV, solve_matter


def camb_number_counts(
    shells: Mapping[str, tuple[float, float, float]], cosmology: Cosmology, lmax: int
) -> dict[Pair, np.ndarray]:
    """Of Gaussian shells, each a centre, a width and a bias: density and redshift-space distortions."""
    import camb

    own, names = cosmology, list(shells)
    z_max = float(np.ceil(max(centre + 5 * width for centre, width, _ in shells.values())))
    matter = solve_matter(z_max, **own.model_dump(exclude={"f_nl", "merger_bias", "rsd"}))
    parameters = camb.set_params(
        H0=100 * own.h,
        ombh2=own.omega_b * own.h**2,
        omch2=(own.omega_m - own.omega_b) * own.h**2 - own.m_nu / NEUTRINO_EV,
        mnu=own.m_nu,
        w=own.w,
        ns=own.n_s,
        As=matter.primordial_amplitude,
    )
    parameters.set_for_lmax(max(2 * lmax, 100), lens_potential_accuracy=0)
    parameters.Want_CMB = parameters.DoLensing = False
    parameters.NonLinear = camb.model.NonLinear_both if own.nonlinear else camb.model.NonLinear_none
    terms = parameters.SourceTerms
    terms.limber_windows, terms.counts_redshift = False, own.rsd
    for term in ("lensing", "velocity", "radial", "timedelay", "ISW", "potential", "evolve"):
        setattr(terms, f"counts_{term}", False)
    parameters.SourceWindows = [
        camb.sources.GaussianSourceWindow(redshift=centre, sigma=width, bias=bias, source_type="counts")
        for centre, width, bias in shells.values()
    ]
    spectra = camb.get_results(parameters).get_source_cls_dict(lmax=lmax, raw_cl=True)
    return {(a, b): spectra[f"W{names.index(a) + 1}xW{names.index(b) + 1}"] for a, b in every_pair(names)}
