"""What each method does to the dipole of the mocks in a result file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.formats import ABSENT, grouped, percent, with_error
from hybrid_mpi.analysis.statistics import Statistics
from hybrid_mpi.sky.dipole import separation

DIPOLE_COLUMNS = (
    *("dipole_injected", "dipole_kept", "dipole_kept_error", "dipole_turn"),
    *("dipole_bias", "dipole_scatter", "dipole_chance"),
)
DIPOLE_TITLE = "The dipole of the cleaned maps, against that of the same skies without systematics"


@np.errstate(all="ignore")  # a diverged row may hold infinities, and the summary counts such rows
def dipole_columns(results: Statistics, scenario: str, method: str, skip_diverged: bool) -> dict[str, float]:
    """Compare the plain fits of each mock's dipole. Every column is NaN if the view holds no dipoles.

    `kept` and `turn` describe the injected vector plus the mean change: its share along the injected one,
    and their angle in degrees. `bias` is the length of that mean change and `scatter` the rms about it.
    `chance` is the rms that shot noise and clustering give a map without systematics.
    """
    found: dict[str, Any] = dict.fromkeys(DIPOLE_COLUMNS, np.nan)
    if results._pair or results._place("dipole/cleaned", results._fields) not in results._fields:
        return found
    if not (kept := results._kept(scenario, [method], skip_diverged)[0]).any():
        return found
    injected, reference = (
        results.read("dipole/injected", scenario)[0],
        results.read("dipole/reference", scenario),
    )
    change = (results.read("dipole/cleaned", scenario, method) - reference)[kept]
    found |= {
        "dipole_injected": np.linalg.norm(injected),
        "dipole_bias": np.linalg.norm(change.mean(axis=0)),
        "dipole_scatter": np.linalg.norm(sampling.scatter(change)),
        "dipole_chance": np.linalg.norm(sampling.scatter(reference)),
    }
    if injected.any():
        shares = 1 + change @ injected / (injected @ injected)
        found |= {
            "dipole_kept": shares.mean(),
            "dipole_kept_error": sampling.standard_error(shares),
            "dipole_turn": separation(injected, injected + change.mean(axis=0)),
        }
    return {name: float(value) for name, value in found.items()}


def dipole_cells(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    """A heading, then for each scenario a line with its name and a line for each method; or nothing."""
    measured = [row for row in rows if not np.isnan(row.get("dipole_injected", np.nan))]
    titled = (
        row | {"title": ": ".join(filter(None, (row.get("pair"), row["scenario"])))} for row in measured
    )
    lines = []
    for title, own in grouped(titled, "title").items():
        size, chance = (with_error(own[0][f"dipole_{name}"], 0) for name in ("injected", "chance"))
        lines.append([f"{title} (injected {size}; noise and clustering give {chance} rms)"])
        for method, (row, *_) in grouped(own, "method").items():
            turn = ABSENT if np.isnan(row["dipole_turn"]) else f"{row['dipole_turn']:.1f}°"
            sizes = (with_error(round(row[f"dipole_{name}"], 9), 0) for name in ("bias", "scatter"))
            lines.append([method, percent(row["dipole_kept"], row["dipole_kept_error"]), turn, *sizes])
    return lines and [["method", "kept, %", "turned by", "mean change", "scatter"], *lines]
