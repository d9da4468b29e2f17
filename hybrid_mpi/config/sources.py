"""Where an input lies, and what its file does not say about itself."""

import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.config.in_memory import InMemory

Frame = Literal["equatorial", "galactic", "ecliptic"]
Ordering = Literal["ring", "nested"]
Convention = Literal["cl", "dl"]
AngleUnits = Literal["deg", "rad", "hours"]  # hours are for right ascension, with declination in degrees

# The spellings found in FITS headers. In HEALPix, E is ecliptic.
FRAME_SPELLINGS: dict[str, Frame] = {
    **dict.fromkeys(
        ("equatorial", "celestial", "c", "q", "icrs", "fk5", "j2000", "cel", "equ"), "equatorial"
    ),
    **dict.fromkeys(("galactic", "g", "gal"), "galactic"),
    **dict.fromkeys(("ecliptic", "e", "ecl"), "ecliptic"),
}
ORDERING_SPELLINGS: dict[str, Ordering] = {"ring": "ring", "nested": "nested", "nest": "nested"}
ARRAY = Path("<array>")  # what messages call a source that has no file


class FileSource(Frozen):
    """A table in a file. A bare string stands for the path."""

    path: Path
    hdu: StrictStr | StrictInt | None = None
    """The FITS extension, the HDF5 group or dataset, or the array of an .npz file."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | Path) else value

    @field_validator("path")
    @classmethod
    def _anchor(cls, path: Path, info: ValidationInfo) -> Path:
        if "\0" in str(path) or not path.parts:
            raise ValueError("is not the name of a file")
        if path == ARRAY:
            return path
        path = Path(os.path.expanduser(path))
        folder = (info.context or {}).get("folder")
        return path if folder is None else Path(folder).absolute() / path


class ColumnSource(FileSource):
    """One column of a file. From Python, an array may stand for the file: bare, or under the key `array`."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    ARRAY_DEFAULTS: ClassVar[dict[str, Any]] = {}

    column: StrictStr | StrictInt | None = None
    """Its name in any letter case; in a text file or a bare array also its number, from 1."""
    array: InMemory | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_array(cls, value: Any) -> Any:
        if hasattr(value, "__array__"):
            value = {"array": value}
        if not isinstance(value, dict) or isinstance(value.get("array"), InMemory | None):
            return value
        if "path" in value:
            raise ValueError("has both a path and an array; keep one")
        return cls.ARRAY_DEFAULTS | value | {"path": ARRAY, "array": InMemory(value["array"])}

    @field_serializer("array")
    def _as_digest(self, array: InMemory | None) -> str | None:
        return None if array is None else array.sha256


class MapSource(ColumnSource):
    """A HEALPix map. `ordering` and `frame` overrule the file's header."""

    ARRAY_DEFAULTS: ClassVar[dict[str, Any]] = {"ordering": "ring"}

    ordering: Ordering | None = None
    frame: Frame | None = None
    nside: Annotated[StrictInt, Field(ge=1)] | None = None
    """The file's own Nside, for a list of pixels that does not state it."""
    pixel_column: StrictStr | StrictInt | None = None
    """The column of pixel numbers, if its name is unusual."""
    unobserved: float | tuple[float, ...] | None = None
    """The value, or values, that mark unobserved pixels, besides NaN and UNSEEN."""
    above: float | None = None
    """For a mask that holds hits or flags: pixels above this value are whole, and the rest unobserved."""
    absent: Literal["unobserved", "empty"] | None = None
    """For counts: whether the pixels without a value were not observed, or hold no galaxy."""

    @field_validator("ordering", "frame", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any, info: ValidationInfo) -> Any:
        spellings = ORDERING_SPELLINGS if info.field_name == "ordering" else FRAME_SPELLINGS
        return spellings.get(value.lower(), value) if isinstance(value, str) else value


class TemplateSource(MapSource):
    """An entry of a [templates] table."""


class SpectrumSource(ColumnSource):
    """An angular power spectrum of the density contrast."""

    ARRAY_DEFAULTS: ClassVar[dict[str, Any]] = {"first_ell": 0, "convention": "cl"}

    convention: Convention | None = None
    """Whether the table holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π. Overrules the file's header."""
    extend: Literal["power-law", "zero"] | None = None
    """How to fill the multipoles outside the table's range. Left out, a short table is refused."""
    ell_column: StrictStr | StrictInt | None = None
    """The column of multipoles, if its name is unusual and it is not the first."""
    first_ell: Annotated[StrictInt, Field(ge=0, le=100_000)] | None = None
    """The multipole of the first row, for a table without a column of multipoles."""

    @field_validator("convention", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value


class CatalogueSource(FileSource):
    """A table of galaxies. Columns left out are found by their customary names."""

    ra: StrictStr | StrictInt | None = None
    dec: StrictStr | StrictInt | None = None
    redshift: StrictStr | StrictInt | None = None
    units: AngleUnits | None = None
    frame: Frame | None = None
    weight: tuple[StrictStr | StrictInt, ...] = ()
    """Columns whose product is a galaxy's weight."""
    cut: tuple[str, ...] = ()
    """Conditions such as "r < 21", "0.1 < z <= 0.3" or "survey == 2MRS", all of which a row must meet."""
