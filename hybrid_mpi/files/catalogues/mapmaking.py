"""Sum a catalogue's galaxies into pixels, on its footprint and in its shells."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.settings import MAX_NSIDE
from hybrid_mpi.config.sources import CatalogueSource, Frame, MapSource
from hybrid_mpi.files.catalogues.properties import Properties, is_derived
from hybrid_mpi.files.catalogues.randoms import (
    RandomFootprint,
    Sieve,
    count_randoms,
    footprint_warnings,
    randoms_warnings,
    unshared_cuts,
    unshared_weights,
)
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.limits import MAX_CATALOGUE_MAP_BYTES
from hybrid_mpi.files.maps.grid import Grid
from hybrid_mpi.files.maps.product import REGION, SHELL_COLUMNS
from hybrid_mpi.files.maps.reader import MapFile
from hybrid_mpi.files.maps.templates import bind_formulas, derive
from hybrid_mpi.sky import redshift as estimators

SHELL_CUT, NO_CUT = "--shell-cut", "all"
SHELL_REACH = 3  # in σ
_WORKING_MAPS = 9  # the footprint, and one shell's estimators while it is written


@dataclass(frozen=True)
class GaussianShell:
    centre: float
    width: float  # σ

    def __post_init__(self) -> None:
        if not (0 <= self.centre < math.inf and 0 < self.width < math.inf):
            raise InputError(
                f"--shell {self.centre:g} {self.width:g}: needs a redshift ≥ 0 and a width above 0."
            )


class ShellSums:
    """A shell's sums in each pixel, where w is a galaxy's own weight times its weight in the shell."""

    def __init__(
        self, shell: GaussianShell | None, cut: str | None, size: int, *, has_redshift: bool
    ) -> None:
        self.shell, self.cut = shell, cut
        self.weight = np.zeros(size)  # Σw
        self.variance = np.zeros(size)  # Σw²
        self.redshift = np.zeros(size) if has_redshift else None  # Σwz
        self._squares = np.zeros((2, size if has_redshift else 0))  # Σw²z and Σw²z²
        self.galaxies = 0  # within the shell's reach

    def add(self, slots: np.ndarray, weight: np.ndarray, redshift: np.ndarray | None) -> np.ndarray:
        """Gives each galaxy's w."""
        within = weight > 0
        if redshift is not None and self.redshift is not None:
            if self.shell:
                within &= np.abs(redshift - self.shell.centre) <= SHELL_REACH * self.shell.width
                weight = weight * estimators.shell_weight(
                    redshift, centre=self.shell.centre, width=self.shell.width
                )
            np.add.at(self.redshift, slots, weight * redshift)
            np.add.at(self._squares[0], slots, weight**2 * redshift)
            np.add.at(self._squares[1], slots, (weight * redshift) ** 2)
        np.add.at(self.weight, slots, weight)
        np.add.at(self.variance, slots, weight**2)
        self.galaxies += int(np.count_nonzero(within))
        return weight

    def maps(self, coverage: np.ndarray | None) -> dict[str, np.ndarray]:
        """Turn the sums into maps.

        By column name. Without `coverage` the footprint is unknown, and so is the mean density.
        """
        maps = {"COUNTS": self.weight, "COUNTS_VAR": self.variance}
        if coverage is not None:
            maps["COVERAGE"] = coverage
            maps["DELTA"] = self.weight / (self.mean_count(coverage) * coverage) - 1
        if self.redshift is not None:
            maps["ARF_I"] = estimators.fluctuation_i(self.weight, self.redshift)
            if coverage is not None:
                maps["ARF_II"] = estimators.fluctuation_ii(self.weight, self.redshift, coverage=coverage)
        return maps

    def redshift_spreads(self) -> tuple[float, float]:
        """The mean (z − z̄)² that turns Σw² into the shot noise of estimator I, and of II."""
        assert self.redshift is not None
        mean = estimators.mean_redshift(self.weight, self.redshift)
        squares = self._squares[1] - 2 * mean * self._squares[0] + mean**2 * self.variance
        filled = estimators.filled(self.weight, self.variance)
        inverse = self.weight[filled] ** -2.0
        first = squares[filled] @ inverse / (self.variance[filled] @ inverse)
        return float(first), float(squares.sum() / self.variance.sum())

    def mean_count(self, coverage: np.ndarray) -> float:
        return float(self.weight.sum() / coverage.sum())

    def added_noise(self, coverage: np.ndarray, coverage_variance: float) -> float:
        """The shot noise that a noisy coverage adds to the density, over the galaxies' own."""
        return self.mean_count(coverage) ** 2 * coverage_variance / float(self.variance.sum())


