"""Reads a redshift distribution as surveys publish it: points or a histogram, per redshift, bin or volume."""

import re
from contextlib import suppress
from itertools import permutations

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.shells import MAX_REDSHIFT, RedshiftTable
from hybrid_mpi.files.access import file_format, option, reading
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formats.base import SeveralTablesError, Table, listing, plain_name
from hybrid_mpi.files.limits import MAX_SPECTRUM_ROWS
from hybrid_mpi.files.tables import open_source, open_table

LARGEST_NEGATIVE_SHARE = 0.03  # of the galaxies. Calibration by clustering leaves far less.
NOTABLE_END_SHARE = 0.02  # of the galaxies, in the half bins that a table of points leaves out
UNEVEN = 0.05  # Bins whose widths differ by less than this share may only have been rounded.
SAMPLES = 1000  # A histogram becomes at least so many points, since theory and SACC interpolate n(z).
EUCLID_CELLS, EUCLID_RANGE = 3000, (0.0, 6.0)


def _axis_named(words: str) -> re.Pattern[str]:
    axis = "(?:(?:z|redshift|bin|edge|bound)s?)"
    return re.compile(rf"{axis}+(?:{words})s?{axis}*|(?:{words}){axis}+")


# The customary names of columns, without letter case or punctuation, by what they say of the redshifts.
_AXES = {
    "centres": _axis_named("mid|middle|midpoint|c|cen|cent|center|centre|ctr"),
    "points": re.compile(r"(?:z|redshift)s?(?:mean|eff|grid)?"),
    "edges": re.compile(r"(?:z|redshift)?(?:bin)?edges?|z?bins"),
    "starts": _axis_named("min|lo|low|lower|left|start|begin"),
    "ends": _axis_named("max|hi|high|up|upper|right|end|stop"),
}
_PER_BIN = re.compile(
    r"n|nbin|n?(?:total)?(?:weighted)?(?:gals?|galaxies|obj|counts?)|num(?:ber)?(?:inbin)?|hist"
)
_PER_REDSHIFT = re.compile(r"d[np]dz.*|p(?:of)?z|pdfs?|density")
_PER_ANYTHING = re.compile(r"n(?:of)?z(?:h3?)?(?:mpc.*)?|nbar.*|.*density.*")
_VOLUME = re.compile(r"(?:shell|bin|comoving|d)?vol.*|v(?:bin|shell)|dv")
_CUBIC = re.compile(r"[MG]pc\W*(?:h\W*1?\W*)?[3³]|[MG]pc⁻³|per (?:unit )?(?:comoving )?volume", re.I)
_EDGE_WORDS = re.compile(r"\b(?:lower|left|upper|right)\W+(?:bin\W+)?edges?\b|\bbin\W*starts?\b", re.I)
_MEAN = re.compile(r"mean(?:z|redshift)|zmean")


