"""Tell what a file holds, and so which key of a config it belongs under, from its header and first rows."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import CatalogueSource, MapSource, is_pattern
from hybrid_mpi.files import desi
from hybrid_mpi.files.access import data_files, decoding, file_format, is_dataset, reading, stem
from hybrid_mpi.files.catalogues.positions import angle_column, could_be_redshift
from hybrid_mpi.files.formats.base import SkyRegions, Table, plain_name
from hybrid_mpi.files.formats.fits import extensions
from hybrid_mpi.files.formats.moc import is_multi_order, multi_order
from hybrid_mpi.files.maps import layout, product
from hybrid_mpi.files.maps.layout import pixel_column
from hybrid_mpi.files.maps.template_sets import TARGET_DENSITY, is_property
from hybrid_mpi.files.markers import LARGEST_VALUE
from hybrid_mpi.files.spectra.columns import names_multipoles
from hybrid_mpi.files.tables import open_table

Role = Literal["mask", "counts", "regions", "spectrum", "template", "lensing", "catalogue", "randoms"]
_CONDITIONS = r"star|stell|exp|visit|obs|depth|size|dust|hits?\b|scan|pass|flag|bits"  # in templates' names
_NAMES: dict[Role, re.Pattern[str]] = {
    "mask": re.compile(r"mask(?!ed)|footprint|coverage|frac(area|good|det)|\bmoc\b"),
    "regions": re.compile(r"region"),
    "counts": re.compile(rf"^(?!.*({_CONDITIONS})).*(counts?\b|galax|\bn?gals?\b)"),
    "spectrum": re.compile(r"\b[cd]_?(l|ell)s?\b|spectr|power"),
    "lensing": re.compile(r"\b(kappa|convergence)\b"),
    "randoms": re.compile(r"random|\brand?s?\d*\b"),
}
_NOT_A_PROPERTY = re.compile(r"weight|^w$|^n[xz]$|^frac|id$|^(ra|dec)|bits|^nbar")
_MOST_SPECTRUM_ROWS = 50_000
_TAKEN_FOR_COUNTS = (
    "It was taken for galaxies because it holds whole numbers with shot noise. If it counts stars or the "
    "like, move it to [templates]."
)
_TAKEN_FOR_LENSING = (
    "It was taken for CMB lensing, which would remove true structure if it were a template. Check its "
    "quantity and mask, and set pixel_window."
)


@dataclass
class Recognised:
    role: Role
    name: str
    keys: dict[str, Any]  # as a config gives the source
    doubts: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)  # those that could be templates
    shell: str | None = None  # of a file of `hybrid-mpi maps` that has several
    regions: str | None = None  # a catalogue's column of photometric regions
    needs_randoms: bool = False  # whether a catalogue's weights make sense only beside its randoms'
    own_mask: dict[str, Any] | None = None  # the mask in a lensing map's file
    recalled: bool = False  # whether such a file's header named it


def recognise(path: Path) -> list[Recognised]:
    """A table of several maps, or a folder, may fill several roles. Paths come back absolute."""
    with reading("", path), decoding():
        many = is_pattern(path) or (path.is_dir() and not is_dataset(path))
        members = data_files(path) if many else [path]
    if members != [path]:
        members = [x for x in members if not desi.BY_PRODUCTS.search(x.name)]
        members += [path / "hpmaps"] * (path / "hpmaps").is_dir()  # DESI's imaging maps
        return [found for member in members for found in recognise(member)]
    with reading("", path):
        if found := _our_maps(path):
            return found
        keys: dict[str, Any] = {"path": str(path.absolute())}
        try:
            table = open_table(path)
        except InputError as error:
            if not (
                choice := re.search(r"several tables. Set --hdu to one of: ([^\s,]+?)[\s,.]", str(error))
            ):
                raise
            table, keys["hdu"] = open_table(path, hdu=choice[1]), "?"
        found = _from_table(table, path, keys)
        for each in found if "hdu" in keys else ():
            each.doubts.append("The file holds several tables, and only its first was looked at. Set hdu.")
        return found


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower())


def _sample(table: Table, name: str) -> np.ndarray:
    """The observed values of the first chunk that holds more than zeros, as a survey's own part does."""
    values = np.empty(0)
    for chunk in table.chunks([name]):
        values = chunk[name].ravel().astype(float)
        if (values := values[np.abs(values) < LARGEST_VALUE]).any():
            break
    return values


