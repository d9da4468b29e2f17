"""The config as frozen settings, and the config of each of its shells."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, ValidationInfo, field_validator, model_validator

from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.clean import CleanSettings
from hybrid_mpi.config.scenarios import Scenario, ScenarioGrid
from hybrid_mpi.config.shells import MAX_JOINT_SHELLS, CmbLensing, Cosmology, Shell
from hybrid_mpi.config.sources import Frame, MapSource, MockMaps, SpectrumSource, TemplateSource
from hybrid_mpi.methods.base import Method
from hybrid_mpi.methods.paper.hybrid_options import HybridOptions
from hybrid_mpi.methods.plugins import method_class

MAX_NSIDE = 4096
MAX_MOCKS = 10_000_000
MAX_SCENARIOS = 10_000
MAX_TEMPLATES = 200


class RegionSource(MapSource):
    """Whole numbers that label the regions."""

    offsets: bool | None = None
    """True also fits each region's mean density, which takes real large-scale power with it."""


def _power_of_two(nside: int) -> int:
    valid = [2**order for order in range(4, MAX_NSIDE.bit_length())]
    if nside not in valid:
        nearest = min(valid, key=lambda other: abs(other - nside))
        raise ValueError(f"{nside} is not a power of two from 16 to {MAX_NSIDE}; the nearest is {nearest}")
    return nside


Nside = Annotated[int, AfterValidator(_power_of_two)]


class SkySettings(Frozen):
    """The survey. Without a mask, counts or templates, the built-in simulated one is used."""

    nside: Nside = 128
    """The resolution of the analysis, a power of two from 16 to 4096. Inputs are converted to it."""
    mask: MapSource | None = None
    """A map of each pixel's observed fraction."""
    spectrum: SpectrumSource | None = None
    """The C_ℓ of the mocks, without shot noise. By default it is measured from the counts."""
    counts: MapSource | None = None
    """The observed map of galaxy counts."""
    mock_maps: MockMaps | None = None
    """Your own mocks. The null mocks stay lognormal, so `spectrum` should match yours."""
    regions: RegionSource | None = None
    """A map of whole numbers that label up to 16 regions. Each region but the largest gets its own slope with
    each template, named `TEMPLATE@LABEL`."""
    mean_count: float | None = Field(None, gt=0, le=1e12)
    """The galaxies in a whole pixel of a mock, which set its shot noise. The default is that of the counts,
    and without counts the mocks have no noise."""
    rescale: Literal["paper", "linear", "none"] | None = None
    """How a positive template M is transformed, given the fit n ∝ M^α. `"paper"`, the default with counts,
    uses M^(1/|α|) if |α| > 1; `"linear"` uses M^α; and `"none"` keeps M."""
    outlier_sigma: Annotated[float, Field(ge=2)] | Literal[False] | None = None
    """Pixels this many standard deviations from a template's mean are masked, and `false` keeps them. With
    counts, the default is 5."""
    depleted_edge: Literal["mask", "keep"] = "mask"
    """Whether to `"mask"` or `"keep"` the footprint's rim if its density is clearly low."""
    hot_pixels: Literal["mask", "keep"] | None = None
    """What becomes of a pixel with more objects than the mocks can produce. The default is "mask"."""
    min_coverage: float = Field(0.25, ge=0, le=1)
    """Pixels with less coverage are dropped."""
    frame: Frame | None = None
    """The frame of the analysis if the counts state none: `"equatorial"`, `"galactic"` or `"ecliptic"`."""
    survey_seed: int = Field(0, ge=0)
    """The seed of the built-in survey, and of the templates of `full_sky`."""
    fit_dipole: bool | None = None
    """Let every method of `run` fit a dipole together with the templates and keep it, as `clean.dipole`
    does. Spectra are then those of the maps without it. The default is false."""
    full_sky: bool = False
    """For `run`, replace the templates by full-sky lognormal fields with their spectra, correlations and
    skewness (up to 2.3). Tile patterns and the Galaxy's shape are lost."""