class RedshiftFile:
    """One table of n(z), read as `source` and the table's own header say.

    Attributes
    ----------
    z, nz
        Rising redshifts, and the galaxies per unit redshift at each, to be interpolated linearly.
    read_as
        Phrases that tell the user how the table was understood.
    warnings
        Sentences on what is doubtful about it.
    """

    def __init__(self, source: RedshiftTable, key: str) -> None:
        self._source, self._key = source, key
        self._z_range, self._stated_mean = source.z_range, np.nan
        self._order = slice(None)  # of the rows, so that the redshifts rise
        self.read_as: list[str] = []
        with reading(key, source.path):
            self._table = self._open()
            self.warnings = list(self._table.warnings)
            kind, axis = self._find_axis()
            column = self._find_column(kind, axis)
            lower, upper, values = self._read_rows(kind, axis, column)
            density = self._per_redshift(column, values, lower, upper)
            self.z, self.nz = (lower, density) if upper is None else _sampled(lower, upper, density)
            self._check_distribution(column)
            if upper is None and source.z_is is None and source.array is None:
                self._check_points()

    def _set(self, name: str) -> str:
        return option(self._key, name)

    def _read(self, name: str) -> Floats:
        return self._table.read([name], max_values=MAX_SPECTRUM_ROWS)[name].astype(float)

    def _open(self) -> Table:
        """Open the file as plain columns, whatever the shapes of its arrays."""
        source = self._source
        try:
            table = open_source(source, self._key)
        except SeveralTablesError as error:
            if file_format(source.path) not in ("npz", "hdf5"):
                raise
            arrays: dict[str, Floats] = {}
            for part in error.parts:
                for name, values in _arrays(open_table(source.path, hdu=part), part).items():
                    if not np.array_equal(arrays.setdefault(name, values), values, equal_nan=True):
                        raise  # these are whole tables side by side, so the user must choose
            return self._as_columns(arrays)
        if _has_vectors(table):
            return self._as_columns(_arrays(table))
        table = table.sideways() or table
        if source.row is None:
            return table
        if not all(map(str.isdecimal, table.names)):
            raise InputError(
                f"has no column with an array of numbers in each row, as FITS and HDF5 can hold. Remove "
                f"{self._set('row')}, and choose a bin with {self._set('column')}."
            )
        return self._as_columns(_arrays(table, "values"))

    def _as_columns(self, arrays: dict[str, Floats]) -> Table:
        """Take one tomographic bin from each matrix. A blank pads the heights that go with N + 1 edges."""
        axes = [name for name in arrays if any(x.fullmatch(plain_name(name)) for x in _AXES.values())]
        cells = max((max(arrays[name].shape) for name in axes or arrays), default=0)
        lengths = {name: (cells,) if name in axes else (cells, cells - 1) for name in arrays}
        turned = {name: x if x.shape[-1] in lengths[name] else x.T for name, x in arrays.items()}
        along_z = {name: x for name, x in turned.items() if x.ndim <= 2 and x.shape[-1] in lengths[name]}
        if not along_z:
            raise InputError("holds no array of numbers that could be n(z).")
        count, row = max(len(x) if x.ndim == 2 else 1 for x in along_z.values()), self._source.row or 1
        if cells == EUCLID_CELLS and list(map(plain_name, along_z)) == ["nz"]:
            self._z_range = self._z_range or EUCLID_RANGE
        means = [x for name, x in arrays.items() if _MEAN.fullmatch(plain_name(name)) and x.shape == (count,)]
        if row > count or (count > 1 and self._source.row is None):
            listed = f", of mean redshift {listing([f'{z:.3g}' for z in means[0]])}" if means else ""
            raise InputError(f"holds {count} distribution(s){listed}. Set {self._set('row')}, from 1.")
        self._stated_mean = means[0][row - 1] if means else np.nan
        self.read_as += [f"row {row} of {count}"] if count > 1 else []
        columns = {name: np.atleast_2d(x) for name, x in along_z.items()}
        columns = {name: x[row - 1 if len(x) == count else 0] for name, x in columns.items()}
        longest_first = sorted(columns.items(), key=lambda item: -len(item[1]))
        return ColumnTable({name: np.append(x, np.nan)[:cells] for name, x in longest_first})

    def _find_axis(self) -> tuple[str, list[str]]:
        """Find what the redshifts are, and their columns: one, a bin's two edges, or none for `z_range`."""
        table, source = self._table, self._source
        if self._z_range:
            return source.z_is or "edges", []
        named = {name: kind for kind, pattern in _AXES.items() for name in table.matching(pattern)}
        if len(table.names) == 1:
            raise InputError(
                f"has no column of redshifts. If its values fill an even grid, set {self._set('z_range')} "
                "to the grid's two ends, as in [0, 6]."
            )
        if source.z_column is None:
            column = next(iter(named), table.names[0])
        else:
            column = table.find(source.z_column, self._set("z_column"))
        pair = [] if source.z_is else self._edge_columns(named)
        if pair and (source.z_column is None or column in (*named, *pair)):
            return "bins", pair
        kind = source.z_is or named.get(column, "points")
        if source.z_is is None and kind == "points":
            if isinstance(table, ColumnTable) and any(np.isnan(self._read(x)[-1]) for x in table.names):
                return "edges", [column]
            if said := _EDGE_WORDS.search(" ".join(table.comments)):
                raise self._ask_z_is(f"its header speaks of a {said[0]}")
        return kind, [column]

    def _edge_columns(self, named: dict[str, str]) -> list[str]:
        """Find each bin's two edges by their names, or else because each bin ends where the next starts."""
        by_kind = {kind: name for name, kind in reversed(named.items())}
        if {"starts", "ends"} <= set(by_kind):
            return [by_kind["starts"], by_kind["ends"]]
        for pair in permutations(self._table.names[:3], 2) if len(self._table.names) > 2 else ():
            with suppress(InputError):  # if the column is needed, reading it will name the fault
                lower, upper = map(self._read, pair)
                if len(lower) > 2 and np.all(upper > lower) and np.allclose(upper[:-1], lower[1:]):
                    return list(pair)
        return []

    def _find_column(self, kind: str, axis: list[str]) -> str:
        table = self._table
        if self._source.column is not None:
            column = table.find(self._source.column, self._set("column"))
            if column in axis:
                raise InputError(f"column {column} is taken for the redshifts. Check {self._set('column')}.")
            return column
        taken = {*axis, *(name for pattern in (*_AXES.values(), _VOLUME) for name in table.matching(pattern))}
        others = [name for name in table.names if name not in taken]
        if not others:
            raise InputError("needs a column of redshifts and one of n(z).")
        counts = table.matching(_PER_BIN)
        densities = list(dict.fromkeys(table.matching(_PER_REDSHIFT) + table.matching(_PER_ANYTHING)))
        if len(counts) == 1 and table.matching(_VOLUME):
            return counts[0]
        if kind != "points" and len(counts) == len(densities) == 1:
            # Unless the two agree, the density may well be per volume.
            first, second = (x / np.nansum(x) for x in map(self._read, counts + densities))
            agree = np.allclose(first, second, rtol=0.01, atol=1e-4)
            densities += [] if agree or _PER_REDSHIFT.fullmatch(plain_name(densities[0])) else counts
        likely = others if len(others) == 1 else densities or counts
        if len(likely) != 1:
            raise InputError(
                f"has several columns. Set {self._set('column')} to one of: {listing(others)}. If it holds "
                f'a density in space, also set {self._set("per")} = "volume".'
            )
        return likely[0]

    def _read_rows(self, kind: str, axis: list[str], column: str) -> tuple[Floats, Floats | None, Floats]:
        """Read the bins' lower and upper edges, and their values. Points have no upper edges."""
        values = self._read(column)
        if self._z_range:
            z: Floats = np.linspace(*self._z_range, len(values) + (kind == "edges"))
        else:
            z = self._read(axis[0])
            if not (finite := np.isfinite(z)).all():
                raise InputError(f"column {axis[0]} has no redshift in data row {finite.argmin() + 1}.")
        if kind == "edges" and len(z) == len(values):
            if not np.isnan(values[-1]):
                raise self._ask_z_is(f"column {axis[0]} has as many edges as there are values")
            values = values[:-1]
        self._order = slice(None, None, -1 if z[0] > z[-1] else 1)
        z, values = z[self._order], values[self._order]
        least = {"points": 3, "bins": 1}.get(kind, 2)
        if len(z) < least or not (np.all(np.diff(z) > 0) and z[0] >= -0.05 and z[-1] <= 2 * MAX_REDSHIFT):
            raise InputError(
                f"column {axis[0] if axis else column} must hold {least} or more rising redshifts, from 0 to "
                f"{2 * MAX_REDSHIFT:g}. If they are in another column, set {self._set('z_column')}."
            )
        if not (finite := np.isfinite(values)).all():
            raise InputError(f"column {column} has no finite value at z = {z[finite.argmin()]:g}.")
        origin = f"column {' and '.join(axis)}" if axis else "an even grid"
        if kind == "points":
            self.read_as.append(f"{origin} as {len(z)} points from z = {z[0]:g} to {z[-1]:g}")
            return z[z >= 0], None, values[z >= 0]
        lower, upper = (z, self._read(axis[1])[self._order]) if kind == "bins" else _bins(kind, z)
        if not (np.all(upper > lower) and np.all(upper[:-1] - lower[1:] < UNEVEN * np.diff(lower))):
            raise InputError(f"the bins between {origin} overlap, or have no width.")
        self.read_as.append(
            f"{origin} as the {'edges' if kind == 'bins' else kind} of {len(values)} flat bins "
            f"from z = {lower[0]:.4g} to {upper[-1]:.4g}"
        )
        return lower, upper, values

    def _per_redshift(self, column: str, values: Floats, lower: Floats, upper: Floats | None) -> Floats:
        """Turn `values` into galaxies per unit redshift."""
        widths = np.gradient(lower) if upper is None else upper - lower
        uneven = np.ptp(widths) > UNEVEN * widths.mean()
        per = self._source.per or self._stated_unit(column, ask=bool(uneven and upper is not None))
        if per == "bin" and upper is None and uneven and self._source.z_is is None:
            raise self._ask_z_is(f"column {column} counts galaxies in uneven bins")
        self.read_as.append(f"column {column} as galaxies per {per}")
        if per != "volume":
            return values / widths if per == "bin" else values
        if volumes := self._table.matching(_VOLUME):
            self.read_as[-1] += f", times column {volumes[0]}"
            return values * self._read(volumes[0])[self._order][-len(values) :] / widths
        from astropy.cosmology import Planck18  # slow to import

        self.read_as[-1] += ", times the comoving volume of Planck 2018"
        if upper is None:
            return values * Planck18.differential_comoving_volume(lower).value
        return values * (Planck18.comoving_volume(upper) - Planck18.comoving_volume(lower)).value / widths

    def _stated_unit(self, column: str, *, ask: bool) -> str:
        """Find what the header says that `column` counts galaxies per. With `ask`, it must say."""
        table, name = self._table, plain_name(column)
        if _CUBIC.search(f"{column} {table.units.get(column, '')}"):
            return "volume"
        if _PER_BIN.fullmatch(name):
            return "bin"
        if table.matching(_VOLUME) and _PER_ANYTHING.fullmatch(name):
            return "volume"
        doubt = None
        if name.startswith("nbar") or "comoving" in name:
            doubt = f"column {column} is named like a density in space"
        elif not name.startswith("dndz") and (said := _CUBIC.search(" ".join(table.comments))):
            doubt = f"its header speaks of {said[0]!r}, as of a density in space"
        elif ask and not _PER_REDSHIFT.fullmatch(name):
            doubt = f"its bins are uneven, and column {column} could hold counts or a density"
        if doubt:
            raise InputError(
                f'{doubt}. Set {self._set("per")} to "redshift" for dN/dz, "bin" for the galaxies in each '
                'bin, or "volume" for a comoving density.'
            )
        return "redshift"

    def _ask_z_is(self, doubt: str) -> InputError:
        return InputError(
            f'{doubt}. Set {self._set("z_is")} to "starts", "centres" or "ends" if the redshifts mark the '
            'bins of a histogram, or to "points" if n(z) is sampled at them.'
        )

    def _check_distribution(self, column: str) -> None:
        z, nz = self.z, self.nz
        if not nz.max() > 0:
            raise InputError(f"column {column} is nowhere positive.")
        share = -np.trapezoid(nz.clip(max=0), z) / np.trapezoid(nz.clip(min=0), z)
        mean = float(np.trapezoid(z * nz, z) / np.trapezoid(nz, z)) if share < 1 else np.nan
        if share > LARGEST_NEGATIVE_SHARE or (share and np.trapezoid((z - mean) ** 2 * nz, z) <= 0):
            raise InputError(
                f"column {column} has negative values that weigh {share:.1%} of the positive ones, too much "
                f"for a distribution. Check {self._set('column')}; or, if it is that noisy, smooth it."
            )
        if share:
            self.read_as.append(f"negative values kept, which weigh {share:.2%} of the positive ones")
        if abs(mean - self._stated_mean) > 0.01 * (1 + mean):
            raise InputError(
                f"states a mean redshift of {self._stated_mean:.4g}, but its values give {mean:.4g}. "
                f"Check {self._set('z_range')}."
            )

    def _check_points(self) -> None:
        """Say how a plain table would differ if it were a histogram, since nothing in it can tell."""
        z, nz = self.z, self.nz
        share = (nz[0] * min(z[1] - z[0], 2 * z[0]) + nz[-1] * (z[-1] - z[-2])) / 2 / np.trapezoid(nz, z)
        advice = f'If it is a histogram, set {self._set("z_is")} to "centres" or "starts"'
        if share > NOTABLE_END_SHARE:
            self.warnings.append(f"stops short of zero at its ends. {advice}: that adds {share:.0%} there.")
        else:
            self.read_as[-1] += f". {advice}"


