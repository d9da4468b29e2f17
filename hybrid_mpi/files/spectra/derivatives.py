"""Derivatives of spectra by a parameter. Unlike a spectrum, they may have any sign, shape and size."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.files.access import option, reading
from hybrid_mpi.files.formats.base import Table, listing
from hybrid_mpi.files.spectra.columns import read_columns
from hybrid_mpi.files.tables import open_source


def read_derivatives(
    source: SpectrumSource, name: str, pairs: Sequence[str], *, needed: tuple[int, int], lmax: int, key: str
) -> tuple[Floats, list[str]]:
    """dC_ℓ/d`name` as (pair, ℓ from 0), and warnings. With several pairs, each has a column of its label.

    The table must span the multipoles `needed`. Past its ends, where only the tails of windows reach, it
    keeps its first and last values.
    """
    with reading(key, source.path):
        table = open_source(source, key)
        rows, warnings = [], list(table.warnings)
        for column in _columns(table, source, name, pairs, key):
            found = read_columns(table, source.model_copy(update={"column": column}), key, any_shape=True)
            ell, values = found.ell[found.ell > 1], found.values[found.ell > 1]
            if not np.isfinite(values).all():
                raise InputError(
                    f"column {found.name} has no number at ℓ = {ell[~np.isfinite(values)][0]:g}."
                )
            if len(ell) < 2 or ell[0] > needed[0] or ell[-1] < needed[1]:
                raise InputError(
                    f"has ℓ {ell[0]:g}–{ell[-1]:g}, but the fit takes ℓ {needed[0]}–{needed[1]}. "
                    "Give a longer table, or a narrower range of ℓ."
                )
            if found.convention == "dl":
                values = values / (ell * (ell + 1) / (2 * np.pi))
            wanted = np.clip(np.arange(2, lmax + 1), ell[0], ell[-1])
            rows.append(np.concatenate([np.zeros(2), PchipInterpolator(np.log(ell), values)(np.log(wanted))]))
            warnings += found.warnings
    return np.array(rows), [f"{key}: {source.path.name}: {text}" for text in dict.fromkeys(warnings)]


def _columns(
    table: Table, source: SpectrumSource, name: str, pairs: Sequence[str], key: str
) -> list[str | int | None]:
    named = {pair: _column_of(table, pair) for pair in pairs}
    if len(pairs) == 1:
        own = name if name in table.names else None
        return [source.column if source.column is not None else named[pairs[0]] or own]
    if source.column is not None:
        raise InputError(f"needs a column for each pair of shells, so remove {option(key, 'column')}.")
    if missing := [pair for pair, column in named.items() if column is None]:
        raise InputError(
            f"needs a column for each pair of shells, and has none named {listing(missing)}. Give zeros "
            f"where a spectrum does not depend on {name}. Its columns: {listing(table.names)}."
        )
    return list(named.values())


def _column_of(table: Table, pair: str) -> str | None:
    return next((label for label in (pair, "*".join(pair.split("*")[::-1])) if label in table.names), None)
