"""CPU time of a task beside that of a transform as Nside grows, on the built-in survey's 14 templates."""

import argparse
import resource

import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.workflows.loading import load_pipeline
from tools.benchmarks.task import SCENARIO, cpu_seconds
from tools.support.reference_setup import BUILTIN, SCENARIOS, announce


def measure(nside: int) -> tuple[float, float]:
    table = {
        "sky": {"nside": nside},
        "scenarios": {SCENARIO: SCENARIOS[SCENARIO]},
        "hybrid": {"null_mocks": 20},
    }
    pipeline = load_pipeline(config_from_table(table))
    pipeline.calibrate()
    transforms = pipeline.spectra.transforms
    alm = transforms.analyse(pipeline.sky(0))
    times = [
        (cpu_seconds(pipeline.run, SCENARIO, mock), cpu_seconds(transforms.synthesise, alm))
        for mock in range(max(2, 1024 // nside))
    ]
    task, transform = np.median(times, axis=0)
    return task, transform


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nsides", type=int, nargs="*", default=[128, 256, 512, 1024])
    nsides = parser.parse_args().nsides
    limit_threads(1)
    announce(BUILTIN)
    measure(16)  # compiles the kernels
    print("| Nside | task | one synthesis | ratio | peak memory |\n|---|---|---|---|---|")
    for nside in nsides:
        task, transform = measure(nside)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        cells = [nside, f"{task:.3g} s", f"{transform:.3g} s", f"{task / transform:.0f}", f"{peak:.0f} MB"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
