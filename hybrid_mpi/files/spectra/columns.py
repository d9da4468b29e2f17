"""Finds a table's multipoles and power, and tells C_ℓ from D_ℓ or asks."""

import re
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Convention, SpectrumSource
from hybrid_mpi.files.access import option
from hybrid_mpi.files.formats.base import Table, listing, plain_name
from hybrid_mpi.files.limits import MAX_SPECTRUM_ROWS

ELL = "(?:ell|l|ℓ)"
_MULTIPOLE = re.compile(rf"(?:{ELL}|multipole)s?(?:eff|mean|mid|cent(?:er|re)|bin|b)?")
_LOWER_EDGE = re.compile(rf"{ELL}(?:min|lo|low|left)")
_UPPER_EDGE = re.compile(rf"{ELL}(?:max|hi|high|right)")
_POWER = re.compile(rf"[cd]{ELL}s?(?:gg)?")
_DL_FORMULA = re.compile(rf"{ELL}\s*\*?\s*\(\s*{ELL}\s*\+\s*1\s*\)", re.I)
_DL_WORD = re.compile(rf"\bD_?\{{?\\?{ELL}s?\b", re.I)
_TWO_PI = re.compile(r"2\W*(np\.)?(pi|π)", re.I)
_NEGATION = re.compile(r"\b(no|not|without|divided|converted|removed|multiply)\b", re.I)
# Such as CLASS's "C_l^dd (deflection) = l(l+1) C_l^phi-phi", which says nothing of the table.
_BETWEEN_FIELDS = re.compile(rf"C_?{ELL}\^\S+[^=]*=.*C_?{ELL}\^", re.I)
_CAMB_COLUMN = re.compile(r"(?:[TEP]|W\d+)x(?:[TEP]|W\d+)|TT|EE|TE|PP")


@dataclass(frozen=True)
class SpectrumColumns:
    """A table's spectrum at its own multipoles."""

    ell: np.ndarray  # rising, and above 1
    cl: np.ndarray  # C_ℓ, whatever the table's convention
    name: str
    read_as: str  # the column, its convention, and where that came from
    has_dipole: bool  # whether the table has power at ℓ = 0 or 1, which is left out
    warnings: list[str]


def read_columns(
    table: Table, source: SpectrumSource, key: str, *, any_shape: bool = False
) -> SpectrumColumns:
    """Read a spectrum. With `any_shape`, whether it rises or falls says nothing of its convention."""
    if "NSIDE" in table.header and "ORDERING" in table.header:
        raise InputError("is a HEALPix map, not a spectrum.")
    table = _upright(table)
    ell_names = _ell_columns(table, source, key)
    try:
        name = _power_column(table, source, key, ell_names)
    except InputError as error:
        also = [ask_convention("CAMB writes D_ℓ without saying so", key)] if is_camb(table) else []
        raise InputError(*error.args, *(also if source.convention is None else [])) from error
    data = table.read([name, *ell_names], max_values=MAX_SPECTRUM_ROWS)
    values = data[name].astype(float)
    if any(len(column) != len(values) for column in data.values()):
        raise InputError("has columns of different lengths.")
    if ell_names:
        ell = np.mean([data[edge].astype(float) for edge in ell_names], axis=0)
        ell, values = _in_order(ell, values, ell_names[0], key)
    else:
        ell = np.arange(len(values), dtype=float) + _first_ell(table, source, values, key)
    convention, why, warnings = find_convention(
        table, source, name, None if any_shape else (ell, values), key
    )
    has_dipole = bool(np.any(values[ell <= 1] > 0))
    ell, values = ell[ell > 1], values[ell > 1]
    cl = values / (ell * (ell + 1) / (2 * np.pi)) if convention == "dl" else values
    read_as = f"column {name} as {'D_ℓ' if convention == 'dl' else 'C_ℓ'} ({why})"
    return SpectrumColumns(ell, cl, name, read_as, has_dipole, [*table.warnings, *warnings])


