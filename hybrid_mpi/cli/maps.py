"""Make density and redshift-fluctuation maps from a galaxy catalogue."""

import argparse
import math
from pathlib import Path

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError

_FRAMES = ("equatorial", "galactic", "ecliptic")
_MASK_SETTINGS = ("column", "hdu", "ordering", "frame", "nside", "pixel_column", "above")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catalogue", type=Path, help="a FITS, CSV, text, Parquet, HDF5 or NumPy table")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="MAPS.fits")
    parser.add_argument("--nside", type=int, default=64, help="of the maps (default: %(default)s)")
    parser.add_argument(
        "--shell",
        type=float,
        nargs=2,
        action="append",
        default=[],
        metavar=("Z", "SIGMA"),
        help="a Gaussian redshift shell; repeat for several (default: all galaxies alike)",
    )
    parser.add_argument(
        "--cut",
        action="append",
        default=[],
        metavar="CONDITION",
        help="such as 'r < 21', '0.1 < z <= 0.3' or 'survey == 2MRS'; repeat for several",
    )
    parser.add_argument(
        "--weight", action="append", default=[], metavar="COLUMN", help="several are multiplied"
    )
    parser.add_argument(
        "--template",
        action="append",
        default=[],
        metavar="[NAME=]COLUMN",
        help="also map the mean of this column; repeat for several",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")

    columns = parser.add_argument_group(
        "the catalogue", "Give a column by name; in a text file also by number, from 1."
    )
    columns.add_argument("--ra", metavar="COLUMN", help="right ascension or longitude (default: by name)")
    columns.add_argument("--dec", metavar="COLUMN", help="declination or latitude (default: by name)")
    columns.add_argument("--redshift", metavar="COLUMN", help="(default: by name, if there is a shell)")
    columns.add_argument(
        "--units", choices=("deg", "rad", "hours"), help="hours: RA in hours, Dec in degrees"
    )
    columns.add_argument(
        "--frame", choices=_FRAMES, help="(default: from the columns' names, else equatorial)"
    )
    columns.add_argument("--hdu", help="the FITS extension, or the HDF5 group or dataset")

    footprint = parser.add_argument_group("the footprint", "The density contrast and estimator II need one.")
    either = footprint.add_mutually_exclusive_group()
    either.add_argument(
        "--mask", type=Path, metavar="FILE", help="the observed share of each pixel, at any Nside"
    )
    either.add_argument("--full-sky", action="store_true", help="the whole sky was observed")
    footprint.add_argument("--mask-column", metavar="COLUMN")
    footprint.add_argument("--mask-hdu", metavar="HDU")
    footprint.add_argument("--mask-ordering", type=str.lower, choices=("ring", "nested"))
    footprint.add_argument("--mask-frame", choices=_FRAMES)
    footprint.add_argument(
        "--mask-nside", type=int, metavar="NSIDE", help="for a list of pixels that lacks it"
    )
    footprint.add_argument("--mask-pixel-column", metavar="COLUMN")
    footprint.add_argument(
        "--mask-above", type=float, metavar="VALUE", help="keep the pixels above this, whole"
    )


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.config.sources import CatalogueSource, MapSource
    from hybrid_mpi.files.catalogues.binning import Shell
    from hybrid_mpi.files.catalogues.mapmaking import check_request, make_maps
    from hybrid_mpi.files.catalogues.output import check_output, write_maps

    settings = {name: getattr(args, name) for name in CatalogueSource.model_fields if name != "path"}
    source = CatalogueSource(path=args.catalogue, **settings)
    mask_settings = _mask_settings(args)
    mask = MapSource.model_validate({"path": args.mask, **mask_settings}) if args.mask else None
    shells = [Shell(centre, width) for centre, width in args.shell]
    templates = {text.partition("=")[0]: text.partition("=")[2] or text for text in args.template}

    check_request(args.nside, shells, templates)
    check_output(
        args.output,
        nside=args.nside,
        shells=max(1, len(shells)),
        templates=len(templates),
        inputs=[source.path, *([mask.path] if mask else [])],
        overwrite=args.overwrite,
    )
    maps = make_maps(
        source, nside=args.nside, shells=shells, mask=mask, full_sky=args.full_sky, templates=templates
    )
    extensions = write_maps(maps, args.output, overwrite=args.overwrite)
    print(*maps.notes, f"Wrote {args.output}: Nside {args.nside}, RING, {maps.frame}", *extensions, sep="\n")
    for warning in maps.warnings:
        Console().warn(warning)
    return 0


def _mask_settings(args: argparse.Namespace) -> dict[str, object]:
    given = {name: value for name in _MASK_SETTINGS if (value := getattr(args, f"mask_{name}")) is not None}
    if given and args.mask is None:
        raise InputError(f"--mask-{next(iter(given)).replace('_', '-')} needs --mask.")
    if given.get("nside", 1) < 1 or not math.isfinite(given.get("above", 0)):
        raise InputError("--mask-nside must be positive, and --mask-above finite.")
    return given
