"""Score methods against `hybrid` on realistic contamination, for docs/validation/scores.md.

tools/env python -m tools.studies.realistic FOLDER [METHOD …] [--cases PATTERN …] [--mocks N]

A method may carry options, as in isd:order=3 or forest:setup=regressis,trees=50. Each case and method has a
result file in FOLDER, which a later call resumes or extends. The first method is compared with the others.
"""

import argparse
import json
import sys
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np

import hybrid_mpi
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.store.reading import open_results, read_provenance
from tools.studies.realistic_cases import Case, all_cases
from tools.studies.scores_setups import BASELINE
from tools.studies.scores_statistics import (
    Run,
    band_errors,
    error_ratios,
    geometric_mean,
    read_run,
    with_sigma,
)
from tools.studies.scores_tables import table

LARGE_SCALES = 22


def method_table(method: str) -> dict[str, Any]:
    """The config's keys for `name:key=value,…`."""
    name, _, listed = method.partition(":")
    options: dict[str, Any] = {}
    for key, _, value in (option.partition("=") for option in listed.split(",") if option):
        options[key] = value
        with suppress(ValueError):
            options[key] = json.loads(value)
    return {"methods": [name]} | ({name: options} if options else {})


def read_case(path: Path, case: Case, mocks: int) -> Run:
    """Errors are over the mean reference, for bands centred below 22, up to Nside, and above."""
    run = read_run(path)
    reference = run.reference[:, :mocks]
    if case.linear:
        return Run(path, run.scenarios, run.errors[:, :mocks], run.columns, reference)
    with open_results(path) as file:
        found = file["bandpower"][:, : reference.shape[1], 0]
        centres = (file["band_lower"][:] + file["band_upper"][:]) / 2
        nside = read_provenance(file)["config"]["sky"]["nside"]
    errors = np.abs((found - reference) / reference.mean(axis=1, keepdims=True))
    ranges = (centres >= LARGE_SCALES).astype(int) + (centres > nside)
    columns = ranges == np.unique(ranges)[:, None]
    return Run(path, run.scenarios, np.where(np.isfinite(errors), errors, np.inf), columns, reference)


def tables(cases: dict[str, Case], runs: dict[str, dict[str, Run]]) -> str:
    """`runs[method][case]` must hold the baseline's."""
    first, *others = runs
    ratios = {m: {name: error_ratios(runs[m][name], runs[BASELINE][name]) for name in cases} for m in runs}
    groups = list(dict.fromkeys(case.group for case in cases.values()))
    scores, by_case, beaten = [], [], []
    for method in runs:
        cells = []
        for group in groups:
            members = [r.reshape(len(r), -1) for n, r in ratios[method].items() if cases[n].group == group]
            cells.append("{:.3f} ± {:.3f}".format(*with_sigma(geometric_mean(np.hstack(members)))))
        scores.append([f"`{method}`", *cells, f"{max(r[0].max() for r in ratios[method].values()):.2f}"])
    for name, run in runs[first].items():
        percent = 100 * band_errors(run, run.mocks)[0]
        against = {other: with_sigma(error_ratios(run, runs[other][name])) for other in others}
        for row, scenario in enumerate(run.scenarios):
            cells = [
                " / ".join(f"{x:.2f}" for x in each) for each in (ratios[first][name][0, row], percent[row])
            ]
            by_case.append([name, scenario, str(run.mocks), *cells])
            for other, (ratio, sigma) in against.items():
                beaten += [
                    [
                        f"`{other}`",
                        name,
                        scenario,
                        str(band + 1),
                        f"{ratio[row, band]:.2f} ± {sigma[row, band]:.2f}",
                    ]
                    for band in np.flatnonzero(ratio[row] > 1)
                ]
    return "\n".join(
        [
            table(f"Error over `{BASELINE}`'s", ["method", *groups, "worst"], scores),
            table(f"`{first}` by range", ["case", "scenario", "mocks", f"over `{BASELINE}`", "%"], by_case),
            table(f"Where `{first}` is beaten", ["by", "case", "scenario", "range", "factor"], beaten),
        ]
    )


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("methods", nargs="*", default=["flexible", "adaptive"])
    parser.add_argument("--cases", nargs="+", default=["*"], help=f"patterns; of {', '.join(all_cases())}")
    parser.add_argument("--mocks", type=int, default=16)
    parser.add_argument("--nside", type=int, default=128, help="of builtin-near and builtin-deep")
    args = parser.parse_args(arguments)
    cases = {n: c for n, c in all_cases(args.nside).items() if any(fnmatch(n, p) for p in args.cases)}
    if not cases:
        parser.error("--cases matches no case; --help lists them")
    runs: dict[str, dict[str, Run]] = {method: {} for method in [*args.methods, BASELINE]}
    try:
        for name, case in cases.items():
            (args.folder / name).mkdir(parents=True, exist_ok=True)
            for method, own in runs.items():
                path = args.folder / name / f"{method.replace(':', '-')}.h5"
                if not path.exists() or read_run(path).mocks < args.mocks:
                    print(f"{name}: {method}", file=sys.stderr, flush=True)
                    hybrid_mpi.run(case.table | method_table(method), path, mocks=args.mocks, quiet=True)
                own[name] = read_case(path, case, args.mocks)
        print(tables(cases, runs), end="")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    return 0


if __name__ == "__main__":
    sys.exit(main())