@dataclass(frozen=True)
class MapRequest:
    """The maps that are to be made of a catalogue.

    Templates are by name, each a column or a formula. They and `regions` are the randoms', if any.
    """

    catalogue: CatalogueSource
    nside: int
    shells: Sequence[GaussianShell] = ()
    mask: MapSource | None = None
    full_sky: bool = False
    randoms: CatalogueSource | None = None
    randoms_density: float | None = None  # a square degree
    templates: Mapping[str, str] = field(default_factory=dict)
    galaxy_templates: Mapping[str, str] = field(default_factory=dict)
    regions: str | None = None
    shell_cuts: Sequence[str] = ()

    def __post_init__(self) -> None:
        nside = self.nside
        if not 1 <= nside <= MAX_NSIDE or nside & (nside - 1):
            raise InputError(f"--nside must be a power of 2 up to {MAX_NSIDE}, not {nside}.")
        if self.randoms and self.full_sky:
            raise InputError("--randoms give the footprint. Leave out --full-sky.")
        if self.randoms_density is not None and not 0 < self.randoms_density < math.inf:
            raise InputError("--randoms-density must be a positive number of points a square degree.")
        if len(self.shells) > 1 and len(self.shell_cuts) not in (0, len(self.shells)):
            raise InputError(
                f"{SHELL_CUT}: give one for each of the {len(self.shells)} shells, in their order. "
                f"'{SHELL_CUT} {NO_CUT}' keeps every galaxy."
            )
        taken = {*SHELL_COLUMNS, *([REGION] if self.regions else [])}
        for name, text in (*self.templates.items(), *self.galaxy_templates.items()):
            if not re.fullmatch(r"[A-Za-z]\w{0,59}", name, re.ASCII) or name.upper() in taken:
                raise InputError(
                    f"--template: {name!r} is taken, or cannot name a FITS column. Give another as "
                    f"NAME={text}."
                )
            taken.add(name.upper())
        needed = 96 * nside**2 * (3 * len(self.samples) + 3 * self.further_columns + _WORKING_MAPS)
        if needed > MAX_CATALOGUE_MAP_BYTES:
            raise InputError(
                f"these maps need up to {needed / 2**30:.0f} GiB of memory, and the limit is "
                f"{MAX_CATALOGUE_MAP_BYTES / 2**30:.0f} GiB. Lower --nside, or make fewer shells at a time."
            )

    @property
    def samples(self) -> list[tuple[GaussianShell | None, str | None]]:
        """Return the Gaussian and the cut of each extension. A lone Gaussian serves every cut."""
        shells: Sequence[GaussianShell | None] = self.shells or (None,)
        cuts = [None if text.strip().lower() == NO_CUT else text for text in self.shell_cuts] or [None]
        return [(shells[at % len(shells)], cuts[at % len(cuts)]) for at in range(max(len(shells), len(cuts)))]

    @property
    def further_columns(self) -> int:
        return len(self.templates) + len(self.galaxy_templates) + bool(self.regions)


@dataclass(frozen=True)
class CatalogueMaps:
    """Arrays have one value for each of `grid.pixels`, which are NESTED."""

    request: MapRequest
    grid: Grid
    coverage: np.ndarray | None  # None if the survey's footprint was not given
    frame: Frame
    shells: list[ShellSums]
    shared: np.ndarray  # Σw_a w_b over the galaxies, for each two shells
    redshift_column: str | None
    columns: dict[str, np.ndarray]  # the templates and the regions
    region_names: dict[int, str]
    randoms: RandomFootprint | None
    mask_area: float | None  # its share of the sky
    notes: list[str]
    warnings: list[str]


def make_maps(request: MapRequest) -> CatalogueMaps:
    try:
        return _Mapmaker(request).make()
    except MemoryError as error:
        raise InputError(f"the maps do not fit in memory at --nside {request.nside}. {error}") from error


