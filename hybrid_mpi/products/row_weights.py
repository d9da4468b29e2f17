"""The weights of a catalogue's rows, from the corrected maps, and the names of their files."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from hybrid_mpi.cleaning.fit import CorrectedMaps
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import stem
from hybrid_mpi.files.catalogues.mapmaking import SHELL_REACH
from hybrid_mpi.files.catalogues.positions import redshift_column
from hybrid_mpi.files.catalogues.randoms import Sieve
from hybrid_mpi.files.catalogues.reader import MAX_REDSHIFT, Catalogue, Points
from hybrid_mpi.files.maps import product
from hybrid_mpi.sky.redshift import shell_weight

TOTAL = "WEIGHT_TOTAL"
GALAXY_COLUMNS = ("PIXEL", "WEIGHT", "WEIGHT_SMOOTH", "WEIGHT_SHELL", TOTAL)
RANDOM_COLUMNS = ("PIXEL", "SELECTION", "WEIGHT_SHELL", TOTAL)
_REDSHIFT, _CUT = "redshift", "cut"
_WITHIN_SHELL = np.exp(-(SHELL_REACH**2) / 2)


class RowWeights:
    """Works out each chunk's columns, and keeps a tally. `header` is that of the counts' file."""

    def __init__(
        self,
        catalogue: Catalogue,
        maps: CorrectedMaps,
        sieve: Sieve,
        header: Mapping[str, Any],
        *,
        randoms: bool,
    ) -> None:
        self._sieve, self._randoms = sieve, randoms
        footprint, smooth = maps.footprint, maps.smooth_weights
        self._slots = np.zeros(
            12 * footprint.nside**2, np.int32
        )  # from 1: the unobserved sky takes no memory
        self._slots[footprint.nested_pixels()] = np.arange(1, footprint.size + 1)
        self._maps = (
            {"SELECTION": 1 / smooth} if randoms else {"WEIGHT": maps.weights, "WEIGHT_SMOOTH": smooth}
        )
        # Where the galaxies cannot be corrected, the randoms go too.
        self._factor = np.isfinite(smooth) * 1.0 if randoms else np.nan_to_num(smooth)
        self.columns = RANDOM_COLUMNS if randoms else GALAXY_COLUMNS
        self._shell = {"centre": header.get(product.CENTRE), "width": header.get(product.WIDTH)}
        self._has_shell = product.is_ours(header) and None not in self._shell.values()
        self.lacks_redshift = self._has_shell and not _read_redshift(catalogue, header)
        self._has_cut = product.is_ours(header) and _read_cut(catalogue, header, randoms=randoms)
        self.tally: Counter[str] = Counter()
        self.ranges = {name: [np.inf, -np.inf] for name in self.columns[1:]}
        self.summed = np.zeros(footprint.size)  # the rows' own and shell weights

    def __call__(self, points: Points) -> dict[str, np.ndarray]:
        nside, size = self._sieve.nside, len(points.kept)
        nested, inside = self._sieve.sift(points, nside)
        inside = inside[self._slots[nested[inside]] > 0]
        slots, rows = self._slots[nested[inside]] - 1, np.flatnonzero(points.kept)[inside]
        shell = (self._shell_weight(points) * (points.columns[_CUT] if self._has_cut else 1))[inside]
        own = points.weight[inside] * shell
        found = {name: values[slots] for name, values in self._maps.items()}
        found |= {"WEIGHT_SHELL": shell, TOTAL: own * self._factor[slots]}

        np.add.at(self.summed, slots, own)
        self.tally.update(kept=len(nested), weighted=len(inside))
        if not self._randoms:
            self.tally["negative"] += int(np.count_nonzero(found["WEIGHT"] < 0))
            empty, in_tail = np.isnan(found["WEIGHT"]), shell < 2 * _WITHIN_SHELL
            self.tally.update(in_empty=int((empty & ~in_tail).sum()), in_tail=int((empty & in_tail).sum()))
        columns = {"PIXEL": np.full(size, -1, np.int64)}
        columns["PIXEL"][points.kept] = hp.nest2ring(nside, nested)
        for name, values in found.items():
            low, high = self.ranges[name]
            self.ranges[name] = [np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)]
            columns[name] = np.full(size, 0.0 if name == TOTAL else np.nan)
            columns[name][rows] = values
        return columns

    def _shell_weight(self, points: Points) -> np.ndarray:
        if not self._has_shell or self.lacks_redshift:
            return np.full(len(points.weight), np.nan if self.lacks_redshift and not self._randoms else 1.0)
        redshift = points.columns[_REDSHIFT]
        usable = (redshift > 0) & (redshift <= MAX_REDSHIFT)
        return np.where(usable, shell_weight(np.where(usable, redshift, 0), **self._shell), 0)  # type: ignore[arg-type]


def _read_redshift(catalogue: Catalogue, header: Mapping[str, Any]) -> bool:
    """Read the redshift column that the user names, else the one that was mapped, else a customary one."""
    mapped = str(header.get(product.REDSHIFT_COLUMN, ""))
    with suppress(InputError):
        column = catalogue.redshift_column or (mapped if catalogue.has(mapped) else None)
        column = column or redshift_column(catalogue.parts[0].table, catalogue.source, catalogue.key)
        catalogue.read_also(_REDSHIFT, column, _REDSHIFT)
        return True
    return False


_LONGEST_TAG = 200  # bytes


def names_for(base: str, files: Sequence[Path]) -> list[str]:
    """BASE.fits for one file; else BASE_STEM.fits, with its folders or its number where stems repeat."""
    if len(files) == 1:
        return [f"{base}.fits"]
    root = os.path.commonpath([file.absolute().parent for file in files])
    nested = ["_".join([*file.absolute().parent.relative_to(root).parts, stem(file)]) for file in files]
    numbered = [f"{at}_{stem(file)[:40]}" for at, file in enumerate(files, 1)]
    for tags in ([stem(file) for file in files], nested, numbered):
        tags = [re.sub(r"[^\w=.+-]", "_", tag) for tag in tags]
        if (
            len({tag.casefold() for tag in tags}) == len(tags)
            and max(len(x.encode()) for x in tags) <= _LONGEST_TAG
        ):
            break
    return [f"{base}_{tag}.fits" for tag in tags]


def _read_cut(catalogue: Catalogue, header: Mapping[str, Any], *, randoms: bool) -> bool:
    """Test each row against the shell's own cut, if it has one. Randoms may lack its columns."""
    if product.CUT in header:
        with suppress(InputError) if randoms else nullcontext():
            catalogue.test_also(_CUT, json.loads(header[product.CUT]), "the shell's cut")
            return True
    return False
