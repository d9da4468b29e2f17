"""The config as frozen settings, and the config of each of its shells."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, ValidationInfo, field_validator, model_validator

from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.clean import CleanSettings
from hybrid_mpi.config.scenarios import Scenario, ScenarioGrid
from hybrid_mpi.config.shells import MAX_JOINT_SHELLS, Cosmology, Shell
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
    nside: Nside = 128
    mask: MapSource | None = None
    spectrum: SpectrumSource | None = None
    counts: MapSource | None = None
    mock_maps: MockMaps | None = None
    regions: RegionSource | None = None
    mean_count: float | None = Field(None, gt=0, le=1e12)
    rescale: Literal["paper", "linear", "none"] | None = None
    outlier_sigma: Annotated[float, Field(ge=2)] | Literal[False] | None = None
    depleted_edge: Literal["mask", "keep"] = "mask"
    min_coverage: float = Field(0.25, ge=0, le=1)
    frame: Frame | None = None
    survey_seed: int = Field(0, ge=0)
    full_sky: bool = False


class SpectraSettings(Frozen):
    lmax: int | None = Field(None, ge=3)
    band_width: int | None = Field(None, ge=1)
    band_edges: tuple[StrictInt, ...] | None = None
    """Your own bands, in place of `band_width`. Each runs from one edge up to, but not including, the next:
    `[2, 6, 12]` gives ℓ = 2–5 and 6–11. The last edge raises the default `lmax` if it must."""
    iterations: int = Field(0, ge=0, le=10)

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
    """Asks for what the null tests and errors of `clean` need to know of every mock."""

    bins: int = Field(10, ge=2, le=100)


class RedshiftSettings(Frozen):
    """A Gaussian shell, cut into slices, for angular redshift fluctuations."""

    width: float = Field(0.03, gt=0)
    slices: int = Field(7, ge=3, le=64)
    contaminant_offset: float = 0.0
    contaminant_width: float | None = Field(None, gt=0)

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
    mocks: int = Field(200, ge=1, le=MAX_MOCKS)
    methods: tuple[Name, ...] = Field(("none", "additive", "multiplicative", "hybrid"), min_length=1)
    plugins: dict[Name, str] = Field(default_factory=dict)
    sky: SkySettings = SkySettings()
    templates: dict[Name, TemplateSource] = Field(default_factory=dict, max_length=MAX_TEMPLATES)
    shells: dict[Name, Shell] | None = None
    cosmology: Cosmology | None = None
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
    return config.model_copy(update=own | {"shells": None, "cosmology": None})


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
