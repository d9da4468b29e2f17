"""`hybrid-mpi maps`: from catalogues of galaxies and random points to one file of maps."""

from pathlib import Path

from hybrid_mpi.common.console import Console
from hybrid_mpi.files.catalogues.mapmaking import MapRequest, make_maps
from hybrid_mpi.files.catalogues.output import check_output, write_maps


def maps(request: MapRequest, path: Path, *, overwrite: bool) -> None:
    check_output(path, request, overwrite=overwrite)
    made = make_maps(request)
    extensions = write_maps(made, path, overwrite=overwrite)
    print(*made.notes, f"Wrote {path}: Nside {request.nside}, RING, {made.frame}", *extensions, sep="\n")
    for warning in made.warnings:
        Console().warn(warning)
