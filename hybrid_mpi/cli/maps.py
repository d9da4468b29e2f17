"""Make density and redshift-fluctuation maps from catalogues of galaxies and random points."""

import argparse
import re
from pathlib import Path
from typing import Any

from hybrid_mpi.common.errors import InputError

_FRAMES = ("equatorial", "galactic", "ecliptic")
_MANY: dict[str, Any] = {"action": "append", "default": []}
_FILES: dict[str, Any] = {"type": Path, "nargs": "+"}
_BITS: dict[str, Any] = {"type": int, "nargs": "+", "action": "extend", "metavar": "BIT"}
_TEMPLATE = re.compile(r"([^=<>!(]*)=(?!=)(.*)", re.DOTALL)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "catalogue",
        **_FILES,
        help="FITS, CSV, text, Parquet, HDF5, VOTable or NumPy tables, or their folders",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="MAPS.fits", help="the file of maps"
    )
    parser.add_argument(
        "--nside", type=int, default=64, help="the resolution of the maps (default: %(default)s)"
    )
    parser.add_argument(
        "--shell",
        type=float,
        nargs=2,
        **_MANY,
        metavar=("Z", "SIGMA"),
        help="a Gaussian redshift shell; repeat for several (default: all galaxies alike)",
    )
    parser.add_argument(
        "--shell-cut",
        **_MANY,
        metavar="CONDITION",
        help="a further cut for one shell, or 'all' for none; repeat for each --shell, in order. Without "
        "several --shell, each cut makes a shell. The samples may overlap",
    )
    for flag, whose in (("--template", "randoms, or else the galaxies"), ("--galaxy-template", "galaxies")):
        parser.add_argument(
            flag,
            **_MANY,
            metavar="[NAME=]FORMULA",
            help=f"also map its mean over the {whose}; repeat for several",
        )
    parser.add_argument(
        "--regions", metavar="FORMULA", help="also map these labels of the randoms, or else of the galaxies"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")

    galaxies = parser.add_argument_group(
        "the catalogue", "Give a column by name; in a text file also by number, from 1."
    )
    _add_table(galaxies, "--")
    galaxies.add_argument(
        "--redshift",
        metavar="COLUMN",
        help="the column of redshifts (default: found by name, if there is a shell)",
    )

    randoms = parser.add_argument_group("random points", "They give the footprint, and have their own cuts.")
    randoms.add_argument(
        "--randoms", **_FILES, action="extend", metavar="FILE", help="random points that trace the footprint"
    )
    randoms.add_argument(
        "--randoms-density",
        type=float,
        metavar="PER_DEG2",
        help="the density of the randoms in all files together (default: estimated)",
    )
    _add_table(randoms, "--randoms-")
    _add_mask(parser.add_argument_group("the mask", "The density contrast needs a mask, or randoms."))


def _add_table(group: Any, prefix: str) -> None:
    group.add_argument(
        f"{prefix}cut",
        **_MANY,
        metavar="CONDITION",
        help="keep the rows that meet this, such as '0.1 < z <= 0.3'; repeat for several",
    )
    group.add_argument(
        f"{prefix}weight", **_MANY, metavar="FORMULA", help="each row's weight; several are multiplied"
    )
    group.add_argument(
        f"{prefix}ra", metavar="COLUMN", help="right ascension or longitude (default: found by name)"
    )
    group.add_argument(
        f"{prefix}dec", metavar="COLUMN", help="declination or latitude (default: found by name)"
    )
    group.add_argument(
        f"{prefix}units", choices=("deg", "rad", "hours"), help="the angles' unit; hours applies to RA alone"
    )
    group.add_argument(
        f"{prefix}frame",
        choices=_FRAMES,
        help="the positions' frame (default: by their names, else equatorial)",
    )
    group.add_argument(f"{prefix}hdu", metavar="HDU", help="the FITS extension, or the HDF5 group or dataset")
    group.add_argument(
        f"{prefix}ignore", **_MANY, metavar="COLUMN", help="ignore a column that only some files have"
    )


def _add_mask(group: Any) -> None:
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--mask", type=Path, metavar="FILE", help="coverage at any Nside, a MOC or a bit mask"
    )
    either.add_argument("--full-sky", action="store_true", help="the whole sky was observed")
    group.add_argument("--mask-column", metavar="COLUMN", help="the mask's column")
    group.add_argument("--mask-hdu", metavar="HDU", help="its FITS extension, or HDF5 group or dataset")
    group.add_argument("--mask-ordering", type=str.lower, choices=("ring", "nested"), help="its ordering")
    group.add_argument("--mask-frame", choices=_FRAMES, help="its frame")
    group.add_argument("--mask-nside", type=int, metavar="NSIDE", help="its Nside, if it does not state it")
    group.add_argument("--mask-pixel-column", metavar="COLUMN", help="its column of pixel numbers")
    group.add_argument(
        "--mask-unobserved",
        type=float,
        action="append",
        metavar="VALUE",
        help="a value that marks unobserved pixels",
    )
    group.add_argument("--mask-above", type=float, metavar="VALUE", help="keep the pixels above this, whole")
    group.add_argument("--mask-bits", **_BITS, help="a pixel with any of these bits is observed")
    group.add_argument("--mask-veto-bits", **_BITS, help="a pixel with any of these bits is not")


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.config.sources import CatalogueSource, MapSource
    from hybrid_mpi.files.catalogues.mapmaking import GaussianShell, MapRequest
    from hybrid_mpi.workflows.maps import maps

    if args.randoms_density is not None and not args.randoms:
        raise InputError("--randoms-density needs --randoms.")
    request = MapRequest(
        catalogue=_source(CatalogueSource, args, "", args.catalogue),
        nside=args.nside,
        shells=[GaussianShell(centre, width) for centre, width in args.shell],
        mask=_source(MapSource, args, "mask_", args.mask),
        full_sky=args.full_sky,
        randoms=_source(CatalogueSource, args, "randoms_", args.randoms),
        randoms_density=args.randoms_density,
        templates=_by_name(args.template),
        galaxy_templates=_by_name(args.galaxy_template),
        regions=args.regions,
        shell_cuts=args.shell_cut,
    )
    maps(request, args.output, overwrite=args.overwrite)
    return 0


def _source(model: Any, args: argparse.Namespace, prefix: str, path: Any) -> Any:
    """The `model` from the options that start with `prefix`; None without a `path`."""
    from pydantic import ValidationError

    def flag(name: object) -> str:
        return f"--{prefix}{name}".replace("_", "-").removesuffix("-path")

    given = {
        name: x for name in model.model_fields if (x := getattr(args, prefix + name, None)) not in (None, [])
    }
    if given and path is None:
        raise InputError(f"{flag(next(iter(given)))} needs {flag('path')}.")
    try:
        return model.model_validate(given | {"path": path}) if path else None
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{flag(fault['loc'][0])}: {fault['msg'].removeprefix('Value error, ')}.") from None


def _by_name(texts: list[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for text in texts:
        name, formula = (match[1].strip(), match[2]) if (match := _TEMPLATE.fullmatch(text)) else (text, text)
        if named.setdefault(name, formula or text) != (formula or text):
            raise InputError(f"--template: the name {name!r} is given twice. Choose another for one.")
    return named
