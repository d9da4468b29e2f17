"""Where an input lies, in a file or in memory, and what it does not say about itself."""

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    StrictInt,
    StrictStr,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from hybrid_mpi.common.arrays import ARRAY_PATH, Floats, digest
from hybrid_mpi.common.settings import Frozen

VALUES = "VALUE"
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
ARRAY = Path(ARRAY_PATH)
FORMULA = Path("<formula>")
_INDEX = re.compile(r"\{index(?::(0\d)d?)?\}")
ONE_OR_MORE = BeforeValidator(lambda value: [value] if isinstance(value, str | int | Path) else value)
Bits = Annotated[tuple[Annotated[StrictInt, Field(ge=0, le=4095)], ...], ONE_OR_MORE, Field(min_length=1)]
Words = Annotated[tuple[StrictStr, ...], ONE_OR_MORE]


class InMemory:
    """Named columns, or one. They are copied, so that later changes by their owner do not reach a run."""

    def __init__(self, given: Any) -> None:
        named = given if isinstance(given, Mapping) else {VALUES: given}
        self.columns = {str(name): _as_column(values) for name, values in named.items()}
        if len({len(column) for column in self.columns.values()}) != 1:
            raise ValueError("must hold arrays of one length")
        self.sha256 = digest(*self.columns.values())


