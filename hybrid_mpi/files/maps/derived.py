"""Templates that are formulas over the others, worked out on the pixels of the analysis."""

from collections.abc import Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter

import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formulas.formula import Formula

_MOST_LOST = 0.1


def bind_formulas(
    texts: Mapping[str, str], settings: Mapping[str, str], names: list[str]
) -> dict[str, Formula]:
    """Each after those that it needs. `names` are all the templates; `settings` call them in faults."""
    table, faults = ColumnTable({name: np.zeros(1) for name in names}), list[str]()
    bound = {name: attempt(faults, partial(Formula, table, texts[name], settings[name])) for name in texts}
    formulas = {name: formula for name, formula in bound.items() if formula}
    faults += [f"{settings[name]}: a template holds no text." for name in formulas if formulas[name].texts]
    if faults:
        reworded = (x.replace("has no column", "there is no template") for x in faults)
        raise InputError(*(x.replace("Its columns", "The templates") for x in reworded))
    try:
        order = TopologicalSorter({name: x.numbers for name, x in formulas.items()}).static_order()
        return {name: formulas[name] for name in order if name in formulas}
    except CycleError as error:
        circle = error.args[1]
        raise InputError(
            f"{settings[circle[0]]}: is derived from itself ({' from '.join(circle[::-1])}). Give it "
            "another name."
        ) from None


def derive(
    formulas: Mapping[str, Formula], maps: dict[str, np.ndarray], keep: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """Add them to `maps`. Gives `keep`, less the pixels where one has no value."""
    for name, formula in formulas.items():
        maps[name] = formula(maps)
        lost = keep & ~np.isfinite(maps[name])
        where = f"{lost.sum():,} of {keep.sum():,} pixels"
        finding = f"templates.{name}: {formula.text!r} has no finite value in {where}"
        if lost.sum() > _MOST_LOST * keep.sum():
            raise InputError(f"{finding}. Keep it defined, as log(max(x, 1)) is, or narrow the mask.")
        if lost.any():
            warnings.append(f"{finding}, which leave the footprint.")
        keep = keep & ~lost
    return keep
