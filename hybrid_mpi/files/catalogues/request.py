"""What `hybrid-mpi maps` is asked to make."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.settings import MAX_NSIDE
from hybrid_mpi.config.sources import CatalogueSource, MapSource
from hybrid_mpi.files.catalogues.binning import Shell
from hybrid_mpi.files.limits import MAX_CATALOGUE_MAP_BYTES
from hybrid_mpi.files.maps.product import REGION, SHELL_COLUMNS

_WORKING_MAPS = 9  # the footprint, and one shell's estimators while it is written


@dataclass(frozen=True)
class MapRequest:
    """Templates are by name, each a column or a formula. They and `regions` are the randoms', if any."""

    catalogue: CatalogueSource
    nside: int
    shells: Sequence[Shell] = ()
    mask: MapSource | None = None
    full_sky: bool = False
    randoms: CatalogueSource | None = None
    randoms_density: float | None = None  # a square degree
    templates: Mapping[str, str] = field(default_factory=dict)
    galaxy_templates: Mapping[str, str] = field(default_factory=dict)
    regions: str | None = None

    def __post_init__(self) -> None:
        nside = self.nside
        if not 1 <= nside <= MAX_NSIDE or nside & (nside - 1):
            raise InputError(f"--nside must be a power of 2 up to {MAX_NSIDE}, not {nside}.")
        if self.randoms and self.full_sky:
            raise InputError("--randoms give the footprint. Leave out --full-sky.")
        if self.randoms_density is not None and not 0 < self.randoms_density < math.inf:
            raise InputError("--randoms-density must be a positive number of points a square degree.")
        taken = {*SHELL_COLUMNS, *([REGION] if self.regions else [])}
        for name, text in (*self.templates.items(), *self.galaxy_templates.items()):
            if not re.fullmatch(r"[A-Za-z]\w{0,59}", name, re.ASCII) or name.upper() in taken:
                raise InputError(
                    f"--template: {name!r} is taken, or cannot name a FITS column. Give another as "
                    f"NAME={text}."
                )
            taken.add(name.upper())
        needed = 96 * nside**2 * (3 * max(1, len(self.shells)) + 3 * self.further_columns + _WORKING_MAPS)
        if needed > MAX_CATALOGUE_MAP_BYTES:
            raise InputError(
                f"these maps need up to {needed / 2**30:.0f} GiB of memory, and the limit is "
                f"{MAX_CATALOGUE_MAP_BYTES / 2**30:.0f} GiB. Lower --nside, or make fewer shells at a time."
            )

    @property
    def further_columns(self) -> int:
        return len(self.templates) + len(self.galaxy_templates) + bool(self.regions)
