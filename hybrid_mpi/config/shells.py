"""The [shells.NAME] and [cosmology] tables, which describe samples of galaxies."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, StrictStr, field_validator, model_validator

from hybrid_mpi.common.errors import suggest
from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.dipole import Dipole
from hybrid_mpi.config.sources import (
    CatalogueSource,
    ColumnSource,
    MapSource,
    MockMaps,
    SpectrumSource,
    TemplateSource,
)

MAX_JOINT_SHELLS = 30
MAX_REDSHIFT = 10.0


class Sample(Frozen):
    """What may be known of the galaxies besides their map."""

    mean_count: float | None = Field(None, gt=0)
    """An n̄ known from elsewhere: the true galaxies in a whole pixel, weighted as the counts are."""
    mean_count_error: float = Field(0.0, ge=0)
    """The 1σ error of the external n̄."""
    catalogue: CatalogueSource | None = None
    """The galaxies that made the map. Each row gets a weight."""
    randoms: CatalogueSource | None = None
    """The random points that go with them. Each row gets a weight."""
    expected_dipole: Dipole | None = None
    """What the dipole that `clean.dipole` fits is tested against, such as `{ amplitude = 0.007 }`."""

    @property
    def known_mean(self) -> float | None:
        """The external n̄, under whichever key it was given."""
        return self.mean_count

    @model_validator(mode="after")
    def _error_needs_a_value(self) -> Self:
        if self.mean_count_error and self.known_mean is None:
            raise ValueError("mean_count_error is the error of an external mean count; give both")
        if self.known_mean is not None and self.mean_count_error >= self.known_mean:
            raise ValueError("mean_count_error must be below the mean count; both are galaxies a pixel")
        return self


class GaussianRedshifts(Frozen):
    centre: float = Field(gt=0, le=MAX_REDSHIFT)
    """The Gaussian's mean redshift."""
    width: float = Field(ge=1e-3, le=2)
    """The Gaussian's standard deviation. It is cut at z = 0."""


class RedshiftTable(ColumnSource):
    """A table of n(z), in any normalisation. Its keys say what the file's own header does not."""

    z_column: StrictStr | StrictInt | None = None
    """The column of redshifts, if its name is unusual and it is not the first."""
    z_is: Literal["points", "centres", "starts", "ends", "edges"] | None = None
    """Whether n(z) is sampled at the redshifts, or they mark the bins of a histogram. By default the
    columns' names decide, and a plain `z` means points."""
    per: Literal["redshift", "bin", "volume"] | None = None
    """Whether the values are dN/dz, the galaxies in each bin, or a comoving density. By default the header
    decides, and a plain `nz` means dN/dz."""
    row: Annotated[StrictInt, Field(ge=1)] | None = None
    """The tomographic bin, counted from 1, in a file that has a row or an array's line for each."""
    z_range: tuple[float, float] | None = None
    """The two ends of an even grid, for a file without redshifts. They are the outer edges of its bins,
    unless `z_is` says otherwise. The default for Euclid's 3,000 cells is `[0, 6]`."""

    @field_validator("z_is", mode="before")
    @classmethod
    def _either_spelling(cls, value: Any) -> Any:
        return "centres" if value == "centers" else value

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        if self.z_range and not 0 <= self.z_range[0] < self.z_range[1] <= 2 * MAX_REDSHIFT:
            raise ValueError(f"z_range must rise, and lie between 0 and {2 * MAX_REDSHIFT:g}")
        if self.z_range and self.z_column is not None:
            raise ValueError("has both z_range and z_column; keep one")
        return self


def _from_arrays(z: Any, nz: Any) -> RedshiftTable:
    """Take z and n(z); or N + 1 edges and N heights, in either order, as `numpy.histogram` gives them."""
    if abs(len(z) - len(nz)) != 1:
        return RedshiftTable.model_validate({"array": {"z": z, "nz": nz}})
    heights, edges = sorted((z, nz), key=len)
    return RedshiftTable.model_validate({"array": {"z": edges, "nz": [*heights, math.nan]}})


