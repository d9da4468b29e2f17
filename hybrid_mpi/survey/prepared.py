"""A survey as mocks and methods need it, and the record of how its inputs were read."""

from dataclasses import dataclass, field
from typing import NamedTuple

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.console import Console
from hybrid_mpi.config.sources import TemplateSource
from hybrid_mpi.sky.binning import Binning, binned_nside, binned_spectrum
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.hot_pixels import HotPixel


class RegionalTerm(NamedTuple):
    parent: str | None  # the template whose slope it changes; None for an offset
    region: int


@dataclass(frozen=True, eq=False)
class Survey:
    footprint: Footprint
    names: tuple[str, ...]
    templates: Floats  # δM: (template, pixel), zero mean and unit variance
    monopoles: Floats  # M̄, in the unit of δM
    power_law_indices: Floats  # α_s; NaN where none was fitted
    spectrum: Floats  # C_ℓ of the galaxies without shot noise, ℓ = 0 … 3·Nside − 1
    mean_count: float | None  # galaxies per whole pixel in the mocks; None: noise-free
    spectrum_error: Floats | None = None  # of `spectrum`, if it was measured from the map
    counts: Floats | None = None  # the observed map, if there is one
    count_variance: Floats | None = None  # its Σw², if its galaxies are weighted
    frame: str | None = None
    simulated: bool = False  # the templates are ours, not the user's
    regions: Integers | None = None  # each pixel's place in `region_labels`
    region_labels: tuple[str, ...] = ()
    regional_terms: dict[str, RegionalTerm] = field(default_factory=dict)  # the last of the templates
    measured_binned: Floats | None = None  # `binned_spectrum`, if it was measured from the binned counts
    # A large map that is wanted for its weights alone. Its templates may be in single precision, and its
    # `spectrum` only the binned one, so no mock can be made of it.
    for_weights: bool = False

    @property
    def own_templates(self) -> int:
        """How many templates come before the regional terms."""
        return len(self.names) - len(self.regional_terms)

    @property
    def binned_spectrum(self) -> Floats | None:
        """The spectrum of a large map once it is binned, up to 3·`binned_nside` − 1. None for a small map."""
        if (nside := binned_nside(self.footprint.nside, self.footprint.size)) == self.footprint.nside:
            return None
        return binned_spectrum(self.spectrum, nside) if self.measured_binned is None else self.measured_binned

    def binned(self, binning: Binning) -> "Survey":
        """The survey under the default `binning` of its footprint, without its counts and its regions."""
        if (spectrum := self.binned_spectrum) is None:
            return self
        error = self.spectrum_error
        if error is not None:  # the same share of the spectrum
            error = spectrum * (error / self.spectrum.clip(min=1e-300))[: len(spectrum)]
        return Survey(
            binning.footprint,
            self.names,
            binning.means_of_each(self.templates),
            self.monopoles,
            self.power_law_indices,
            spectrum,
            self.mean_count and self.mean_count * binning.side**2,
            error,
            frame=self.frame,
            regional_terms=self.regional_terms,
        )


@dataclass
class InputRecord:
    """Filled in while the inputs are read and prepared."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)  # config key: SHA-256 of its file or array
    masked: dict[str, float] = field(default_factory=dict)  # cause: the share of the area that it took
    masked_pixels: dict[str, Integers] = field(default_factory=dict)  # cause: those pixels, in RING order
    redshifts: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)  # config key: z and n(z)
    hot_pixels: list[HotPixel] = field(default_factory=list)  # whether they were masked or kept
    sources: dict[str, TemplateSource] = field(default_factory=dict)  # by template, a set's members included

    def tell(self, console: Console) -> None:
        """Print the notes and the warnings, early enough for a long job on doubtful input to be stopped."""
        for note in self.notes:
            console.say(note)
        for warning in self.warnings:
            console.warn(warning)
