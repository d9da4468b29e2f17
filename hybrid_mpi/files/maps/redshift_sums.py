"""The sums behind the redshift fluctuations, from a file that `hybrid-mpi maps` wrote."""

from collections.abc import Iterator

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.further import FurtherMap
from hybrid_mpi.files.maps.layers import COUNTS
from hybrid_mpi.files.maps.reader import Chunk, MapFile
from hybrid_mpi.sky.footprint import Footprint

_MEAN, _SQUARES = "mean", "squares"


def read_redshift_sums(
    source: MapSource, footprint: Footprint, frame: str | None, counts: Floats
) -> tuple[Floats, Floats | None] | None:
    """Σw(z − z̄) of the galaxies in `counts`, and Σw²(z − z̄)² if the file has it; None without redshifts."""
    further = FurtherMap(source, COUNTS, footprint, frame)
    file = further.file
    if file.columns[COUNTS].upper() != "COUNTS" or not (column := file.column_named("ARF_I")):
        return None
    file.add_column(_MEAN, column)
    if column := file.column_named(product.REDSHIFT_VARIANCE):
        file.add_column(_SQUARES, column)
    sums = further.totals(_Sums(file))
    # A finer mask may have hidden some of the file's galaxies.
    share = np.divide(counts, sums[COUNTS], out=np.zeros(len(counts)), where=sums[COUNTS] > 0)
    return share * sums[_MEAN], share * sums[_SQUARES] if _SQUARES in sums else None


class _Sums:
    def __init__(self, file: MapFile) -> None:
        self._file, self.nside, self.keys = file, file.nside, file.keys

    def chunks(self) -> Iterator[Chunk]:
        for pixels, maps in self._file.chunks():
            maps[_MEAN] *= maps[COUNTS]
            yield pixels, {key: np.nan_to_num(values) for key, values in maps.items()}
