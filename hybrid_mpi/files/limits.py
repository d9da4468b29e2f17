"""The largest inputs that are read. docs/reference/inputs.md states them."""

import math

from hybrid_mpi.common.console import byte_size
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.resources import memory_limits

MAX_FILE_NSIDE = 32_768
MAX_TEXT_MAP_VALUES = 2**26  # a text map is held whole; this admits a full sky at Nside 2048
MAX_SPECTRUM_ROWS = 1_000_000
MAX_LINE_CHARACTERS = 2**21
MAX_BLOCK_BYTES = 2**32  # what must be held at once: a FITS row, or the mask's sub-pixels
MAX_CATALOGUE_ROWS = 10**10
MAX_CATALOGUE_MAP_BYTES = 2**34  # the sums for all shells and templates
MAX_MOC_CELLS = 2**26
MAX_TEXT_MOC_BYTES = 2**27
MAX_VOTABLE_BYTES = 2**29  # it is held whole
MAX_POLYGON_TESTS = 10**11  # points times polygons, for a Mangle mask that is not pixelized
MAX_FORMULA_CHARACTERS = 2000
MAX_FORMULA_DEPTH = 64
MAX_REGIONS = 32

CHUNK_VALUES = 2**20
CHUNK_BYTES = 2**25


def require_memory(needed_bytes: float, what: str, nside: int, advice: str = "") -> None:
    """Linux grants more memory than it has, and then kills the process without a word.

    The need is taken to go with the square of `nside`.
    """
    limit = min(memory_limits(), key=lambda limit: limit.size)
    if needed_bytes > limit.size:
        halvings = math.ceil(math.log(needed_bytes / limit.size, 4))
        raise InputError(
            f"{what} need {byte_size(needed_bytes)} of memory, and {limit.name} is {byte_size(limit.size)}. "
            f"Give the job more, or set sky.nside = {nside >> halvings}, which needs about "
            f"{byte_size(needed_bytes / 4**halvings)}.{advice}"
        )
