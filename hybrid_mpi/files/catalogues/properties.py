"""Templates and regions from a catalogue's columns: a mean, and the commonest label, in each pixel."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.files.catalogues.reader import Catalogue, Points
from hybrid_mpi.files.formulas.syntax import parse
from hybrid_mpi.files.limits import MAX_REGIONS
from hybrid_mpi.files.maps.grid import Grid, shift
from hybrid_mpi.files.maps.product import REGION
from hybrid_mpi.files.markers import LARGEST_VALUE

_LABELS = "--regions"  # no template can have this name


def is_derived(text: str, others: list[str], catalogue: Catalogue) -> bool:
    """Whether a formula names one of the `others`, which are templates, where the catalogue has no column."""
    if not catalogue.has(text):
        with suppress(InputError):
            words = [node.value for node in parse(text).walk() if node.kind in ("word", "column")]
            return any(x.casefold() in map(str.casefold, others) and not catalogue.has(x) for x in words)
    return False


class Properties:
    """Sums on `grid`. `templates` gives each name's column or formula; `setting` calls them in faults."""

    def __init__(
        self, catalogue: Catalogue, templates: Mapping[str, str], regions: str | None, setting: str
    ) -> None:
        self._catalogue, self._texts, self._regions, self._setting = catalogue, templates, regions, setting
        faults: list[str] = []
        for name, text in templates.items():
            attempt(faults, partial(catalogue.read_also, name, text, setting))
        if regions:
            attempt(faults, partial(catalogue.read_also, _LABELS, regions, _LABELS, may_be_text=True))
        if faults:
            raise InputError(*faults)
        self.notes: list[str] = []
        self.region_names: dict[int, str] = {}  # where the labels are text

    def start(self, grid: Grid) -> None:
        self._grid = grid
        self._sums = {name: np.zeros((2, len(grid.pixels))) for name in self._texts}  # Σwx and Σw
        self._missing = dict.fromkeys(self._texts, 0)
        self._shares: dict[str | float, np.ndarray] = {}

    def add(self, points: Points, inside: np.ndarray, slots: np.ndarray, weight: np.ndarray) -> None:
        """Add the properties of a chunk of points to their pixels.

        `slots` and `weight` are those of the points at the places `inside`.
        """
        for name, (total, count) in self._sums.items():
            values = points.columns[name][inside]
            known = np.abs(values) < LARGEST_VALUE
            self._missing[name] += len(known) - int(np.count_nonzero(known))
            np.add.at(total, slots, np.where(known, values, 0) * weight)
            np.add.at(count, slots, known * weight)
        if self._regions:
            labels = points.columns[_LABELS][inside]
            for label in np.unique(labels).tolist():
                if label == label and label != "":
                    np.add.at(self._share(label), slots[labels == label], weight[labels == label])

    def maps(self, grid: Grid) -> dict[str, np.ndarray]:
        """Turn the properties into maps. By column name, on a `grid` that lies within the first."""
        slots = self._grid.locate(grid.nside, grid.pixels)[1]
        faults: list[str] = []
        maps = {name: attempt(faults, partial(self._mean, name, grid, slots)) for name in self._texts}
        if self._regions:
            maps[REGION] = attempt(faults, partial(self._commonest, grid, slots))
        if faults:
            raise InputError(*(f"{self._catalogue.label}: {fault}" for fault in faults))
        return {name: values for name, values in maps.items() if values is not None}

    def _share(self, label: str | float) -> np.ndarray:
        if label not in self._shares:
            mixed = any(type(other) is not type(label) for other in self._shares)
            if mixed or len(self._shares) == MAX_REGIONS or (isinstance(label, float) and label % 1):
                raise InputError(
                    f"{_LABELS} {self._regions!r}: must give words, or else whole numbers, of at most "
                    f"{MAX_REGIONS} kinds, but also gives {label!r}. A condition such as 'DEC > 32' gives "
                    "two."
                )
            self._shares[label] = np.zeros(len(self._grid.pixels))
        return self._shares[label]

    def _mean(self, name: str, grid: Grid, slots: np.ndarray) -> np.ndarray:
        (total, count), noun = self._sums.pop(name)[:, slots], self._catalogue.noun
        if not count.any():
            raise InputError(f"{self._setting} {name}: no {noun} has a value.")
        if (marker := self._catalogue.marker(name)) is not None:
            raise InputError(
                f"{self._setting} {name}: a column holds {marker:g}, which looks like a mark for missing "
                f"data and would enter the mean. Cut those rows, or write where(x == {marker:g}, nan, x)."
            )
        mean = _filled(total, count, grid)
        self.notes.append(
            f"template {name}: the mean of {self._texts[name]} over each pixel's {self._catalogue.plural}, "
            f"from {mean.min():.4g} to {mean.max():.4g}; {self._missing[name]:,} without a value, "
            f"{np.count_nonzero(count == 0):,} empty pixels filled from around them"
        )
        return mean

    def _commonest(self, grid: Grid, slots: np.ndarray) -> np.ndarray:
        if not self._shares:
            raise InputError(f"{_LABELS} {self._regions!r}: no {self._catalogue.noun} has a label.")
        labels = sorted(self._shares)
        shares = np.array([self._shares[label][slots] for label in labels])
        chosen = np.argmax([_filled(share, shares.sum(axis=0), grid) for share in shares], axis=0)
        numbers = [at if isinstance(label, str) else int(label) for at, label in enumerate(labels, 1)]
        self.region_names = {
            n: label for n, label in zip(numbers, labels, strict=True) if isinstance(label, str)
        }
        sizes = [
            f"{number}{f' ({label})' if isinstance(label, str) else ''} in "
            f"{np.count_nonzero(chosen == at):,} pixels"
            for at, (number, label) in enumerate(zip(numbers, labels, strict=True))
        ]
        mixed = np.count_nonzero(np.count_nonzero(shares, axis=0) > 1)
        self.notes.append(
            f"regions by {self._regions}: {', '.join(sizes)}; {mixed:,} mixed pixels take their commonest "
            "label"
        )
        return np.array(numbers, float)[chosen]


def _filled(total: np.ndarray, count: np.ndarray, grid: Grid) -> np.ndarray:
    """total/count. An empty pixel takes the mean of the smallest parent pixel that has points.

    Left unobserved, it would leave the footprint, and losing the empty pixels biases the density.
    """
    mean = np.divide(total, count, out=np.full(len(total), np.nan), where=count > 0)
    for bits in range(2, shift(grid.nside, 1) + 1, 2):
        empty = np.flatnonzero(np.isnan(mean))
        if len(empty) == 0:
            break
        parents = grid.pixels >> bits
        totals, counts = np.bincount(parents, total), np.bincount(parents, count)
        empty = empty[counts[parents[empty]] > 0]
        mean[empty] = totals[parents[empty]] / counts[parents[empty]]
    return np.nan_to_num(mean, nan=total.sum() / count.sum(), copy=False)
