"""The built-in responses are valid contaminations, which the linear model does not describe."""

import numpy as np
import pytest

from hybrid_mpi import InputError
from hybrid_mpi.survey.builtin import builtin_maps
from hybrid_mpi.survey.builtin_responses import RESPONSE_NAMES, builtin_response
from hybrid_mpi.survey.templates import standardise


@pytest.fixture(scope="module", params=[(16, 3), (64, 8)], ids=str)
def survey(request):
    footprint, raw = builtin_maps(*request.param)
    return {name: standardise(values, footprint)[0] for name, values in raw.items()}, footprint


@pytest.mark.parametrize("name", RESPONSE_NAMES)
def test_is_positive_normalised_and_not_linear(survey, name):
    templates, footprint = survey
    multiplicative, additive = builtin_response(name, templates, footprint)
    assert multiplicative.min() > 0.05
    assert footprint.mean(multiplicative) == pytest.approx(1)
    assert footprint.mean(additive) == pytest.approx(0, abs=1e-12)
    effect = footprint.centre((1 + additive) * multiplicative)
    design = np.array(list(templates.values())).T
    left = effect - design @ np.linalg.lstsq(design, effect, rcond=None)[0]
    assert 0.04 < effect.std() < 0.3
    assert left.std() > 0.15 * effect.std()


def test_names_what_is_wrong(survey):
    templates, footprint = survey
    with pytest.raises(InputError, match="saturating"):
        builtin_response("saturated", templates, footprint)
    with pytest.raises(InputError, match="lacks fwhmg"):
        builtin_response("stars", {"stars": templates["stars"]}, footprint)
