"""The [clean] table, with its shells and its maps from other experiments."""

from collections.abc import Iterable, Iterator
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.shells import Sample
from hybrid_mpi.config.sources import MapSource, SpectrumSource, TemplateSource

DEFAULT_METHOD = "flexible"
MAX_SHELLS, MAX_TRACERS = 100, 10
_BESIDE_FOLDERS = ("summary.json", "report.html", "spectra.sacc", "forecast.h5", "forecast.toml")
Quantity = Literal["cmb_convergence", "cmb_temperature", "galaxy_convergence", "generic"]


class TracerSettings(Frozen):
    """A map from another experiment, which is crossed with the shells and not cleaned."""

    map: MapSource
    """A HEALPix map in any frame; or its a_ℓm, as `healpy.write_alm` or `numpy.save` writes them."""
    mask: MapSource | None = None
    """Its weight in each pixel, which may be apodised."""
    quantity: Quantity = "generic"
    """`"cmb_convergence"`, `"cmb_temperature"`, `"galaxy_convergence"` or `"generic"`. It sets the SACC data
    type."""
    pixel_window: bool | None = None
    """Whether the file's values are means over its pixels, and not samples at their centres. The default is
    true for a map, and false for a_ℓm."""
    already_masked: bool | Literal["squared"] | None = None
    """True if the map has been multiplied by its mask, and `"squared"` if by the mask's square. Left out, it
    is false, with a warning if the map looks masked."""
    test_templates: bool | None = None
    """Whether a template that clearly correlates with this map is smoothed or left out, so that it takes no
    real structure. The default is true. Set it to false for a map that shares the shells' foregrounds."""

    @model_validator(mode="after")
    def _masked_by_what(self) -> Self:
        if self.already_masked and self.mask is None:
            raise ValueError("already_masked needs the mask that the map holds; give it as mask")
        return self


def folder_faults(names: Iterable[str]) -> Iterator[str]:
    """Find the shells whose names cannot serve as the names of their folders."""
    taken = set(_BESIDE_FOLDERS)
    for name in names:
        if name.startswith(".") or {"/", "\\"} & set(name) or len(name.encode()) > 255:
            yield f"{name!r} names a folder, so it cannot start with a dot or hold a slash"
        elif name.casefold() in taken:
            yield f"{name!r} names a folder, and that name is taken; choose another"
        taken.add(name.casefold())


class ShellSettings(Sample):
    counts: MapSource
    """The observed map of galaxy counts."""
    spectrum: SpectrumSource | None = None
    """The C_ℓ of the mocks, without shot noise. By default it is measured from the counts."""
    templates: dict[Name, TemplateSource] = Field(default_factory=dict)
    """Templates that join the shared ones, or replace those of the same name."""


class CleanSettings(Sample):
    method: Name = DEFAULT_METHOD
    """The method that corrects the map."""
    compare: tuple[Name, ...] = ()
    """Further methods to compare with it."""
    compare_in_covariance: bool | None = None
    """Add the outer product of each compared method's difference in the debiased spectra to their
    covariance, averaged over those methods. The default is false."""
    dipole: bool | None = None
    """Fit a dipole together with the templates, and keep it in the map and the weights. Spectra and null
    tests are then those of the map without it. The default is `sky.fit_dipole`, or else false."""
    redshift_fluctuations: bool = True
    """Whether to clean the redshift fluctuations too, if the counts' file has them."""
    trend_bins: int = Field(10, ge=2, le=100)
    """The number of bins along each template in the null tests."""
    group_correlation: float = Field(0.5, gt=0, le=1)
    """Templates that correlate this strongly are reported as a group."""
    shells: dict[Name, ShellSettings] = Field(default_factory=dict, max_length=MAX_SHELLS)
    """Shells for `clean` alone, whose keys overrule those of `[shells.NAME]`."""
    joint: bool | None = None
    """False measures each shell apart, with a forecast of its own and no cross-spectra."""
    tracers: dict[Name, TracerSettings] | None = Field(None, max_length=MAX_TRACERS)

    @field_validator("shells")
    @classmethod
    def _names_fit_folders(cls, shells: dict[str, ShellSettings]) -> dict[str, ShellSettings]:
        if fault := next(folder_faults(shells), None):
            raise ValueError(fault)
        return shells

    @model_validator(mode="after")
    def _each_shell_has_its_own_mean(self) -> Self:
        if self.shells and self.mean_count is not None:
            raise ValueError("with shells, mean_count belongs in each [clean.shells.NAME] table")
        return self

    def with_choices(self, method: str | None = None, compare: Iterable[str] | None = None) -> Self:
        """Return these settings with `--method` and `--compare`, where given, in place of their own."""
        chosen = {"method": method, "compare": tuple(compare or ())}
        changed = self.model_copy(update={key: value for key, value in chosen.items() if value})
        return changed.with_default_method(self.method)

    def with_default_method(self, method: str) -> Self:
        """Return these settings with `method` as the main one, unless the user named one or compares it."""
        if "method" in self.model_fields_set:
            return self
        changed = self.model_copy(update={"method": DEFAULT_METHOD if method in self.compare else method})
        changed.model_fields_set.remove("method")  # the choice was not the user's
        return changed

    @property
    def method_reason(self) -> str:
        """A sentence that says which method cleans the map, and why."""
        if "method" in self.model_fields_set:
            return f"The method is {self.method}, as asked."
        if self.method == DEFAULT_METHOD:
            return f"The method is {self.method}, the default. clean.method or --method chooses another."
        return (
            f"The method is {self.method}, because the config has an [{self.method}] table and no "
            f'clean.method. Set clean.method = "{DEFAULT_METHOD}" for the default.'
        )