def _our_maps(path: Path) -> list[Recognised]:
    with decoding():
        if (
            path.is_dir()
            or file_format(path) != "fits"
            or not product.is_ours(next(extensions(path)).keywords)
        ):
            return []
        primary, *others = extensions(path)
        recipe = json.loads(primary.keywords.get(product.RECIPE, "{}"))
    shells, found = [hdu.name for hdu in others if hdu.name.startswith("SHELL")], []
    for shell in shells:
        keys = {"path": str(path.absolute())} | ({"hdu": shell} if len(shells) > 1 else {})
        found.append(Recognised("counts", stem(path), keys, shell=shell if len(shells) > 1 else None))
        if shell == shells[0]:
            table = open_table(path, hdu=shell)
            found += [Recognised("regions", stem(path), dict(keys))] * (product.REGION in table.names)
            if any(is_property(name, table.header) for name in table.names):
                found.append(Recognised("template", stem(path), keys | {"columns": "*"}))
    return found and found + [
        Recognised(role, stem(path), keys, recalled=True) for role, keys in recipe.items()
    ]


def _from_table(table: Table, path: Path, keys: dict[str, Any]) -> list[Recognised]:
    name = stem(path)
    if isinstance(table, SkyRegions) or is_multi_order(table):
        cells = table if isinstance(table, SkyRegions) else multi_order(table)
        return [Recognised("template" if cells.has_values else "mask", name, keys)]
    if table.is_wide_mask:
        return [Recognised("mask", name, keys)]
    if desi.is_imaging(table, path):
        columns = [x for x in table.names if not desi.NOT_FIDUCIAL.fullmatch(x)] or table.names
        return [Recognised("template", "imaging", keys | {"columns": columns})]
    pixels, positions = None, []
    with suppress(InputError):
        pixels = pixel_column(table, MapSource(path=path), [""])
    with suppress(InputError):
        positions = [angle_column(table, CatalogueSource(path=(path,)), axis, "") for axis in ("ra", "dec")]
    first = _sample(table, pixels) if pixels else np.empty(0)
    stated = bool({"NSIDE", "HPXNSIDE"} & set(table.header))
    if not positions or (
        stated and len(np.unique(first)) == len(first) and (pixels or "NSIDE" in table.header)
    ):
        size = (
            table.rows or len(next(table.chunks(table.names[:1], text=table.names))[table.names[0]])
        ) * table.cell_size
        if not stated and size <= _MOST_SPECTRUM_ROWS and _is_spectrum(table, name, pixels, size):
            return [Recognised("spectrum", name, keys)]
        if stated or pixels or layout.could_be_full_sky(size) or len(table.names) == 1:
            return _maps(table, name, keys, pixels)
    role: Role = (
        "randoms"
        if _NAMES["randoms"].search(_words(name))
        or path.parent.name.lower() == "randoms"
        or table.has("TARGETID_DATA")
        else "catalogue"
    )
    if desi.is_clustering(table) and (weight := desi.weight_before_imaging(table, randoms=role == "randoms")):
        regions = desi.REGIONS if table.has(desi.REGIONS) else None
        return [Recognised(role, name, keys | {"weight": weight}, regions=regions, needs_randoms=True)]
    return [Recognised(role, name, keys, _weight_doubts(table), _properties(table, positions))]


def _is_spectrum(table: Table, name: str, pixels: str | None, size: int) -> bool:
    """Tell a spectrum from a map: from ℓ = 0 to 3·Nside − 1 it can have as many rows as a map."""
    if names_multipoles(table) or _NAMES["spectrum"].search(_words(name)):
        return True
    if table.holds_text(table.names[0]) or (pixels and not pixels.isdecimal()):
        return False
    steps = np.diff(_sample(table, table.names[0]))
    return not layout.could_be_full_sky(size) and len(table.names) > 1 and bool(np.all(steps > 0.99))


