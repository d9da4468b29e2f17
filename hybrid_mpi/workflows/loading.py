"""From a config to a pipeline, with every input read."""

from dataclasses import replace

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.injection import unknown_templates
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.survey.load import load_survey


def load_pipeline(config: Config) -> Pipeline:
    try:
        survey = load_survey(config)
    except InputError as error:
        scenarios = config.scenarios.items() if config.templates else ()
        misspelt = [fault for item in scenarios for fault in unknown_templates(*item, config.templates)]
        raise InputError(*error.args, *misspelt) from None
    if config.sky.mock_maps is None:
        return Pipeline(config, survey)
    from hybrid_mpi.survey.mock_maps import MockSkies  # brings in the slow file readers

    skies = MockSkies(config.sky.mock_maps, survey, config.mocks)
    note = "The skies come from sky.mock_maps; the mocks that calibrate the methods stay lognormal."
    survey = replace(survey, hashes=survey.hashes | skies.hashes, notes=(*survey.notes, note))
    return Pipeline(config, survey, skies)
