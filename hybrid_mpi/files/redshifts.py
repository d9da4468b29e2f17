"""Reads a table of n(z)."""

import re

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.shells import MAX_REDSHIFT, RedshiftTable
from hybrid_mpi.files.access import option, reading
from hybrid_mpi.files.formats.base import Table, listing
from hybrid_mpi.files.limits import MAX_SPECTRUM_ROWS
from hybrid_mpi.files.tables import open_source

_REDSHIFT = re.compile(r"(?:z|redshift)(?:mid|mean|eff|cent(?:er|re)?)?")
_LOWER_EDGE, _UPPER_EDGE = re.compile(r"z(?:min|lo|low)"), re.compile(r"z(?:max|hi|high)")
_DENSITY = re.compile(r"nz|nofz|dndz|pz")


def read_redshifts(source: RedshiftTable, key: str) -> tuple[Floats, Floats]:
    """Rising redshifts, and the galaxies per unit redshift at each."""
    with reading(key, source.path):
        table = open_source(source, key)
        axis, column = _columns(table, source, key)
        data = table.read([*axis, column], max_values=MAX_SPECTRUM_ROWS)
        z, nz = np.mean([data[name].astype(float) for name in axis], axis=0), data[column].astype(float)
        if len(z) < 3 or not (np.all(np.diff(z) > 0) and z[0] >= 0 and z[-1] <= 2 * MAX_REDSHIFT):
            raise InputError(
                f"column {axis[0]} must hold three or more rising redshifts, from 0 to {2 * MAX_REDSHIFT:g}. "
                f"If they are in another column, set {option(key, 'z_column')}."
            )
        if not (np.isfinite(nz).all() and nz.min() >= 0 and nz.max() > 0):
            raise InputError(f"column {column} must be finite, nowhere negative, and somewhere positive.")
    return z, nz


def _columns(table: Table, source: RedshiftTable, key: str) -> tuple[list[str], str]:
    edges = table.matching(_LOWER_EDGE)[:1] + table.matching(_UPPER_EDGE)[:1]
    if source.z_column is not None:
        axis = [table.find(source.z_column, option(key, "z_column"))]
    else:
        axis = table.matching(_REDSHIFT)[:1] or (edges if len(edges) == 2 else table.names[:1])
    if source.column is not None:
        return axis, table.find(source.column, option(key, "column"))
    others = [name for name in table.names if name not in (*axis, *edges)]
    if not others:
        raise InputError("needs a column of redshifts and one of n(z).")
    likely = others if len(others) == 1 else table.matching(_DENSITY)
    if len(likely) != 1:
        raise InputError(f"has several columns. Set {option(key, 'column')} to one of: {listing(others)}.")
    return axis, likely[0]
