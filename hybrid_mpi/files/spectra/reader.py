"""Reads tables of auto-spectra, of cross-spectra and of their derivatives by a parameter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # loads each of its parts at first use

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.files.access import option, reading
from hybrid_mpi.files.formats.base import Table, listing
from hybrid_mpi.files.spectra.columns import SpectrumColumns, read_columns
from hybrid_mpi.files.tables import open_source, source_digest
from hybrid_mpi.sky.lognormal import pixel_variance

# A density contrast is above −1, so no galaxy sample has a pixel rms outside these bounds.
PLAUSIBLE_RMS = (1e-4, 5.0)
HIGH_RMS = 2.0
MAX_REPAIRED_SHARE = 0.3


@dataclass(frozen=True)
class Spectrum:
    """A spectrum from ℓ = 0. Its monopole and dipole are 0, so that a table may start at ℓ = 0 or 2."""

    cl: np.ndarray
    notes: list[str]
    warnings: list[str]
    sha256: str


def read_spectrum(source: SpectrumSource, *, lmax: int, key: str = "sky.spectrum") -> Spectrum:
    """Read C_ℓ at every multipole up to `lmax`, from a table of C_ℓ or D_ℓ at any multipoles."""
    with reading(key, source.path), np.errstate(over="ignore", invalid="ignore"):
        columns = read_columns(open_source(source, key), source, key)
        ell, cl = _without_padding(columns.ell, columns.cl)
        cl = _repaired(ell, cl, lmax, columns.warnings)
        _require_range(ell, lmax, source, key)
        full, steps = _at_every_multipole(ell, cl, lmax, source)
        rms = float(np.sqrt(pixel_variance(full)))
        _check_rms(rms, columns.read_as, key, columns.warnings)
    steps += ["ℓ = 0 and 1 ignored"] if columns.has_dipole else []
    facts = [f"ℓ {ell[0]:g}–{ell[-1]:g}", *steps, f"pixel rms {rms:.3g} up to ℓ = {lmax}"]
    return _described(full, facts, columns, source, key)


def _described(
    cl: np.ndarray, facts: list[str], columns: SpectrumColumns, source: SpectrumSource, key: str
) -> Spectrum:
    prefix = f"{key}: {source.path.name}"
    note = f"{prefix}: {', '.join([columns.read_as, *facts])}"
    return Spectrum(cl, [note], [f"{prefix}: {text}" for text in columns.warnings], source_digest(source))


def _require_range(ell: np.ndarray, lmax: int, source: SpectrumSource, key: str) -> None:
    if (ell[0] > 2 or ell[-1] < lmax) and source.extend is None:
        raise InputError(
            f"covers ℓ {ell[0]:g}–{ell[-1]:g}, but ℓ 2–{lmax} is needed. Give a longer table, "
            f'or set {option(key, "extend")} to "power-law" or "zero".'
        )


def _without_padding(ell: np.ndarray, cl: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Zeros or blanks at the end are where the table stops, not a measurement."""
    if not np.any((cl > 0) & np.isfinite(cl)):
        raise InputError("holds no positive power at ℓ ≥ 2.")
    end = np.flatnonzero((cl != 0) & ~np.isnan(cl))[-1] + 1
    end = len(cl) if len(cl) - end == 1 else end  # one alone is a gap to repair
    return ell[:end], cl[:end]


def _repaired(ell: np.ndarray, cl: np.ndarray, lmax: int, warnings: list[str]) -> np.ndarray:
    good = (cl > 0) & np.isfinite(cl)
    used = slice(0, np.searchsorted(ell, lmax) + 1)
    bad_ell = ell[used][~good[used]]
    if len(bad_ell):
        fault = (
            f"{len(bad_ell)} of {len(ell[used])} values are zero, negative or missing, "
            f"from ℓ = {bad_ell[0]:g}"
        )
        if len(bad_ell) > MAX_REPAIRED_SHARE * len(ell[used]):
            raise InputError(f"{fault}: too many to repair. Is it a cross-spectrum? If it is noisy, bin it.")
        warnings.append(
            f"{fault}. They were interpolated from their neighbours, which raises the power of a noisy "
            "spectrum; a smooth one is better."
        )
    repaired = np.where(good, cl, _log_interpolate(ell, ell[good], cl[good]))
    jumps = np.flatnonzero(np.abs(np.diff(np.log10(repaired[used]))) > 3)
    if len(jumps):
        warnings.append(
            f"the power jumps more than a thousandfold at ℓ = {ell[jumps[0] + 1]:g}. Is a row damaged?"
        )
    return repaired


def _at_every_multipole(
    ell: np.ndarray, cl: np.ndarray, lmax: int, source: SpectrumSource
) -> tuple[np.ndarray, list[str]]:
    wanted = np.arange(2, lmax + 1)
    below, beyond = wanted < ell[0], wanted > ell[-1]
    values = _log_interpolate(wanted, ell, cl)
    listed = np.isin(wanted, ell)
    values[listed] = cl[np.searchsorted(ell, wanted[listed])]
    steps = ["interpolated between rows"] if np.any(~listed & ~below & ~beyond) else []
    if source.extend == "zero":
        values[below | beyond] = 0
        steps += ["zero outside that range"] if np.any(below | beyond) else []
    else:
        steps += [f"constant below ℓ = {ell[0]:g}"] if below.any() else []
        if beyond.any():
            slope, level = _tail(ell, cl)
            values[beyond] = level * (wanted[beyond] / ell[-1]) ** slope
            steps.append(f"extended as ℓ^{slope:.2f}")
    return np.concatenate([np.zeros(2), values])[: lmax + 1], steps


