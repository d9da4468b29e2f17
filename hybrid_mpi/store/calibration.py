"""What the methods measured on the start-up mocks, kept in the result file so that it is measured once."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from hybrid_mpi.common.arrays import digest
from hybrid_mpi.common.safe_writing import replacing
from hybrid_mpi.common.tasks import statistic_owner

GROUP = "calibration"
Calibration = Mapping[str, np.ndarray]  # each has the start-up mocks along its first axis


def write_calibration(file: h5py.File, calibration: Calibration) -> None:
    for name, values in calibration.items():
        if values.dtype.kind in "biufc":  # a plug-in may measure objects, which are then measured again
            file.create_dataset(f"{GROUP}/{name}", data=values).attrs["sha256"] = _checksum(values)


def read_calibration(file: h5py.File) -> Calibration:
    """The calibration in an open file, without the parts that are damaged."""
    found = {}

    def collect(name: str, item: h5py.Dataset | h5py.Group) -> None:
        if isinstance(item, h5py.Dataset) and item.attrs.get("sha256") == _checksum(values := item[()]):
            found[name] = values

    try:
        if GROUP in file:
            file[GROUP].visititems(collect)
    except (OSError, RuntimeError, KeyError, TypeError, ValueError):
        return {}
    return found


def save_calibration(path: Path, calibration: Calibration) -> None:
    """Keep it in a file of its own. If that fails, it only has to be measured again."""
    with (
        suppress(OSError, RuntimeError),
        replacing(path, path.with_name(f"{path.name}.draft"), synced=False) as draft,
        h5py.File(draft, "w", locking=False) as file,
    ):
        write_calibration(file, calibration)


def load_calibration(path: Path) -> Calibration:
    with suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return read_calibration(file)
    return {}


def without_methods(calibration: Calibration, methods: Collection[str]) -> Calibration:
    return {name: values for name, values in calibration.items() if statistic_owner(name) not in methods}


def _checksum(values: np.ndarray) -> str:
    return digest(values.real, values.imag) if values.dtype.kind == "c" else digest(values)