def names_multipoles(table: Table) -> bool:
    return bool(table.matching(_MULTIPOLE) or table.matching(_LOWER_EDGE) or _is_healpix_spectrum(table))


def _could_be_multipoles(table: Table, name: str) -> bool:
    try:
        values = table.read([name], max_values=MAX_SPECTRUM_ROWS)[name].astype(float)
    except InputError:
        return False  # if the column is needed, reading it will name the fault
    steps = np.diff(values)
    return bool(values[0] >= 0 and len(steps) and np.all(steps > 0.99))


def _upright(table: Table) -> Table:
    turned = table.sideways()
    if turned and (len(turned.names) == 1 or _could_be_multipoles(turned, turned.names[0])):
        return turned if (turned.rows or 0) > 3 else table
    return table


def _is_healpix_spectrum(table: Table) -> bool:
    """HEALPix's own files have no multipoles, and start at 0."""
    return "XTENSION" in table.header and table.names[0].upper() == "TEMPERATURE"


def _ell_columns(table: Table, source: SpectrumSource, key: str) -> list[str]:
    """One column, the two edges of bins, or none."""
    if source.ell_column is not None:
        found = [table.find(source.ell_column, option(key, "ell_column"))]
    else:
        edges = table.matching(_LOWER_EDGE)[:1] + table.matching(_UPPER_EDGE)[:1]
        found = table.matching(_MULTIPOLE)[:1] or (edges if len(edges) == 2 else [])
    if found and source.first_ell is not None:
        raise InputError(f"has its multipoles in column {found[0]}, so remove {option(key, 'first_ell')}.")
    if found or source.first_ell is not None or len(table.names) == 1 or _is_healpix_spectrum(table):
        return found
    if len(table.names) > 2 and _could_be_multipoles(table, table.names[1]):
        raise InputError(
            f"has two columns that could be the multipoles. Set {option(key, 'ell_column')} to "
            f"{table.names[0]} or {table.names[1]}; or, if they are the edges of bins, "
            "name them lmin and lmax."
        )
    return table.names[:1]


def _power_column(table: Table, source: SpectrumSource, key: str, ell_names: list[str]) -> str:
    setting = option(key, "column")
    multipoles = {*ell_names, *table.matching(_LOWER_EDGE), *table.matching(_UPPER_EDGE)}
    choices = [name for name in table.names if name not in multipoles]
    if not choices:
        raise InputError("has multipoles but no column of power.")
    if source.column is not None:
        name = table.find(source.column, setting)
        if name not in choices:
            raise InputError(
                f"column {name} is taken for the multipoles. Set {setting} to one of {listing(choices)}, "
                f"or, if there are no multipoles, set {option(key, 'first_ell')}."
            )
        return name
    if table.preferred in choices:
        return str(table.preferred)
    likely = choices if len(choices) == 1 else table.matching(_POWER)
    if len(likely) != 1:
        raise InputError(f"has several columns. Set {setting} to one of: {listing(choices)}.")
    return likely[0]


def _in_order(ell: np.ndarray, values: np.ndarray, name: str, key: str) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(ell).all():
        raise InputError(
            f"column {name} has no multipole in row {np.argmin(np.isfinite(ell)) + 1} of the data."
        )
    if not (np.all((ell >= 0) & (ell < 1e7)) and ell.max() >= 2):
        raise InputError(
            f"column {name} does not hold multipoles: it runs from {ell.min():g} to {ell.max():g}. "
            f"Set {option(key, 'ell_column')}, or {option(key, 'first_ell')} if there are none."
        )
    whole = np.round(ell)
    ell = np.where(np.abs(ell - whole) < 1e-6 * whole, whole, ell)  # np.geomspace ends at 2.0000000004
    order = np.argsort(ell, kind="stable")
    ell, values = ell[order], values[order]
    repeated = ell[1:][np.diff(ell) == 0]
    if len(repeated):
        raise InputError(
            f"column {name} gives ℓ = {repeated[0]:g} more than once. Keep one spectrum in the file, "
            f"or set {option(key, 'ell_column')}."
        )
    return ell, values