class _Mapmaker:
    def __init__(self, request: MapRequest) -> None:
        """Opens everything, so that no fault of a header waits for the end of a long read."""
        self._request, faults = request, list[str]()
        galaxies = attempt(faults, lambda: Catalogue(request.catalogue, need_redshift=bool(request.shells)))
        randoms, mask = request.randoms, request.mask
        self._randoms = attempt(faults, partial(Catalogue, randoms, key="--randoms")) if randoms else None
        self._mask = (
            attempt(faults, partial(MapFile, {"--mask": mask}, nside=request.nside)) if mask else None
        )
        if faults or galaxies is None:
            raise InputError(*faults)
        for cut in dict.fromkeys(cut for _, cut in request.samples if cut is not None):
            galaxies.test_also(f"{SHELL_CUT} {cut}", cut, SHELL_CUT)
        self._galaxies, tracer = galaxies, self._randoms or galaxies
        self._names = names = [*request.templates, *request.galaxy_templates]
        derived = {
            name: text
            for name, text in request.templates.items()
            if is_derived(text, [other for other in names if other != name], tracer)
        }
        self._derived = bind_formulas(derived, dict.fromkeys(derived, "--template"), names) if derived else {}
        direct = {name: text for name, text in request.templates.items() if name not in derived}
        self._of_tracer = Properties(tracer, direct, request.regions, "--template")
        self._of_galaxies = Properties(galaxies, request.galaxy_templates, None, "--galaxy-template")
        # Positions rotate exactly and a mask does not, so the mask's frame wins.
        self._frame = self._mask.frame if self._mask and self._mask.frame else galaxies.frame

    def make(self) -> CatalogueMaps:
        request, galaxies, mask = self._request, self._galaxies, self._mask
        sieve = Sieve(mask, request.nside, self._frame)
        self._of_tracer.start(sieve.grid)
        footprint = None
        if self._randoms:
            footprint = count_randoms(self._randoms, sieve, self._of_tracer, request.randoms_density)
        grid = footprint.grid if footprint else sieve.grid
        sums, shared, numbers, masked, strays = self._bin(sieve, grid)
        warnings = [*galaxies.warnings, *(f"--mask: {text}" for text in (mask.warnings if mask else []))]
        columns = self._columns(grid, warnings)

        inside = int(numbers.sum())
        notes = [*galaxies.notes, *sieve.notes]
        notes += (
            [f"{masked:,} of those kept lie outside the mask, {inside + strays:,} inside"] if mask else []
        )
        if self._frame != galaxies.frame:
            notes.append(f"positions rotated from {galaxies.frame} to the mask's frame, {self._frame}")
        if masked > inside + strays:
            warnings.append(
                "most galaxies lie outside the mask. Check its ordering and frame, and that 1 means observed."
            )
        if footprint and self._randoms:
            notes += [*footprint.notes, f"{strays:,} galaxies lie in pixels without a random point"]
            noise = max(shell.added_noise(grid.coverage, footprint.variance) for shell in sums)
            warnings += [*self._randoms.warnings, *footprint.warnings]
            warnings += unshared_cuts(galaxies, self._randoms)
            warnings += randoms_warnings(footprint, numbers, strays, noise)
        warnings += unshared_weights(galaxies, self._randoms)
        notes += [*self._of_tracer.notes, *self._of_galaxies.notes]
        notes += [f"template {name}: {x.text}, of the other templates" for name, x in self._derived.items()]
        if galaxies.redshift_column is None:
            notes.append("no redshifts were read: --shell or --redshift adds their fluctuations")
        known = bool(mask or footprint or request.full_sky)
        return CatalogueMaps(
            request=request,
            grid=grid,
            coverage=grid.coverage if known else None,
            frame=self._frame,
            shells=sums,
            shared=shared,
            redshift_column=galaxies.redshift_column,
            columns=columns,
            region_names=self._of_tracer.region_names,
            randoms=footprint,
            mask_area=float(sieve.grid.coverage.sum()) / 12 / grid.nside**2 if mask else None,
            notes=notes,
            warnings=warnings + footprint_warnings(grid, numbers, known=known),
        )

    def _bin(self, sieve: Sieve, grid: Grid) -> tuple[list[ShellSums], np.ndarray, np.ndarray, int, int]:
        """The sums of each shell and pair, each pixel's galaxies, and how many are masked or off `grid`."""
        size, has_redshift = len(grid.pixels), self._galaxies.redshift_column is not None
        sums = [ShellSums(*sample, size, has_redshift=has_redshift) for sample in self._request.samples]
        self._of_galaxies.start(grid)
        shared, numbers, masked, strays = np.zeros((len(sums), len(sums))), np.zeros(size), 0, 0
        for points in self._galaxies.chunks():
            pixels, unmasked = sieve.sift(points, grid.nside)
            found, slots, _ = grid.locate(grid.nside, pixels[unmasked])
            inside = unmasked[found]
            masked, strays = masked + len(pixels) - len(unmasked), strays + len(unmasked) - len(inside)
            np.add.at(numbers, slots, 1.0)
            redshift = None if points.redshift is None else points.redshift[inside]
            weights = np.zeros((len(sums), len(inside)))
            for at, shell in enumerate(sums):
                passes = True if shell.cut is None else points.columns[f"{SHELL_CUT} {shell.cut}"]
                weights[at] = shell.add(slots, (points.weight * passes)[inside], redshift)
            shared += weights @ weights.T
            for properties in (self._of_galaxies, *([] if self._randoms else [self._of_tracer])):
                properties.add(points, inside, slots, np.ones(len(slots)))
        self._require_galaxies(numbers, sums)
        return sums, shared, numbers, masked, strays

    def _require_galaxies(self, numbers: np.ndarray, sums: list[ShellSums]) -> None:
        label = self._galaxies.label
        if not numbers.any():
            where = (
                "among the --randoms. Check their"
                if self._randoms
                else "inside --mask. Check its ordering and"
            )
            raise InputError(f"{label}: no galaxy lies {where} frame.")
        if faults := [
            f"{label}: has no galaxy of positive weight"
            + (f" that passes {SHELL_CUT} {x.cut!r}" if x.cut else "")
            + (f" within {SHELL_REACH}σ of --shell {x.shell.centre:g} {x.shell.width:g}." if x.shell else ".")
            for x in sums
            if x.galaxies == 0
        ]:
            raise InputError(*faults)

    def _columns(self, grid: Grid, warnings: list[str]) -> dict[str, np.ndarray]:
        columns = self._of_tracer.maps(grid) | self._of_galaxies.maps(grid)
        derive(self._derived, columns, grid, self._frame, np.ones(len(grid.pixels), bool), warnings)
        return {name: columns.pop(name) for name in self._names} | columns
