"""From a config to a pipeline, with every input read."""

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.injection import unknown_templates
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.survey.load import load_survey
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.scenario_maps import load_scenario_maps


def load_inputs(config: Config, theory: Floats | None = None) -> tuple[Pipeline, InputRecord]:
    """Of one shell. `theory` takes the place of sky.spectrum."""
    try:
        survey, account = load_survey(config.sky, config.templates, config.hybrid.n_sigma, theory)
    except InputError as error:
        named = config.templates and not any(source.may_be_set for source in config.templates.values())
        scenarios = config.scenarios.items() if named else ()
        misspelt = [
            fault
            for name, scenario in scenarios
            for fault in unknown_templates(f"scenarios.{name}.", scenario, config.templates)
        ]
        raise InputError(*error.args, *misspelt) from None
    maps, skies = load_scenario_maps(config.scenarios, survey, account), None
    if config.sky.mock_maps is not None:
        from hybrid_mpi.survey.mock_maps import MockSkies  # brings in the slow file readers

        skies = MockSkies(config.sky.mock_maps, survey, config.mocks)
        account.hashes |= skies.hashes
        account.notes.append(
            "The skies come from sky.mock_maps; the mocks that calibrate the methods stay lognormal."
        )
    pipeline = Pipeline(config, survey, maps, skies)
    account.warnings += pipeline.warnings
    return pipeline, account


def load_pipeline(config: Config) -> Pipeline:
    return load_inputs(config)[0]
