"""The realistic benchmark's score is the stated one, and a second call runs only what is missing."""

import numpy as np
import pytest

from hybrid_mpi import Results
from tools.studies import realistic, realistic_cases


def test_a_method_may_carry_options():
    assert realistic.method_table("isd") == {"methods": ["isd"]}
    options = {"setup": "regressis", "trees": 5}
    assert realistic.method_table("forest:setup=regressis,trees=5") == {
        "methods": ["forest"],
        "forest": options,
    }


@pytest.mark.slow
def test_scores_the_built_in_survey_and_resumes(tmp_path, capsys, monkeypatch):
    case = realistic_cases.all_cases(32)["builtin-deep"]
    case.table["scenarios"] = {"stars": {"response": "stars"}}
    case.table["hybrid"] = {"null_mocks": 60, "xi_mocks": 3, "steps": 30}
    monkeypatch.setattr(realistic, "all_cases", lambda *_: {"small": case})
    arguments = [str(tmp_path), "none", "--mocks", "3"]
    assert realistic.main(arguments) == 0
    first = capsys.readouterr()

    errors = {}
    for method in ("none", "hybrid"):
        results = Results(tmp_path / "small" / f"{method}.h5")
        reference = results.read("reference_bandpower", "stars")
        error = np.median(abs(results.read("bandpower", "stars", method) - reference), axis=0)
        centres = results.bandpower_ranges.mean(axis=1)
        ranges = (centres < 22, (centres >= 22) & (centres <= 32), centres > 32)
        errors[method] = np.array([(error / reference.mean(axis=0))[bands].mean() for bands in ranges])
    printed = float(first.out.split("| `none` | ")[1].split()[0])
    assert printed == pytest.approx(np.prod(errors["none"] / errors["hybrid"]) ** (1 / 3), abs=1e-3)

    assert realistic.main(arguments) == 0
    again = capsys.readouterr()
    assert (again.out, again.err) == (first.out, "")
