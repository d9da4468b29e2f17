"""The bias of adaptive's β, the coverage of its intervals, and its false alarms, on the reference survey."""

import argparse

import numpy as np

from hybrid_mpi import Flag
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.workflows.loading import load_pipeline
from tools.studies.scores_setups import HARD
from tools.support.reference_setup import SCENARIOS, TEMPLATES, announce, reference_survey

ONE_TEMPLATE = ("one-add", "one-mul", "one-both")
CLEAN_MOCKS = 500


def outcomes(pipeline: Pipeline, scenario: str, mocks: int) -> dict[str, np.ndarray]:
    records = (Experiment.of(pipeline).run(scenario, mock) for mock in range(mocks))
    rows = [{**record.row, **record.methods["adaptive"]} for record in records]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=200)
    parser.add_argument("--mean-count", type=float, help="galaxies a pixel; noise-free without")
    args = parser.parse_args()
    limit_threads(1)
    announce()
    scenarios = {name: SCENARIOS[name] for name in ONE_TEMPLATE} | {
        "random": HARD["seven-random"],
        "clean": {},
    }
    table = reference_survey() | {"methods": ["adaptive"], "scenarios": scenarios}
    table["sky"]["mean_count"] = args.mean_count
    pipeline = load_pipeline(config_from_table(table))
    pipeline.calibrate()

    for scenario in ONE_TEMPLATE:
        found = outcomes(pipeline, scenario, args.mocks)
        error = (found["beta"] - found["true_beta"])[:, TEMPLATES.index("fwhmg")]
        bias = f"{error.mean():+.4f} ± {error.std(ddof=1) / np.sqrt(args.mocks):.4f}"
        unknown = np.mean(found["flags"] & Flag.SPLIT_UNKNOWN > 0)
        print(f"{scenario}: the bias of β is {bias}; the split is unknown in {unknown:.0%}")
    found = outcomes(pipeline, "random", args.mocks)
    selected = found["active"] == 1
    for name in ("epsilon", "beta"):
        covered = np.abs(found[name] - found[f"true_{name}"]) < found[f"{name}_error"]
        print(
            f"random: {covered[selected].mean():.1%} of {selected.sum()} 68% intervals hold the true {name}"
        )
    altered = outcomes(pipeline, "clean", CLEAN_MOCKS)["active"].any(axis=1)
    print(f"uncontaminated: {altered.sum()} of {CLEAN_MOCKS} mocks were altered")


if __name__ == "__main__":
    main()
