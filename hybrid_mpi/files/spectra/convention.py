"""Tell C_ℓ from D_ℓ, or ask."""

import re

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Convention, SpectrumSource
from hybrid_mpi.files.access import option
from hybrid_mpi.files.formats.base import Table, plain_name

ELL = "(?:ell|l|ℓ)"
_DL_FORMULA = re.compile(rf"{ELL}\s*\*?\s*\(\s*{ELL}\s*\+\s*1\s*\)", re.I)
_DL_WORD = re.compile(rf"\bD_?\{{?\\?{ELL}s?\b", re.I)
_TWO_PI = re.compile(r"2\W*(np\.)?(pi|π)", re.I)
_NEGATION = re.compile(r"\b(no|not|without|divided|converted|removed|multiply)\b", re.I)
# Such as CLASS's "C_l^dd (deflection) = l(l+1) C_l^phi-phi", which says nothing of the table.
_BETWEEN_FIELDS = re.compile(rf"C_?{ELL}\^\S+[^=]*=.*C_?{ELL}\^", re.I)
_CAMB_COLUMN = re.compile(r"(?:[TEP]|W\d+)x(?:[TEP]|W\d+)|TT|EE|TE|PP")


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