def _maps(table: Table, name: str, keys: dict[str, Any], pixels: str | None) -> list[Recognised]:
    choices = [column for column in layout.value_choices(table, pixels) if not table.holds_text(column)]
    if product.is_ours(table.header) and "DELTA" in choices:
        return []  # a cleaned or a true density, which is no input
    areas = [keys | {"column": x} for x in choices if layout.AREA_NAME.fullmatch(plain_name(x))]
    lensing = [x for x in choices if _NAMES["lensing"].search(_words(x))]
    if len(lensing) == 1 and len(areas) == 1 and len(choices) == 2:
        own = keys | {"column": lensing[0]}
        return [Recognised("lensing", name, own, [_TAKEN_FOR_LENSING], own_mask=areas[0])]
    if len(choices) <= 1:
        values = _sample(table, choices[0]) if choices else np.ones(1)
        return [_one_map(name, _words(f"{name} {' '.join(choices)}"), keys, values)]
    found = []
    for role, pattern in (
        ("mask", layout.AREA_NAME),
        ("counts", re.compile("counts?")),
        ("regions", re.compile("regions?")),
    ):
        if column := next((x for x in choices if pattern.fullmatch(plain_name(x))), None):
            found.append(Recognised(role, name, keys | {"column": column}))  # type: ignore[arg-type]
    if not any(each.role == "counts" for each in found):
        unnamed = (x for x in choices if x not in [each.keys["column"] for each in found])
        galaxies = [x for x in unnamed if _could_be_galaxies(_words(x), _sample(table, x))]
        found += [Recognised("counts", x, keys | {"column": x}, [_TAKEN_FOR_COUNTS]) for x in galaxies]
    taken = [each.keys["column"] for each in found]
    others = [x for x in choices if x not in taken and is_property(x, table.header)]
    exclude = [
        x for x in others if TARGET_DENSITY.fullmatch(x) or x.removesuffix(product.VARIANCE_SUFFIX) in taken
    ]
    if len(others) > len(exclude):
        exclude += [each.keys["column"] for each in found if each.role != "mask"]
        own = {"columns": "*"} | ({"exclude": exclude} if exclude else {})
        found.append(
            Recognised("template", name, keys | own | ({"prefix": f"{name}_"} if "1" in table.names else {}))
        )
    return found


def _one_map(name: str, words: str, keys: dict[str, Any], values: np.ndarray) -> Recognised:
    whole = len(values) > 0 and not np.any(values % 1) and values.min() >= 0
    shares = len(values) > 0 and values.min() >= 0 and values.max() == 1 and np.mean(values % 1 == 0) > 0.5
    if _NAMES["mask"].search(words) and (whole or values.max(initial=0) < 2):
        return Recognised("mask", name, keys)
    if _NAMES["lensing"].search(words) and values.min(initial=0) < 0:
        return Recognised("lensing", name, keys, [_TAKEN_FOR_LENSING])
    for role in ("regions", "counts"):
        if _NAMES[role].search(words) and (whole or role == "counts"):
            return Recognised(
                role, name, keys, [] if whole else ["Its name suggests weighted counts. Check that."]
            )
    if shares:
        return Recognised(
            "mask", name, keys, ["It was taken for the mask because it holds mostly 0 and 1. Check that."]
        )
    if _could_be_galaxies(words, values):
        return Recognised("counts", name, keys, [_TAKEN_FOR_COUNTS])
    doubts = ["It holds whole numbers. If they are the galaxies, move it to sky.counts."] if whole else []
    if re.search("delta|overdens", words):
        doubts.append("Its name suggests the galaxies' own density, which is no template. Check that.")
    return Recognised("template", name, keys, doubts)


def _could_be_galaxies(words: str, values: np.ndarray) -> bool:
    """Whether they are whole numbers, named for no observing condition, and as rough as shot noise."""
    if re.search(_CONDITIONS, words) or not len(values) or np.any(values % 1) or values.min() < 0:
        return False
    # In either ordering most pixels follow a neighbour, and Poisson counts a and b have ⟨(a − b)²⟩ = ⟨a + b⟩.
    sums, steps = values[1:] + values[:-1], np.diff(values)
    filled = sums > 0
    rough = np.minimum(steps[filled] ** 2 / sums[filled], 4)  # the edge of a footprint must not count
    return len(np.unique(values)) > 2 and filled.sum() > 50 and bool(rough.mean() > 0.6)


def _weight_doubts(table: Table) -> list[str]:
    if weights := [name for name in table.names if re.match(r"weight|w$", name, re.IGNORECASE)]:
        return [f"Choose a weight from {', '.join(weights)}, without any that corrects for imaging."]
    return []


def _properties(table: Table, positions: list[str]) -> list[str]:
    """The columns of real numbers that are not known to be something else."""
    names = [x for x in table.names if x not in positions and re.fullmatch(r"[A-Za-z]\w*", x, re.ASCII)]
    names = [x for x in names if not could_be_redshift(x) and not _NOT_A_PROPERTY.search(plain_name(x))]
    names = [x for x in names if not table.holds_text(x)]
    chunk = next(table.chunks(names), {}) if names else {}
    return [x for x, values in chunk.items() if values.ndim == 1 and np.any(values[np.isfinite(values)] % 1)]
