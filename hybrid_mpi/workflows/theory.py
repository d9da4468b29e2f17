"""`theory`: the spectra that [shells] and [cosmology] give mocks, for a model to fit."""

from collections.abc import Mapping
from typing import Any

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.config.settings import MAX_NSIDE
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.sky.theory import Galaxies, theory_spectra
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.shell_spectra import load_redshifts


def theory(
    shells: Mapping[str, Mapping[str, Any]],
    lmax: int,
    cosmology: Mapping[str, Any] | None = None,
    *,
    lensing: str | None = None,
) -> dict[tuple[str, str], Floats]:
    """Compute the angular power spectra of redshift shells from theory. This needs CAMB.

    Parameters
    ----------
    shells : dict
        The config's table of that name. Each shell has a "bias" and a "redshift", which is a Gaussian's
        centre and width, a file, or the arrays (z, n(z)). It may also have a "magnification".
    lmax : int
        The highest multipole.
    cosmology : dict, optional
        The config's table of that name. The default is Planck 2018.
    lensing : str, optional
        A name under which the CMB's lensing convergence joins the shells.

    Returns
    -------
    dict of array
        For each two names, in either order, C_ℓ from ℓ = 0, without a pixel window.

    Examples
    --------
    >>> spectra = hybrid_mpi.theory({"red": {"redshift": [0.5, 0.05], "bias": 2}}, lmax=100)
    >>> spectra["red", "red"].shape
    (101,)
    """
    if not 2 <= lmax < 3 * MAX_NSIDE:
        raise InputError(f"lmax: must be from 2 to {3 * MAX_NSIDE - 1}, not {lmax}.")
    config = config_from_table({"shells": shells} | ({"cosmology": cosmology} if cosmology else {}))
    if not config.shells:
        raise InputError('shells: give at least one, as in {"a": {"redshift": [0.5, 0.05], "bias": 2}}.')
    galaxies = {}
    for name, shell in config.shells.items():
        if shell.redshift is None or shell.bias is None:
            raise InputError(f"shells.{name}: give both a redshift and a bias.")
        galaxies[name] = Galaxies(
            *load_redshifts(shell.redshift, f"shells.{name}.redshift", InputRecord()),
            shell.bias,
            shell.magnification,
        )
    if lensing is not None and (not isinstance(lensing, str) or not lensing or lensing in galaxies):
        raise InputError(f'lensing: must be a name that no shell has, such as "kappa", not {lensing!r}.')
    settings = (config.cosmology or Cosmology()).model_dump()
    spectra = theory_spectra(galaxies, int(lmax), [lensing] if lensing else [], **settings).spectra
    return {key: spectrum for pair, spectrum in spectra.items() for key in (pair, pair[::-1])}