class Shell(Sample):
    """A redshift shell, whose keys overrule those of `[sky]`. Its name cannot hold a slash or `*`."""

    mask: MapSource | None = None
    """A map of each pixel's observed fraction."""
    counts: MapSource | None = None
    """The observed map of galaxy counts."""
    spectrum: SpectrumSource | None = None
    """The C_ℓ of the mocks, without shot noise. By default it is measured from the counts."""
    mock_maps: MockMaps | None = None
    """Your own mocks, for every shell or for none. They carry their own correlations."""
    mock_mean_count: float | None = Field(None, gt=0, le=1e12)
    """The galaxies a pixel in the mocks of `run`, which set their shot noise. `clean` ignores it: its mocks
    take the shot noise of the map."""
    external_mean_count: float | None = Field(None, gt=0, le=1e12)
    """An n̄ known from elsewhere, which scales every spectrum of this shell in `clean`. Its error is
    `mean_count_error`. `run` ignores it."""
    mean_count: float | None = Field(None, gt=0, le=1e12)
    """Stands for whichever of `mock_mean_count` and `external_mean_count` is left out. Prefer those two
    in a config that serves both `run` and `clean`."""
    templates: dict[Name, TemplateSource] = Field(default_factory=dict)
    """Templates that join the shared ones, or replace those of the same name."""
    redshift: GaussianRedshifts | RedshiftTable | None = None
    """The n(z) of the weighted galaxies, as a Gaussian's `[centre, width]` or as a file."""
    magnification: float | None = Field(None, ge=-1, le=5)
    """The slope s = dlog₁₀N(<m)/dm of the number counts at the sample's limit. Lensing adds (5s − 2)κ to the
    density in theory's spectra, so 0.4, the default, has no effect."""
    bias: float | None = Field(None, gt=0, le=20)
    """The linear bias. With `redshift`, it gives the mocks of `run` their spectra from theory."""
    cross: dict[Name, SpectrumSource] = Field(default_factory=dict)
    """For `run`, the cross-spectrum with another shell, as `{ OTHER = "cl.txt" }`."""
    shared: dict[Name, Annotated[float, Field(strict=True, ge=0, le=1)]] = Field(default_factory=dict)
    """The correlation of this shell's shot noise with another's, as `{ OTHER = 0.3 }`."""

    @property
    def known_mean(self) -> float | None:
        return self.external_mean_count or self.mean_count

    @field_validator("redshift", mode="wrap")
    @classmethod
    def _gaussian_or_table(cls, value: Any, _: Any, info: Any) -> Any:
        """The kind is chosen here, so that a fault is reported for that kind alone."""
        if isinstance(value, GaussianRedshifts | RedshiftTable | None):
            return value
        if isinstance(value, str | Path) or (isinstance(value, dict) and {"path", "array"} & set(value)):
            return RedshiftTable.model_validate(value, context=info.context)
        if isinstance(value, dict):
            return GaussianRedshifts.model_validate(value)
        columns = list(value) if isinstance(value, Iterable) else []
        if len(columns) != 2:
            raise ValueError("should be a Gaussian's [centre, width], or the path of a table of n(z)")
        if all(np.ndim(column) == 1 for column in columns):
            return _from_arrays(*columns)
        return GaussianRedshifts(centre=columns[0], width=columns[1])

    @model_validator(mode="after")
    def _theory_needs_redshifts(self) -> Self:
        if self.bias is not None and self.redshift is None:
            raise ValueError("bias asks for spectra from theory, which need redshift too; add it")
        if self.magnification is not None and self.redshift is None:
            raise ValueError("magnification is a part of the theory, which needs redshift too; add it")
        return self

    @model_validator(mode="after")
    def _mean_count_has_a_meaning(self) -> Self:
        if self.mean_count and self.mock_mean_count and self.external_mean_count:
            raise ValueError("mean_count has no effect beside mock_mean_count and external_mean_count")
        return self


class Cosmology(Frozen):
    """A flat universe. The defaults are those of Planck 2018."""

    h: float = Field(0.6766, ge=0.4, le=1)
    """The Hubble constant in units of 100 km/s/Mpc."""
    omega_m: float = Field(0.3111, ge=0.1, le=0.9)
    """The density of matter, neutrinos included."""
    omega_b: float = Field(0.049, ge=0.02, le=0.08)
    """The density of baryons."""
    n_s: float = Field(0.9665, ge=0.7, le=1.3)
    """The spectral index."""
    sigma8: float = Field(0.8102, ge=0.3, le=1.5)
    """The amplitude σ₈ today."""
    m_nu: float = Field(0.06, ge=0, le=1)
    """The sum of the neutrinos' masses, in eV."""
    w: float = Field(-1.0, ge=-2, le=-0.4)
    """The equation of state of dark energy."""
    f_nl: float = Field(0.0, ge=-2000, le=2000)
    """Local f_NL, in the CMB's convention. It changes the mocks' spectra, but not their higher moments."""
    merger_bias: float = Field(1.0, ge=0, le=3)
    """The p in the response to f_NL, which is proportional to b − p. Recent mergers have about 1.6."""
    nonlinear: bool = True
    """Whether the matter spectrum is that of CAMB's halo model, or linear."""
    rsd: bool = True
    """Whether to include linear redshift-space distortions."""


CMB_LENSING = "cmb_lensing"


class CmbLensing(Frozen):
    """Gives the mocks of `run` a map of the CMB's convergence on the whole sky, named `cmb_lensing`."""

    noise: float = Field(0.0, ge=0, le=1)
    """The white noise in the map's C_ℓ."""


def naming_faults(shells: Mapping[str, Shell]) -> Iterator[str]:
    """Names that the result file cannot hold, and pairs that do not exist or are given twice."""
    for name, shell in shells.items():
        if name.startswith(".") or {"/", "\\", "*"} & set(name):
            yield f"shells.{name}: a shell's name cannot start with a dot, or hold a slash or *."
        for key in ("cross", "shared"):
            for other in getattr(shell, key):
                where = f"shells.{name}.{key}.{other}"
                if other == name:
                    yield f"{where}: names the shell itself; name another."
                elif other not in shells:
                    yield f"{where}: there is no such shell. {suggest(other, shells)}"
                elif name < other and name in getattr(shells[other], key):
                    yield f"{where}: is also given as shells.{other}.{key}.{name}; keep one."
