"""What each heuristic of `flexible` is worth: its scores with that one switched off, over those with all.

tools/env python -m tools.studies.ablation [HEURISTIC …] [--mocks N] [--seeds N]
"""

import argparse
from collections import defaultdict
from typing import Any
from unittest.mock import patch

import numpy as np

from hybrid_mpi.cleaning.fit import CorrectedMaps, ShellFit, corrected_maps, fit_map
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.workflows.loading import load_inputs
from tools.studies.observed_scores import MAPS, ScoredMap
from tools.studies.realistic_cases import Case, all_cases

# Each is switched off by giving its constants these values. The first only draws other random numbers.
HEURISTICS: dict[str, dict[str, Any]] = {
    "chance": {"QUICK_SWEEPS": tuning.QUICK_SWEEPS + 1},
    "nugget": {"NUGGET": 1e-3},
    "scale-inflation": {"CHANCE_EXCESS": np.inf},
    "least-gain": {"LEAST_GAIN": 0.0},
    "strongest-contrast": {"STRONGEST": np.inf},
    "noise-doubt": {"NOISE_DOUBT": 0.0},
    "logarithm": {"LOGARITHM_WEIGHT": 0.0},
    "tamed-products": {"TAME": 1e4},
    "link": {"LINKED": np.inf},
    "link-slope": {"STEEPEST": 0.0},
    "forms": {"FORM_ODDS": np.array([1.0, 0, 0])},
    "rarer-bends": {"RARER": 0.0},
    "smaller-bends": {"SMALLER": 0.0},
    "additive-gain": {"ADDITIVE_GAIN": -np.inf},
    "paper-mean": {"PLAIN_ODDS": -np.inf},
    "longest-step": {"LONGEST": np.array([1e3, 1e3])},
    "surface": {"SURFACES": tuning.SURFACES[1:]},
    "smooth-surface": {"SURFACES": tuning.SURFACES[:1]},
    "evidence-beside-lines": {"LINES_LOG_EVIDENCE": tuning.SURFACES[1].log_evidence},
    "flattening": {"MOST_FLATTENING": 1.0},
    "minor-axes": {"MINOR_AXIS": -1.0},
}
IN_SET_UP = ("nugget", "strongest-contrast", "logarithm", "forms", "flattening")  # they act before any fit
GROUPS = ("near", "deep", "quaia", "builtin-deep", "linear", "noisy-5", "wrong-model")
FIRST_MOCK, FIRST_SEED, NULL_MOCKS = 1000, 100, 20  # apart from the mocks and the seed of the reported scores


class PairedMocks:
    """The mocks of one case, which every variant of the method cleans."""

    def __init__(self, case: Case, mocks: int) -> None:
        table = case.table | {"methods": ["flexible"], "hybrid": {"null_mocks": NULL_MOCKS}}
        self._pipeline = pipeline = load_inputs(config_from_table(table))[0]
        pipeline.calibrate()
        self._observed = [
            [pipeline.observe(own, mock, own.contamination(mock)) for own in pipeline.injections.values()]
            for mock in range(FIRST_MOCK, FIRST_MOCK + mocks)
        ]

    def errors(self) -> Floats:
        """(mock, scenario and range): the mean |error| of the bands below ℓ = 22, up to Nside, and above."""
        pipeline, bands = self._pipeline, self._pipeline.bandpowers
        ranges = np.searchsorted([22, pipeline.survey.footprint.nside], bands.edges[:-1], "right")
        changes = [
            [bands(pipeline.clean(x, "flexible").spectrum - x.reference) for x in row]
            for row in self._observed
        ]
        errors = np.abs(changes / (bands.windows @ pipeline.field.achieved))
        return np.hstack([errors[..., ranges == each].mean(axis=-1) for each in range(3)])


class Benchmarks:
    """The simulated cases by group, and the observed maps by seed, each with the method set up."""

    def __init__(self, mocks: int, seeds: int) -> None:
        self.groups = defaultdict(list)
        for name, case in all_cases().items():
            if case.group in GROUPS and not name.startswith("linear-builtin"):
                self.groups[case.group].append(PairedMocks(case, mocks))
        self._maps = [[ScoredMap(x, "flexible", FIRST_SEED + seed) for x in MAPS] for seed in range(seeds)]

    def measured(self) -> list[Floats]:
        """The errors of each group, and then the observed scores."""

        def again(fit: ShellFit) -> CorrectedMaps:
            return corrected_maps(fit_map(fit.calibrated, "flexible"))

        simulated = [np.hstack([case.errors() for case in cases]) for cases in self.groups.values()]
        return [
            *simulated,
            np.array([[x.score(list(map(again, x.fits)))[0] for x in row] for row in self._maps]),
        ]


def ratio(errors: Floats, baseline: Floats) -> str:
    """The geometric mean over the columns of the ratio of mean errors, and its jackknife σ over the rows."""
    whole = np.log(errors.sum(axis=0) / baseline.sum(axis=0)).mean()
    parts = np.log((errors.sum(axis=0) - errors) / (baseline.sum(axis=0) - baseline)).mean(axis=1)
    return f"{np.exp(whole):.2f} ± {np.exp(whole) * parts.std() * np.sqrt(len(parts) - 1):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("heuristics", nargs="*", default=list(HEURISTICS), help=", ".join(HEURISTICS))
    parser.add_argument("--mocks", type=int, default=4, help="of each simulated case")
    parser.add_argument("--seeds", type=int, default=2, help="of each observed map")
    args = parser.parse_args()
    limit_threads(1)
    usual = Benchmarks(args.mocks, args.seeds)
    baseline = usual.measured()
    print("| without |", " | ".join([*usual.groups, "observed"]), "|\n|" + "---|" * (len(baseline) + 1))
    for heuristic in args.heuristics:
        with patch.dict(vars(tuning), HEURISTICS[heuristic]):
            own = Benchmarks(args.mocks, args.seeds) if heuristic in IN_SET_UP else usual
            print(f"| {heuristic} |", " | ".join(map(ratio, own.measured(), baseline)), "|", flush=True)


if __name__ == "__main__":
    main()
