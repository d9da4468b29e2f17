"""The user's own mock skies, a file each, read by the rank that needs one."""

from pathlib import Path

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import MapSource, MockMaps
from hybrid_mpi.files.access import sha256
from hybrid_mpi.files.maps.further import FurtherMap
from hybrid_mpi.survey.prepared import Survey

KEY = "sky.mock_maps"
LARGEST_MEAN_OVERDENSITY = 0.5


class MockSkies:
    """Gives 1 + δ of mock k. Raises InputError at once if a file is missing or the first one is unfit."""

    def __init__(self, source: MockMaps, survey: Survey, mocks: int) -> None:
        self._source, self._footprint, self._frame = source, survey.footprint, survey.frame
        self.hashes = {}
        for mock in range(mocks):
            path = source.path_of(mock)
            if not path.is_file():
                raise InputError(
                    f"{KEY}: {path} does not exist, and {mocks} mocks are asked for. "
                    f"Lower mocks, or check {KEY}.path and {KEY}.first."
                )
            self.hashes[f"{KEY}[{mock}]"] = sha256(path)
        self(0)

    def __call__(self, mock: int) -> Floats:
        path = self._source.path_of(mock)
        settings = self._source.model_dump(include=set(MapSource.model_fields) - {"array"}) | {"path": path}
        values = FurtherMap(MapSource(**settings), KEY, self._footprint, self._frame).values()
        return self._as_density(values, path)

    def _as_density(self, values: Floats, path: Path) -> Floats:
        mean = self._footprint.mean(values)
        if values.min() == values.max():
            raise InputError(f"{KEY}: {path} is constant on the footprint. Check {KEY}.column.")
        if self._source.kind == "density":
            if values.min() < 0:
                raise InputError(
                    f'{KEY}: {path} has negative values. If it holds δ, set kind = "overdensity".'
                )
            return values / mean
        if abs(mean) > LARGEST_MEAN_OVERDENSITY or values.min() >= 0:
            raise InputError(
                f"{KEY}: {path} has mean {mean:.3g} and minimum {values.min():.3g}, unlike an overdensity. "
                'If it holds 1 + δ or counts, set kind = "density".'
            )
        return 1 + values