def _as_column(values: Any) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        column: Floats = np.ma.array(values, float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise ValueError("is not an array of numbers") from None
    if column.ndim != 1 or not len(column):
        raise ValueError(f"has shape {column.shape}; give one map or spectrum, as a one-dimensional array")
    return np.asarray(column)


def anchored(path: Path, folder: Path | None) -> Path:
    if "\0" in str(path) or not path.parts:
        raise ValueError("is not the name of a file")
    path = Path(os.path.expanduser(path))
    return path if folder is None else Path(folder).absolute() / path


def is_pattern(path: Path) -> bool:
    return not os.path.lexists(path) and any(mark in str(path) for mark in "*?[")


def matching_files(path: Path) -> list[Path]:
    """What a pattern such as randoms_*.fits matches. Any other path, and one without a match, stays."""
    if not is_pattern(path):
        return [path]
    root = next(parent for parent in path.parents if os.path.isdir(parent))  # its name may hold brackets
    found = glob.glob(str(path.relative_to(root)), root_dir=root)
    return sorted((root / name for name in found), key=natural_order) or [path]


def natural_order(path: Path) -> list[str]:
    """Return a sort key under which part 2 comes before part 10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]


class FileSource(Frozen):
    """A table in a file. A bare string stands for the path."""

    path: Path
    """The file."""
    hdu: StrictStr | StrictInt | None = None
    """The FITS extension, the HDF5 group or dataset, or the array of an .npz file."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | Path) else value

    @field_validator("path")
    @classmethod
    def _anchor(cls, path: Path, info: ValidationInfo) -> Path:
        return path if path in (ARRAY, FORMULA) else anchored(path, (info.context or {}).get("folder"))


class ColumnSource(FileSource):
    """One column of a file. From Python, an array may stand for the file: bare, or under the key `array`."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    ARRAY_DEFAULTS: ClassVar[dict[str, Any]] = {}

    column: StrictStr | StrictInt | None = None
    """The column's name in any letter case, or in text its number from 1. The default is the only column, or
    the one named like the template."""
    array: InMemory | None = None
    """From Python, an array in place of the file."""

    @model_validator(mode="before")
    @classmethod
    def _from_array(cls, value: Any) -> Any:
        if hasattr(value, "__array__") or isinstance(value, list):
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
    """`"ring"` or `"nested"`, which is needed if the header states neither."""
    frame: Frame | None = None
    """`"equatorial"`, `"galactic"` or `"ecliptic"`."""
    nside: Annotated[StrictInt, Field(ge=1)] | None = None
    """The file's own Nside, for a list of pixels that does not state it."""
    pixel_column: StrictStr | StrictInt | None = None
    """The column of pixel numbers, if its name is unusual."""
    unobserved: float | tuple[float, ...] | None = None
    """The value, or values, that mark unobserved pixels, besides NaN and UNSEEN."""
    above: float | None = None
    """For a mask that holds hits or flags: pixels above this value are whole, and the rest unobserved."""
    bits: Bits | None = None
    """For a bit mask: a pixel is observed if it has any of these bits, counted from 0."""
    veto_bits: Bits | None = None
    """For a bit mask: a pixel is not observed if it has any of these."""
    absent: Literal["unobserved", "empty"] | None = None
    """For counts: whether the pixels without a value were not observed, or hold no galaxy."""

    @property
    def has_bits(self) -> bool:
        return bool(self.bits or self.veto_bits)

    @field_validator("ordering", "frame", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any, info: ValidationInfo) -> Any:
        spellings = ORDERING_SPELLINGS if info.field_name == "ordering" else FRAME_SPELLINGS
        return spellings.get(value.lower(), value) if isinstance(value, str) else value


class MockMaps(MapSource):
    """Your own mocks of the true, unmasked sky. `path` holds `{index}`, or a form such as `{index:04d}`."""

    kind: Literal["overdensity", "density"]
    """`"overdensity"` for δ, or `"density"` for 1 + δ in any unit."""
    first: int = Field(0, ge=0)
    """The index of the first file."""

    @field_validator("path")
    @classmethod
    def _has_index(cls, path: Path) -> Path:
        if not _INDEX.search(str(path)):
            raise ValueError("must hold {index} or a padded form such as {index:04d}, for the mock's number")
        return path

    def path_of(self, mock: int) -> Path:
        return Path(_INDEX.sub(lambda match: format(self.first + mock, match[1] or ""), str(self.path)))


class TemplateSource(MapSource):
    """An entry of a [templates] table: one template, or those of a folder, a pattern or `columns`."""

    formula: StrictStr | None = None
    """A formula of the other templates or, with a `path`, of that file's columns."""
    columns: Words | None = None
    """Names or patterns of columns, each of which becomes a template."""
    exclude: Words | None = None
    """Names or patterns to leave out of a set."""
    prefix: StrictStr | None = None
    """Text to put before the names of a set's templates."""
    join: Annotated[tuple[Path, ...], ONE_OR_MORE, Field(min_length=1)] | None = None
    """Further files with the same maps on other parts of the sky. Where they overlap, the first is used."""
    smooth: float | None = Field(None, gt=0, le=90)
    """The full width at half maximum, in degrees, of a Gaussian that smooths the template over the footprint.
    Use it for a template whose small scales hold real structure or noise."""
    use: bool | None = None
    """`false` keeps the template out of the analysis, so that it serves only formulas."""

    @model_validator(mode="before")
    @classmethod
    def _from_formula(cls, value: Any) -> Any:
        if isinstance(value, dict) and isinstance(value.get("path"), list):
            raise ValueError("has several paths; give one, and under join those of the rest of the sky")
        if isinstance(value, dict) and "formula" in value and not {"path", "array"} & set(value):
            if unused := [
                key for key in value if key in MapSource.model_fields or key in ("columns", "join")
            ]:
                raise ValueError(f"has a formula and no path, so {unused[0]} means nothing; remove it")
            return value | {"path": FORMULA}
        return value

    @field_validator("join")
    @classmethod
    def _anchor_parts(cls, paths: tuple[Path, ...] | None, info: ValidationInfo) -> tuple[Path, ...] | None:
        return paths and tuple(anchored(path, (info.context or {}).get("folder")) for path in paths)

    @model_validator(mode="after")
    def _one_choice_of_values(self) -> Self:
        given = [key for key in ("column", "columns", "formula") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}; keep one")
        return self

    @property
    def may_be_set(self) -> bool:
        """Tell whether the entry may stand for several templates. If not, its name is its template's."""
        return self.columns is not None or os.path.isdir(self.path) or is_pattern(self.path)

    @model_serializer(mode="wrap")
    def _without_stand_in(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in serialise(self).items() if key != "path" or self.path != FORMULA}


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


class CatalogueSource(Frozen):
    """Galaxies or random points. Columns left out are found by their customary names."""

    path: Annotated[tuple[Path, ...], ONE_OR_MORE, Field(min_length=1)]
    """Files or folders. A pattern stands for the files that match it."""
    hdu: StrictStr | StrictInt | None = None
    """The FITS extension, or the HDF5 group or dataset."""
    ra: StrictStr | StrictInt | None = None
    """The column of right ascension or longitude."""
    dec: StrictStr | StrictInt | None = None
    """The column of declination or latitude."""
    redshift: StrictStr | StrictInt | None = None
    """The column of redshifts."""
    units: AngleUnits | None = None
    """`"deg"`, `"rad"`, or `"hours"` for a right ascension in hours."""
    frame: Frame | None = None
    """`"equatorial"`, `"galactic"` or `"ecliptic"`."""
    weight: Annotated[tuple[StrictStr | StrictInt, ...], ONE_OR_MORE] = ()
    """Columns or formulas whose product is a row's weight."""
    cut: Words = ()
    """Conditions such as "r < 21" or "MASKBITS & 2 == 0", all of which a row must meet."""
    ignore: Words | None = None
    """Columns that only some of the files have."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_paths(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | Path | list | tuple) else value

    @field_validator("path")
    @classmethod
    def _anchor(cls, paths: tuple[Path, ...], info: ValidationInfo) -> tuple[Path, ...]:
        folder = (info.context or {}).get("folder")
        return tuple(file for path in paths for file in matching_files(anchored(path, folder)))

    @field_serializer("path")
    def _lone_path_bare(self, paths: tuple[Path, ...]) -> str | list[str]:
        return str(paths[0]) if len(paths) == 1 else list(map(str, paths))
