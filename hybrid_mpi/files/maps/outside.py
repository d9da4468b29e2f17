"""A map from another experiment, on its own footprint and in the galaxies' frame."""

from dataclasses import replace

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Frame, MapSource, TemplateSource
from hybrid_mpi.files.maps.assemble import SkyMaps, read_sky_maps
from hybrid_mpi.files.maps.layers import MASK
from hybrid_mpi.files.maps.reader import MapFile

VALUES = "map"


def read_outside_map(
    source: MapSource,
    mask: MapSource | None,
    key: str,
    *,
    nside: int,
    frame: Frame | None,
    min_coverage: float,
) -> tuple[SkyMaps, int]:
    """Read as a template named `VALUES` is, but told of under `key`. Also gives the file's own Nside."""

    def reworded(text: str) -> str:
        return text.replace(f"templates.{VALUES}", f"{key}.{VALUES}").replace(MASK, f"{key}.mask")

    templates = {VALUES: TemplateSource.model_construct(**dict(source))}
    try:
        maps = read_sky_maps(
            nside=nside, mask=mask, templates=templates, counts=None, min_coverage=min_coverage, frame=frame
        )
    except InputError as error:
        raise InputError(*map(reworded, error.args)) from None
    if list(maps.templates) != [VALUES]:
        raise InputError(f"{key}.{VALUES}: {source.path}: names several maps. Give one file.")
    told = replace(
        maps,
        notes=[reworded(note).replace("all maps", key) for note in maps.notes],
        warnings=list(map(reworded, maps.warnings)),
        hashes={reworded(name): digest for name, digest in maps.hashes.items()},
    )
    return told, MapFile({f"templates.{VALUES}": source}).nside
