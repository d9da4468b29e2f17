"""Print the tables of docs/validation/paper.md, running whatever FOLDER still lacks.

Usage: tools/env python -m tools.studies.paper_claims FOLDER [--ranks N] [--mocks N]
"""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_mpi import Results
from hybrid_mpi.analysis.formats import percent, rate, with_error
from hybrid_mpi.report.ensemble.figures import cosmic_variance
from tools.support.commands import hybrid_mpi, write_config
from tools.support.reference_setup import BANDS, BUILTIN, SEVEN, TEMPLATES, announce

PRESETS = ("paper-monopole", "paper-one", "paper-seven", "paper-full-sky")
METHODS = ("none", "additive", "multiplicative", "hybrid")
BAND_NAMES = [f"ℓ {first}–{last}" for first, last in BANDS]
FAINT = (0.0005, 0.001, 0.002, 0.005, 0.01)

Files = dict[str, Results]  # by the name of each scenario in them


def controls() -> dict[str, dict[str, Any]]:
    """Runs that the paper does not have, and that explain where we differ. `additive` alone is quick."""
    sweep = {"templates": [list(SEVEN)], "amplitudes": list(FAINT), "kinds": ["both"]}
    others = [name for name in TEMPLATES if name != "fwhmg"]
    alone = {
        f"alone-{e}": {"epsilon": {"fwhmg": e}, "monopole": True, "withhold": others} for e in (0.04, 0.2)
    }
    return {
        "control-footprint": {"methods": ["additive"], "grids": {"faint": sweep}, "scenarios": alone},
        "control-full-sky": {
            "methods": ["additive"],
            "grids": {"faint-full": sweep},
            "sky": {"full_sky": True},
        },
    }


def run_all(folder: Path, ranks: int | None, mocks: int) -> Files:
    folder.mkdir(parents=True, exist_ok=True)
    configs = {name: write_config(folder / f"{name}.toml", table) for name, table in controls().items()}
    files = {}
    for name, config in (dict(zip(PRESETS, PRESETS, strict=True)) | configs).items():
        path = folder / f"{name}.h5"
        hybrid_mpi(
            "run", config, "-o", path, "--mocks", mocks, ranks=ranks, expect=0, timeout=7200, stderr=None
        )
        results = Results(path)
        files |= dict.fromkeys(results.scenarios, results)
    return files


def table(title: str, heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n## {title}\n")
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(row) + " |")


def medians(files: Files, scenario: str, method: str) -> str:
    errors = files[scenario].errors(scenario, method, BANDS)
    digits = (f"{100 * value:.0f}" if value >= 1 else f"{100 * value:.3g}" for value in errors.median)
    return " / ".join(digits) + (f" ({errors.diverged} diverged)" if errors.diverged else "")


def place(files: Files, scenario: str) -> str:
    """Of hybrid in each band. A rival counts as ahead or behind only beyond two paired standard errors."""
    gaps = [files[scenario].difference(scenario, "hybrid", other, BANDS) for other in METHODS[:3]]
    ahead = sum(gap.median > 2 * gap.median_error for gap in gaps)
    tied = np.any([np.abs(gap.median) <= 2 * gap.median_error for gap in gaps], axis=0)
    return " / ".join(f"{1 + count}{'=' * int(tie)}" for count, tie in zip(ahead, tied, strict=True))


def paired(files: Files, scenario: str) -> list[str]:
    gap = files[scenario].difference(scenario, "hybrid", "additive", BANDS)
    return [scenario, *map(percent, gap.median, gap.median_error)]


def near_100(files: Files, scenario: str) -> list[str]:
    before, after = (files[scenario].errors(scenario, name, [(95, 105)]) for name in ("none", "hybrid"))
    cells = [percent(errors.median[0], errors.median_error[0]) for errors in (before, after)]
    return [scenario, *cells, f"{before.median[0] / after.median[0]:.0f}"]


def detected(files: Files, scenario: str) -> str:
    found = files[scenario].detection(scenario, "additive")
    return f"{rate(found.any_active)} / {rate(found.detected)}"


def floor(files: Files, scenario: str) -> list[str]:
    results = files[scenario]
    errors, each = results.errors(scenario, "hybrid", [(2, 10), (5, 5)]), results.errors(scenario, "hybrid")
    share = (each.median / cosmic_variance(each, results.f_sky))[each.ell <= 20].max()
    slopes = [results.slope(scenario, name) for name in ("additive", "hybrid")]
    return [
        scenario,
        *map(percent, errors.median, errors.median_error),
        f"{share:.2f}",
        *(with_error(slope.value, slope.error) for slope in slopes),
    ]


def amplitudes(files: Files, scenario: str, template: str) -> list[str]:
    results, index = files[scenario], files[scenario].templates.index(template)
    found = [results.recovery(scenario, "hybrid", parameter) for parameter in ("epsilon", "beta")]
    cells = [
        f"{own.injected[index]:g} → {with_error(own.recovered[index], own.error[index])}" for own in found
    ]
    return [scenario, template, rate(results.detection(scenario, "hybrid").rate[index]), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ranks", type=int, help="run under mpiexec")
    parser.add_argument("--mocks", type=int, default=200)
    args = parser.parse_args()
    announce(BUILTIN)
    files = run_all(args.folder, args.ranks, args.mocks)

    def named(*prefixes: str) -> list[str]:
        return [name for name in files if name.startswith(prefixes)]

    for title, prefixes in {
        "Monopole": ("known", "estimated"),
        "One template": ("one",),
        "Seven templates": ("seven",),
        "Full sky": ("full-sky",),
    }.items():
        rows = ([s, *(medians(files, s, m) for m in METHODS), place(files, s)] for s in named(*prefixes))
        table(title, ["scenario", *METHODS, "place of hybrid"], rows)
    table("Alone", ["scenario", "additive"], ([s, medians(files, s, "additive")] for s in named("alone")))
    table("Near 100", ["scenario", "none", "hybrid", "factor"], (near_100(files, s) for s in named("seven")))
    weak = named("known-fwhmg-0.04", "seven-0.02", "full-sky-0.005")
    table("Weak", ["scenario", *BAND_NAMES], (paired(files, s) for s in weak))
    rows = ([f"{a:g}", *(detected(files, f"{p}-{a:g}-both") for p in ("faint", "faint-full"))] for a in FAINT)
    table("Detection", ["ε = β", "footprint", "full sky"], rows)
    heading = ["scenario", "ℓ 2–10", "ℓ = 5", "over cosmic variance", "slope, additive", "slope, hybrid"]
    table("Floor", heading, (floor(files, s) for s in named("one", "seven", "full-sky")))
    cases = [(f"one-{name}-0.2-mul", name) for name in ("fwhmg", "depth2fwhm")] + [
        ("seven-0.05-both", "fwhmg")
    ]
    table("Amplitudes", ["scenario", "template", "active", "ε", "β"], (amplitudes(files, *c) for c in cases))


if __name__ == "__main__":
    main()
