"""A shell's redshift distribution, as arrays."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.shells import GaussianRedshifts, RedshiftTable
from hybrid_mpi.sky.redshift import shell_weight
from hybrid_mpi.survey.account import Account

REACH, POINTS = 5.0, 401  # of a Gaussian, in σ; it is cut at z = 0


def load_redshifts(
    source: GaussianRedshifts | RedshiftTable, key: str, account: Account
) -> tuple[Floats, Floats]:
    """z and n(z), whose integral is 1."""
    z: Floats
    if isinstance(source, GaussianRedshifts):
        centre, width = source.centre, source.width
        z = np.linspace(max(centre - REACH * width, 0), centre + REACH * width, POINTS)
        nz = shell_weight(z, centre=centre, width=width)
    else:
        from hybrid_mpi.files.redshifts import read_redshifts  # brings in the slow file readers
        from hybrid_mpi.files.tables import source_digest

        z, nz = read_redshifts(source, key)
        account.hashes[key] = source_digest(source)
    nz = nz / np.trapezoid(nz, z)
    mean = np.trapezoid(z * nz, z)
    account.notes.append(f"{key}: mean {mean:.4g}, rms {np.sqrt(np.trapezoid((z - mean) ** 2 * nz, z)):.3g}.")
    return z, nz
