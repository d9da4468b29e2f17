"""CPU time of the reference task, plain and tuned, and the floor that its transforms and draws set."""

import argparse
import resource
import time
from collections.abc import Callable

import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.batch_synthesis import BatchSynthesis, Patches, images
from hybrid_mpi.workflows.loading import load_pipeline
from tools.support.reference_setup import SCENARIOS, announce, reference_survey

SCENARIO = "seven-both"
UNTIMED_MOCK = 10**6  # the spectra of a timed one must not be remembered from this
REFERENCE = {"xi_mocks": 20, "xi_draws": 100, "walkers": 32, "steps": 500}


def cpu_seconds(action: Callable[..., object], *args: object) -> float:
    started = time.process_time()
    action(*args)
    return time.process_time() - started


def tuned(hybrid: dict[str, int]) -> Pipeline:
    table = reference_survey() | {"scenarios": {SCENARIO: SCENARIOS[SCENARIO]}, "hybrid": hybrid}
    pipeline = load_pipeline(config_from_table(table))
    pipeline.calibrate()
    Experiment.of(pipeline).run(SCENARIO, UNTIMED_MOCK)  # compiles the kernels
    return pipeline


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=5)
    mocks = range(parser.parse_args().mocks)
    limit_threads(1)
    announce()
    equal, default = tuned(REFERENCE), tuned({})
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    from tools.benchmarks.plain_pipeline import PlainPipeline  # after the memory is read

    survey, rng = equal.survey, np.random.default_rng(1)
    plain = PlainPipeline(128, survey.footprint.pixels, survey.templates, survey.spectrum, rng)
    plain.sigma = next(iter(equal.method_sets.values())).context.regression.scatter_alone()
    truth = equal.injections[SCENARIO].contamination(0)
    transforms, sky = default.spectra.transforms, default.sky(0)
    patches = Patches(survey.footprint)
    synthesis = BatchSynthesis(survey.footprint.nside, images(survey.footprint))

    def floor(mock: int) -> None:
        """The task's own sky and ξ² skies; the spectra of the reference and of four results."""
        default.sky(mock)
        synthesis.gaussian_fields(
            default.field.gaussian, -(-default.config.hybrid.xi_mocks // len(patches)), rng
        )
        for _ in range(5):
            transforms.analyse(sky)

    def plain_task(mock: int) -> None:
        # On the tuned path's sky, so that both fit the same templates; this spares it one mock in 21.
        plain.task(truth.epsilon, truth.beta, sky=skies[mock], **REFERENCE)

    skies = [equal.sky(mock) for mock in mocks]
    contenders = {
        "plain, 500 steps": plain_task,
        "tuned, 500 steps": lambda mock: Experiment.of(equal).run(SCENARIO, mock),
        "tuned, defaults": lambda mock: Experiment.of(default).run(SCENARIO, mock),
        "floor": floor,
    }
    seconds = np.mean([[cpu_seconds(task, mock) for task in contenders.values()] for mock in mocks], axis=0)
    for name, value in zip(contenders, seconds, strict=True):
        print(f"{name:17} {value:7.3f} s {seconds[0] / value:6.1f}× plain {value / seconds[-1]:6.2f}× floor")
    gaps = [
        Experiment.of(default).run(SCENARIO, k, ["hybrid"]).methods["hybrid"]["chain_gap"] for k in range(20)
    ]
    print(f"with the defaults, the best sample of 20 chains is at most {max(gaps):.1e} ξ above the minimum")
    print(f"ξ² mocks a sky: {len(patches)}")
    print(f"peak memory, inputs read in this process: {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
