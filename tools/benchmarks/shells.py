"""CPU time and memory of a task with many correlated shells, over those with one."""

import argparse
import pickle
import tracemalloc
from typing import Any

import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.survey.builtin import builtin_spectrum
from hybrid_mpi.workflows.loading import load_experiment
from tools.benchmarks.task import SCENARIO, cpu_seconds
from tools.support.reference_setup import BUILTIN, SCENARIOS, announce

NSIDE = 128
METHODS = ["none", "additive", "multiplicative", "hybrid"]


def shell_tables(count: int, sharing: float) -> dict[str, Any]:
    """Each is correlated with every other, and shares galaxies with its neighbours."""
    spectrum = builtin_spectrum(3 * NSIDE - 1)
    return {
        f"z{own}": {
            "cross": {f"z{other}": 0.5 ** (own - other) * spectrum for other in range(own)},
            "shared": {f"z{own - 1}": sharing} if own else {},
        }
        for own in range(count)
    }


def prepared(shells: dict[str, Any] | None) -> tuple[Experiment, float, int]:
    """With the CPU seconds of its set-up, and the bytes that it keeps."""
    table = {"methods": METHODS, "sky": {"nside": NSIDE, "mean_count": 30}, "hybrid": {"null_mocks": 50}}
    config = config_from_table(table | {"shells": shells, "scenarios": {SCENARIO: SCENARIOS[SCENARIO]}})
    made: list[Experiment] = []
    seconds = cpu_seconds(lambda: made.append(load_experiment(config)[0]))
    made[0].calibrate()
    made[0].run(SCENARIO, 0)  # compiles the kernel
    return made[0], seconds, len(pickle.dumps(made[0]))


def peak_bytes(experiment: Experiment, methods: list[str]) -> int:
    tracemalloc.start()
    experiment.run(SCENARIO, 0, methods)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shells", type=int, default=10)
    parser.add_argument("--mocks", type=int, default=5)
    parser.add_argument("--shared", type=float, default=0.0, help="of the shot noise of neighbours")
    args = parser.parse_args()
    limit_threads(1)
    announce(BUILTIN)
    pair = prepared(None), prepared(shell_tables(args.shells, args.shared))
    experiments, set_up, kept = zip(*pair, strict=True)

    def show(what: str, values: Any, unit: str) -> None:
        print(f"{what:42} {values[0]:8.3f} {values[1]:8.3f} {unit:2} {values[1] / values[0]:6.1f}×")

    print(f"{'':42} {'one':>8} {args.shells:8}")
    for methods in (METHODS, METHODS[:1]):
        seconds = [
            [cpu_seconds(experiment.run, SCENARIO, mock, methods) for experiment in experiments]
            for mock in range(args.mocks)
        ]
        show(f"a task with {len(methods)} method(s): time", np.mean(seconds, axis=0), "s")
        show("  its arrays at their peak", [peak_bytes(each, methods) / 1e6 for each in experiments], "MB")
    show("the set-up, without calibration: time", set_up, "s")
    show("  what it keeps", np.array(kept) / 1e6, "MB")


if __name__ == "__main__":
    main()