def _has_vectors(table: Table) -> bool:
    """Tell whether a column holds an array in each row."""
    if table.unlisted or table.numbered:
        return bool(table.unlisted)
    numeric = [name for name in table.names if not table.holds_text(name)]
    return any(values.ndim > 1 for values in next(table.chunks(numeric), {}).values())


def _arrays(table: Table, part: str = "") -> dict[str, Floats]:
    """Read the numeric columns, each with its own shape. Unnamed ones make one array, named after `part`."""
    arrays = {}
    if (table.rows or 0) * table.cell_size * len(table.names) > 10 * MAX_SPECTRUM_ROWS:
        raise InputError(f"has more than the limit of {10 * MAX_SPECTRUM_ROWS:,} values.")
    for name in (*table.names, *table.unlisted):
        if not table.holds_text(name):
            arrays[name] = np.concatenate([chunk[name] for chunk in table.chunks([name])]).astype(float)
    return {part.rpartition("/")[2]: np.array(list(arrays.values()))} if table.numbered and part else arrays


def _bins(kind: str, z: Floats) -> tuple[Floats, Floats]:
    """Find the bins' lower and upper edges. An end bin that lacks one is as wide as its neighbour."""
    extended = np.concatenate([[2 * z[0] - z[1]], z, [2 * z[-1] - z[-2]]])
    halfway = (extended[1:] + extended[:-1]) / 2
    edges = {"edges": z, "starts": extended[1:], "ends": extended[:-1], "centres": halfway}[kind]
    return edges[:-1], edges[1:]


def _sampled(lower: Floats, upper: Floats, density: Floats) -> tuple[Floats, Floats]:
    """Sample a histogram, without its empty tails, so finely that interpolation keeps its bins flat.

    Two points close to each step would be fewer, but the splines of a likelihood code would ring on them.
    """
    filled = np.flatnonzero((density != 0) & (upper > 0))
    used = slice(filled[0], filled[-1] + 1) if len(filled) else slice(-1, None)
    lower, upper, density = lower[used].clip(min=0), upper[used], density[used]
    gaps = np.flatnonzero(lower[1:] - upper[:-1] > UNEVEN * (upper - lower)[1:]) + 1
    edges = np.append(np.insert(lower, gaps, upper[gaps - 1]), upper[-1])
    density = np.insert(density, gaps, 0)
    parts = -(-SAMPLES // len(density))
    inside = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(parts) + 0.5) / parts
    z = np.concatenate([edges[:1], inside.ravel(), edges[-1:]])
    return z, np.pad(np.repeat(density, parts), 1, "edge")
