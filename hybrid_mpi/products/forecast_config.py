"""forecast.toml, with which `run` repeats the forecast, and the arrays that it needs beside it."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from pydantic import BaseModel

from hybrid_mpi.config.settings import Config
from hybrid_mpi.config.sources import ColumnSource, InMemory

FORECAST_CONFIG = "forecast.toml"


def forecast_files(config: Config) -> list[str]:
    return [FORECAST_CONFIG, *(_file_name(keys) for keys, _ in _arrays(config))]


def write_forecast_config(folder: Path, config: Config, *, among_shells: bool = False) -> None:
    """An array in the config is saved, and its file takes its place."""
    table = {key: value for key, value in config.as_table().items() if key != "clean" and value != {}}
    for keys, array in _arrays(config):
        source = table
        for key in keys:
            source = source[key]
        del source["array"]
        source["path"] = _file_name(keys)
        (folder / source["path"]).parent.mkdir(exist_ok=True)
        np.savez_compressed(folder / source["path"], **array.columns)  # type: ignore[arg-type]
    does = (
        "makes more of their kind; the one in the folder above repeats them" if among_shells else "repeats it"
    )
    (folder / FORECAST_CONFIG).write_text(
        f"# The forecast: mocks with the fitted contamination. This {does}:\n"
        f"#     hybrid-mpi run {FORECAST_CONFIG} -o again.h5\n{tomli_w.dumps(table)}",
        encoding="utf-8",
    )


def _file_name(keys: tuple[str, ...]) -> str:
    """Users' names stay out of it, since they may hold anything."""
    kind = keys[-1] if keys[0] in ("sky", "scenarios") else keys[0]
    return f"arrays/{kind}-{hashlib.sha256(repr(keys).encode()).hexdigest()[:8]}.npz"


def _arrays(value: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], InMemory]]:
    if isinstance(value, ColumnSource):
        if value.array is not None:
            yield keys, value.array
    elif isinstance(value, BaseModel | dict) and keys != ("clean",):
        for key, item in dict(value).items():
            yield from _arrays(item, (*keys, key))