def _log_interpolate(at: np.ndarray, ell: np.ndarray, cl: np.ndarray) -> np.ndarray:
    return np.exp(np.interp(np.log(at), np.log(ell), np.log(cl)))


def _tail(ell: np.ndarray, cl: np.ndarray) -> tuple[float, float]:
    """Slope, never rising, and end value of a power law through the last third of the range."""
    if len(ell) < 2:
        raise InputError("has one multipole only, which gives no slope to extend.")
    rows = max(2, int(np.sum(ell >= ell[-1] / 1.5)))
    log_ell, log_cl = np.log(ell[-rows:] / ell[-1]), np.log(cl[-rows:])
    offsets = log_ell - log_ell.mean()
    slope = min(0.0, float(offsets @ log_cl / (offsets @ offsets)))
    return slope, float(np.exp(np.mean(log_cl - slope * log_ell)))


def _check_rms(rms: float, reading_as: str, key: str, warnings: list[str]) -> None:
    finding = f"{reading_as} implies a pixel rms of {rms:.3g}"
    advice = f"Check {option(key, 'column')} and {option(key, 'convention')}."
    low, high = PLAUSIBLE_RMS
    if not low <= rms <= high:
        raise InputError(
            f"{finding}, absurd for a density contrast ({low:g} to {high:g} is accepted). {advice}"
        )
    if rms > HIGH_RMS:
        warnings.append(f"{finding}, which is high for a density contrast. {advice}")


def read_cross_spectrum(source: SpectrumSource, scale: np.ndarray, key: str) -> Spectrum:
    """Read a cross-spectrum, of any sign, at each ℓ of `scale` = √(C_aa C_bb).

    Between the table's rows, it is the ratio to `scale` that is interpolated.
    """
    lmax = len(scale) - 1
    with reading(key, source.path):
        columns = read_columns(open_source(source, key), source, key, any_shape=True)
        used = slice(0, np.searchsorted(columns.ell, lmax) + 1)
        ell, cl = columns.ell[used], columns.cl[used]
        if not len(ell) or not np.isfinite(cl).all():
            raise InputError(f"has no value at ℓ = {ell[~np.isfinite(cl)][0] if len(ell) else 2:g}.")
        _require_range(ell, lmax, source, key)
    ratios, wanted = cl / _scale_at(ell, scale), np.arange(2, lmax + 1)
    outside = 0 if source.extend == "zero" else None
    ratio = np.interp(np.log(wanted), np.log(ell), ratios, outside, outside)
    facts = [f"correlation coefficient {ratio.min():.2f} to {ratio.max():.2f}"]
    values = ratio * scale[2:]
    # Dividing by the scale and multiplying again may change the last bit, and a forecast must repeat exactly.
    listed = np.isin(wanted, ell) & (scale[2:] > 0)
    values[listed] = cl[np.searchsorted(ell, wanted[listed])]
    return _described(np.append([0, 0], values), facts, columns, source, key)


def _scale_at(ell: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A power law between multipoles, and for the one row that may lie beyond the last."""
    known = np.flatnonzero(scale > 0)
    x, y = np.log(known), np.log(scale[known])
    slope = min((y[-1] - y[len(y) // 2]) / max(x[-1] - x[len(x) // 2], 1e-9), 0)
    return np.exp(np.interp(np.log(ell), x, y) + slope * np.maximum(np.log(ell) - x[-1], 0))


def read_derivatives(
    source: SpectrumSource, name: str, pairs: Sequence[str], *, needed: tuple[int, int], lmax: int, key: str
) -> tuple[Floats, list[str]]:
    """dC_ℓ/d`name` as (pair, ℓ from 0), and warnings. With several pairs, each has a column of its label.

    The table must span the multipoles `needed`. Past its ends, where only the tails of windows reach, it
    keeps its first and last values.
    """
    with reading(key, source.path):
        table = open_source(source, key)
        rows, warnings = [], []
        for column in _columns(table, source, name, pairs, key):
            found = read_columns(table, source.model_copy(update={"column": column}), key, any_shape=True)
            ell, values = found.ell, found.cl
            if not np.isfinite(values).all():
                raise InputError(
                    f"column {found.name} has no number at ℓ = {ell[~np.isfinite(values)][0]:g}."
                )
            if len(ell) < 2 or ell[0] > needed[0] or ell[-1] < needed[1]:
                raise InputError(
                    f"has ℓ {ell[0]:g}–{ell[-1]:g}, but the fit takes ℓ {needed[0]}–{needed[1]}. "
                    "Give a longer table, or a narrower range of ℓ."
                )
            wanted = np.clip(np.arange(2, lmax + 1), ell[0], ell[-1])
            smooth = scipy.interpolate.PchipInterpolator(np.log(ell), values)
            rows.append(np.concatenate([np.zeros(2), smooth(np.log(wanted))]))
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
