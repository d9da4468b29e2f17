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

_MEAN = "mean"


def read_redshift_sums(
    source: MapSource, footprint: Footprint, frame: str | None, counts: Floats
) -> tuple[Floats, Floats | None] | None:
    """Σw(z − z̄) of the galaxies in `counts`, and each estimator's mean (z − z̄)² if stated; else None."""
    further = FurtherMap(source, COUNTS, footprint, frame)
    file = further.file
    if file.columns[COUNTS].upper() != "COUNTS" or not (column := file.column_named("ARF_I")):
        return None
    file.add_column(_MEAN, column)
    sums = further.totals(_Sums(file))
    # A finer mask may have hidden some of the file's galaxies.
    share = np.divide(counts, sums[COUNTS], out=np.zeros(len(counts)), where=sums[COUNTS] > 0)
    # The first holds for the file's own pixels. In larger, fuller ones both estimators weigh alike.
    keywords = product.REDSHIFT_SPREADS if file.nside == footprint.nside else product.REDSHIFT_SPREADS[1:] * 2
    stated = all(isinstance(file.header.get(keyword), float) for keyword in keywords)
    return share * sums[_MEAN], np.array([file.header[keyword] for keyword in keywords]) if stated else None


class _Sums:
    def __init__(self, file: MapFile) -> None:
        self._file, self.nside, self.keys = file, file.nside, file.keys

    def chunks(self) -> Iterator[Chunk]:
        for pixels, maps in self._file.chunks():
            maps[_MEAN] *= maps[COUNTS]
            yield pixels, {key: np.nan_to_num(values) for key, values in maps.items()}
