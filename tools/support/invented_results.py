"""Result files whose rows are made up and then sealed, for tests and for measuring the analysis at scale."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.store.creation import build_file
from hybrid_mpi.store.layout import Sealer, State
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.loading import load_experiment

Rows = dict[str, np.ndarray]


def invent_results(path: Path, table: dict[str, Any], fill: Callable[[str, Rows], None]) -> Path:
    """The file of the config `table`. `fill(scenario, rows)` sets a block's values, with mocks first."""
    config = config_from_table(table)
    header = describe_run(*load_experiment(config), np.arange(config.mocks))
    build_file(path, header)
    layout, sealer = header.layout, Sealer(header.layout)
    with h5py.File(path, "r+") as file:
        for position, scenario in enumerate(layout.labels["scenario"]):
            for block in layout.mock_blocks():
                mocks = layout.labels["mock"][block].tolist()
                rows = {field.name: file[field.name][position, block] for field in layout.fields}
                fill(scenario, rows)
                rows["status"][:] = State.DONE
                rows["method_seal"] = sealer.method_seals(scenario, mocks, rows)
                rows["seal"] = sealer.row_seals(scenario, mocks, rows)
                for name, values in rows.items():
                    file[name][position, block] = values
    return path