class SpectraSettings(Frozen):
    lmax: int | None = Field(None, ge=3)
    """The highest multipole reported, up to 3·Nside − 1. The default is 2·Nside, above which aliasing
    matters."""
    band_width: int | None = Field(None, ge=1)
    """The number of multipoles in a band. The default is 10, or as many more as the footprint needs."""
    band_edges: tuple[StrictInt, ...] | None = None
    """Your own bands, in place of `band_width`. Each runs from one edge up to, but not including, the next:
    `[2, 6, 12]` gives ℓ = 2–5 and 6–11. The last edge raises the default `lmax` if it must."""
    iterations: int = Field(0, ge=0, le=10)
    """The Jacobi iterations in each transform of a map. NaMaster's default is 3."""

    @field_validator("band_edges")
    @classmethod
    def _edges_rise(cls, edges: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if edges is not None and (len(edges) < 2 or edges[0] < 2 or list(edges) != sorted(set(edges))):
            raise ValueError("must be two or more rising multipoles, from 2 up, such as [2, 6, 12, 24]")
        return edges

    @model_validator(mode="after")
    def _one_choice_of_bands(self) -> Self:
        if self.band_edges and self.band_width:
            raise ValueError("has both band_edges and band_width; keep one")
        if self.band_edges and self.lmax and self.band_edges[-1] > self.lmax + 1:
            raise ValueError(f"band_edges reach ℓ = {self.band_edges[-1] - 1}; raise or remove lmax")
        return self

    @property
    def bands(self) -> int | tuple[int, ...] | None:
        """The bands' edges or their width, if either is given."""
        return self.band_edges or self.band_width

    def with_width(self, band_width: int) -> Self:
        """Return these settings with bands of this width, unless they have edges of their own."""
        return self if self.band_edges else self.model_copy(update={"band_width": band_width})


class TrendSettings(Frozen):
    """This table makes `run` store each cleaned map's trends with the templates, as `clean` does."""

    bins: int = Field(10, ge=2, le=100)
    """The number of bins along each template."""


class RedshiftSettings(Frozen):
    """This table makes `run` measure angular redshift fluctuations too."""

    width: float = Field(0.03, gt=0)
    """The σ_z of the Gaussian shell."""
    slices: int = Field(7, ge=3, le=64)
    """The number of slices between −3σ_z and 3σ_z."""
    contaminant_offset: float = 0.0
    """The mean redshift of the additive contaminant under the shell, less the shell's centre."""
    contaminant_width: float | None = Field(None, gt=0)
    """The contaminant's σ_z under the shell, which is `width` by default."""

    @model_validator(mode="after")
    def _contaminant_under_shell(self) -> Self:
        if abs(self.contaminant_offset) > 2 * self.width:
            raise ValueError(
                "contaminant_offset is the contaminant's mean redshift under the shell, less the shell's "
                f"centre: keep it within ±2·width = ±{2 * self.width:g}"
            )
        return self


class Config(Frozen):
    seed: int = Field(1, ge=0)
    """Every random stream derives from this seed."""
    mocks: int = Field(200, ge=1, le=MAX_MOCKS)
    """The number of mocks in each scenario of `run`, or in the forecast of `clean`, which needs at least
    20."""
    methods: tuple[Name, ...] = Field(("none", "additive", "multiplicative", "hybrid"), min_length=1)
    """The methods that `run` compares. A method's options go in a table of its name."""
    plugins: dict[Name, str] = Field(default_factory=dict)
    """Methods of your own, each as `name = "file.py:Class"` or `name = "module:Class"`."""
    sky: SkySettings = SkySettings()
    templates: dict[Name, TemplateSource] = Field(default_factory=dict, max_length=MAX_TEMPLATES)
    """The templates, each as `name = path` or as a table with the keys of a template file."""
    shells: dict[Name, Shell] | None = None
    cosmology: Cosmology | None = None
    cmb_lensing: CmbLensing | None = None
    """Crosses every shell with CMB lensing from theory."""
    scenarios: dict[Name, Scenario] = Field(default_factory=dict)
    grids: dict[Name, ScenarioGrid] = Field(default_factory=dict, max_length=100)
    spectra: SpectraSettings = SpectraSettings()
    redshift: RedshiftSettings | None = None
    trends: TrendSettings | None = None
    hybrid: HybridOptions = HybridOptions()
    clean: CleanSettings = CleanSettings()
    # The tables named after other methods, filled in by the loader.
    method_options: dict[str, dict[str, Any]] = Field(default_factory=dict, exclude=True)

    @field_validator("methods")
    @classmethod
    def _no_repeats(cls, methods: tuple[str, ...]) -> tuple[str, ...]:
        if repeated := sorted({name for name in methods if methods.count(name) > 1}):
            raise ValueError(f"lists {', '.join(repeated)} more than once")
        return methods

    @field_validator("shells")
    @classmethod
    def _not_too_many(cls, shells: dict[str, Shell] | None) -> dict[str, Shell] | None:
        if shells and len(shells) > MAX_JOINT_SHELLS:
            raise ValueError(f"{len(shells)} are more than the limit of {MAX_JOINT_SHELLS}; split the run")
        return shells or None

    @field_validator("plugins")
    @classmethod
    def _anchor_plugin_files(cls, plugins: dict[str, str], info: ValidationInfo) -> dict[str, str]:
        anchored = {}
        for name, target in plugins.items():
            where, _, attribute = target.rpartition(":")
            if not where or not attribute.isidentifier():
                raise ValueError(f'{name} must be "file.py:Class" or "module:Class", not {target!r}')
            if where.endswith(".py"):
                where = str((info.context or {}).get("folder", Path()) / Path(where).expanduser())
            anchored[name] = f"{where}:{attribute}"
        return anchored

    @model_validator(mode="after")
    def _lmax_fits_nside(self) -> Self:
        if self.lmax > 3 * self.sky.nside - 1:
            reach = "spectra.lmax =" if self.spectra.lmax else "spectra.band_edges: the last band's end, ℓ ="
            raise ValueError(
                f"{reach} {self.lmax} is above 3·Nside − 1 = {3 * self.sky.nside - 1}; "
                "lower it or raise sky.nside"
            )
        return self

    @model_validator(mode="after")
    def _rescale_needs_counts(self) -> Self:
        counts = self.sky.counts or self.clean.shells or any(s.counts for s in (self.shells or {}).values())
        if self.sky.rescale in ("paper", "linear") and not counts:
            raise ValueError("sky.rescale fits templates to an observed map; set sky.counts or remove it")
        return self

    @property
    def lmax(self) -> int:
        """The highest multipole reported."""
        last_edge = (self.spectra.band_edges or (0,))[-1]
        return self.spectra.lmax or max(2 * self.sky.nside, last_edge - 1)

    def method_kinds(self) -> dict[str, tuple[type[Method], Frozen]]:
        """Each of `methods`, as its class and its options."""
        tables = self.model_dump(include=set(self.methods)) | self.method_options
        kinds = {name: method_class(name, self.plugins) for name in self.methods}
        return {name: (kind, kind.Options(**tables.get(name, {}))) for name, kind in kinds.items()}

    def as_table(self) -> dict[str, Any]:
        """Plain data that `config_from_table` turns back into this config. An array leaves its digest."""
        return self.model_dump(mode="json", exclude_none=True) | self.method_options


SKY_KEYS = tuple(key for key in Shell.model_fields if key in SkySettings.model_fields)


def _sky_keys(shell: Shell) -> dict[str, str]:
    """Map each key of [sky] that `shell` overrules to the shell's own key."""
    keys = {key: key for key in SKY_KEYS if getattr(shell, key) is not None}
    return keys | ({"mean_count": "mock_mean_count"} if shell.mock_mean_count else {})


def shell_config(config: Config, name: str) -> Config:
    """Return the config that the shell `name` would have on its own, with its keys in [sky]."""
    shell = (config.shells or {})[name]
    sky = {key: getattr(shell, own) for key, own in _sky_keys(shell).items()}
    own = {
        "sky": config.sky.model_copy(update=sky),
        "templates": config.templates | shell.templates,
        "scenarios": {label: scenario.in_shell(name) for label, scenario in config.scenarios.items()},
    }
    return config.model_copy(update=own | {"shells": None, "cosmology": None, "cmb_lensing": None})


def in_users_keys(config: Config, name: str, text: str) -> str:
    """Rewrite `text`, which speaks of `shell_config(config, name)`, with the keys that the user wrote."""
    shell = (config.shells or {})[name]
    keys = {f"sky.{key}": f"shells.{name}.{own}" for key, own in _sky_keys(shell).items()}
    keys |= {f"templates.{key}": f"shells.{name}.templates.{key}" for key in shell.templates}
    for label, scenario in config.scenarios.items():
        if own := (scenario.shells or {}).get(name):
            stem = f"scenarios.{label}"
            keys |= {f"{stem}.{key}": f"{stem}.shells.{name}.{key}" for key in own.model_fields_set}
    if not keys:
        return text
    return re.sub(rf"(?<![\w.])({'|'.join(map(re.escape, keys))})(?!\w)", lambda found: keys[found[0]], text)