def _first_ell(table: Table, source: SpectrumSource, values: np.ndarray, key: str) -> int:
    if source.first_ell is not None:
        return source.first_ell
    starts_with_two_zeros = len(values) > 2 and not values[:2].any() and values[2] > 0
    if _is_healpix_spectrum(table) or starts_with_two_zeros:
        return 0
    raise InputError(
        f"has no column of multipoles. Set {option(key, 'first_ell')} to the ℓ of its first row."
    )


def is_camb(table: Table) -> bool:
    return any(_CAMB_COLUMN.fullmatch(name) for name in table.names)


def _rise(ell: np.ndarray, values: np.ndarray) -> float:
    """High multipoles over low ones. A galaxy C_ℓ falls overall, and its D_ℓ rises."""
    usable = values[(ell >= 2) & (values > 0) & np.isfinite(values)]
    if len(usable) < 2:
        return 1.0
    return float(np.median(usable[len(usable) // 2 :]) / np.median(usable[: min(5, len(usable) // 2)]))


def ask_convention(cause: str, key: str) -> str:
    return f'{cause}. Set {option(key, "convention")} to "cl" for C_ℓ or "dl" for ℓ(ℓ+1)C_ℓ/2π.'


def _without_latex(text: str) -> str:
    return re.sub(r"[\\$]", "", text)


def _stated_conventions(table: Table, name: str) -> set[Convention]:
    """What the header says: both, if it is unclear."""
    if _DL_FORMULA.search(_without_latex(name)):
        return {"dl"} if _TWO_PI.search(name) else {"cl", "dl"}
    if re.match(rf"d{ELL}", plain_name(name)):
        return {"dl"}
    stated: set[Convention] = (
        {"cl"} if re.match(rf"c{ELL}s?(?![a-z])", re.sub(r"^c_", "c", name.lower())) else set()
    )
    for line in table.comments:
        is_header_row = not name.isdecimal() and all(other in line for other in table.names)
        formula = _DL_FORMULA.search(_without_latex(line))
        if _BETWEEN_FIELDS.search(line) and not _TWO_PI.search(line):
            continue
        if (formula or _DL_WORD.search(line)) and not is_header_row:
            unclear = _NEGATION.search(line) or (formula and not _TWO_PI.search(line))
            stated |= {"cl", "dl"} if unclear else {"dl"}
    return stated


def find_convention(
    table: Table, source: SpectrumSource, name: str, curve: tuple[np.ndarray, np.ndarray] | None, key: str
) -> tuple[Convention, str, list[str]]:
    stated, rise = _stated_conventions(table, name), _rise(*curve) if curve else 1.0
    setting = option(key, "convention")
    warnings = []
    convention: Convention
    if source.convention is not None:
        convention, why = source.convention, f"from {setting}"
        if stated and convention not in stated:
            warnings.append(f'{setting} = "{convention}" overrules the header, which says "{stated.pop()}".')
    elif len(stated) == 2:
        raise InputError(ask_convention("its header leaves open whether it is C_ℓ or D_ℓ", key))
    elif stated:
        convention, why = stated.pop(), "from the header"
    elif is_camb(table):
        raise InputError(ask_convention("CAMB writes D_ℓ without saying so", key))
    elif rise > 1.5:
        raise InputError(ask_convention(f"column {name} rises {rise:.3g}-fold with ℓ, as D_ℓ would", key))
    else:
        convention, why = "cl", "assumed"
    if rise > 5 if convention == "cl" else rise < 0.5:
        shape = "C_ℓ but rises with ℓ, as D_ℓ" if convention == "cl" else "D_ℓ but falls with ℓ, as C_ℓ"
        if source.convention is None:
            raise InputError(ask_convention(f"column {name} is labelled {shape} would", key))
        warnings.append(f"column {name} is read as {shape} would. Check {setting}.")
    return convention, why, warnings
