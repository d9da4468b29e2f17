"""The pairs of several cleaned maps, which is collective. Rank 0 measures; all ranks run the mocks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis.joint.spectra import CleanedShell, JointSpectra, measure_jointly
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.for_cleaning import joint_config
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.experiment import OutsideTracer, Tomography
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.smooth_coherence import ObservedField, matching_spectra
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.job import Job
from hybrid_mpi.workflows.joint_inputs import JointInputs
from hybrid_mpi.workflows.shell_job import Cleaning, run_forecast

ENOUGH_MOCKS = 40


def measure_pairs(
    job: Job,
    pipelines: Mapping[str, Pipeline],
    inputs: JointInputs | None,
    done: Mapping[str, Cleaning],
    forecast_file: Path,
) -> tuple[JointSpectra, Config] | None:
    """Every rank gives the shells' forecast `pipelines`. Rank 0 gives the rest, and gets the spectra and the
    config of their forecast."""
    world = job.world
    shells = {
        name: CleanedShell(x.pipeline.config.clean, x.fit, x.findings.bandpowers) for name, x in done.items()
    }

    def match() -> tuple[Config, dict[Pair, Floats], dict[str, Any]]:
        assert inputs is not None
        surveys = {name: own.survey for name, own in pipelines.items()}
        fields = {
            name: ObservedField(x.footprint, shells[name].after, x.spectrum) for name, x in surveys.items()
        }
        cross = matching_spectra(fields | inputs.outside, inputs.shared)
        configs = {name: own.config for name, own in pipelines.items()}
        outside = {name: OutsideTracer(own.footprint, own.spectrum) for name, own in inputs.outside.items()}
        job.console.say(f"The pairs' errors need {inputs.config.mocks} mocks of all shells together.")
        config = joint_config(inputs.config, configs, cross, inputs.shared, inputs.band_width)
        return config, cross, {"shared": inputs.shared, "outside": outside}

    config, cross, further = world.broadcast(world.on_root(match))
    mocks = world.each(lambda: Tomography(config, pipelines, cross, **further))
    account = inputs.account if inputs else InputRecord()
    if inputs:
        account.warnings += mocks.warnings
        for name, own in done.items():
            account.hashes |= {f"{key} of shell {name}": digest for key, digest in own.account.hashes.items()}
    run_forecast(job, mocks, account, forecast_file)

    def finish() -> tuple[JointSpectra, Config]:
        assert inputs is not None
        outside = {name: own.observation for name, own in inputs.outside.items()}
        rows = Rows(forecast_file)
        with rows._opened():
            spectra = measure_jointly(mocks, rows, shells, outside, inputs.shared)
        if spectra.mocks < ENOUGH_MOCKS:
            account.warnings.append(
                f"The covariance in spectra.sacc comes from {spectra.mocks} mocks. It can be inverted, but "
                f"with fewer than {ENOUGH_MOCKS} it understates the error of an amplitude. Raise mocks."
            )
        return spectra, config

    return world.on_root(finish)
