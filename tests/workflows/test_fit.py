"""From simulated, contaminated quasars and a lensing map, through `clean`, to their true parameters."""

import csv
import json
import shutil
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import sacc
from conftest import skip_unless

import hybrid_mpi
from hybrid_mpi import InputError
from hybrid_mpi.analysis.inference.inputs import INPUTS_FILE, LikelihoodInputs
from hybrid_mpi.analysis.inference.posterior import as_text
from hybrid_mpi.cli import main
from hybrid_mpi.report.fit import FIT_FILES
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.workflows.fit import _failed_tests
from tools.studies.fit_coverage import BIAS, FREE, QuasarSurveys

pytestmark = pytest.mark.slow
F_NL, COSMOLOGY = 75, {"nonlinear": False, "m_nu": 0}


@pytest.fixture(scope="module")
def surveys():
    skip_unless(find_spec("camb"), "CAMB is not installed; it is the extra hybrid_mpi[theory]")
    return QuasarSurveys(16, **COSMOLOGY)


@pytest.fixture(scope="module")
def folder(surveys, tmp_path_factory):
    config = surveys.config(1, F_NL, 20, "deprojection")
    config["clean"] |= {"compare": ["additive"], "compare_in_covariance": True}
    hybrid_mpi.clean(config, path := tmp_path_factory.mktemp("fit") / "out", quiet=True)
    return path


def test_the_command_finds_the_true_parameters(folder, capfd):
    assert main(["fit", str(folder), "--parameters", "bias", "f_nl", "lensing", "--format", "json"]) == 0
    found = json.loads(capfd.readouterr().out)
    assert list(found["parameters"]) == FREE
    for own, true in zip(found["parameters"].values(), [*BIAS, F_NL, 1], strict=True):
        assert own["value"] == pytest.approx(true, abs=3 * own["error"])
        assert own["error"] < 0.5 * true
    assert list(found["pairs"]) == ["a*a", "a*b", "a*kappa", "b*b", "b*kappa"]
    assert found["dof"] == sum(own["dof"] for own in found["pairs"].values()) - 4
    assert found["p_value"] > 0.001
    assert json.loads((folder / "fit.json").read_text()) == found
    assert all((folder / name).stat().st_size for name in FIT_FILES)
    median = np.median(np.loadtxt(folder / "fit_samples.txt")[:, 2])
    assert median == pytest.approx(found["parameters"]["f_nl"]["median"], rel=1e-5)
    assert [row["parameter"] for row in csv.DictReader(as_text(found, "csv").splitlines())] == FREE
    assert "In ℓ 2–31, χ² = " in as_text(found, "table")


def test_a_shell_and_a_range_can_be_chosen(folder, tmp_path):
    found = hybrid_mpi.fit(folder, "bias", (14, 40), shells=["b"], cosmology={"f_nl": F_NL}, output=tmp_path)
    assert (list(found["parameters"]), list(found["pairs"])) == (["bias_b"], ["b*b", "b*kappa"])
    assert found["ell"] == [14, 31]
    own = found["parameters"]["bias_b"]
    assert own["value"] == pytest.approx(BIAS[1], abs=4 * own["error"])
    assert (tmp_path / "fit.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": ["fnl"]}, "no parameter 'fnl'.*f_nl"),
        ({"parameters": ["f_nl"]}, "bias_a is neither fitted nor known"),
        ({"ell": (3, 4)}, "No bandpower lies wholly within"),
        (
            {"ell": (2, 4), "shells": "a", "parameters": ["bias", "f_nl", "lensing"]},
            "cannot fix 3 parameters",
        ),
        ({"shells": ["c"]}, "no shell 'c'"),
        ({"cosmology": {"sigma8": 9}}, r"cosmology\.sigma8"),
    ],
)
def test_bad_arguments_are_refused(folder, arguments, message):
    with pytest.raises(InputError, match=message):
        hybrid_mpi.fit(folder, **arguments)


def test_it_says_what_is_missing(folder, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"a redshift in a \[shells\.NAME\] table"):
        hybrid_mpi.fit(tmp_path)
    inputs = LikelihoodInputs.load(folder / INPUTS_FILE)
    replace(inputs, tracers=inputs.tracers | {"b": {"quantity": "galaxy_density"}}).save(
        tmp_path / INPUTS_FILE
    )
    with pytest.raises(InputError, match=r"shells\.b\.redshift: .*Add it to the config"):
        hybrid_mpi.fit(tmp_path)
    shutil.copy(folder / "summary.json", tmp_path / INPUTS_FILE)
    with pytest.raises(InputError, match="cannot be read"):
        hybrid_mpi.fit(tmp_path)
    monkeypatch.setitem(sys.modules, "camb", None)
    with pytest.raises(InputError, match="pip install camb"):
        hybrid_mpi.fit(folder, cosmology={"h": 0.72})


def test_a_failed_verdict_of_a_fitted_shell_is_a_warning(folder, tmp_path):
    cleaning = json.loads((folder / "summary.json").read_text())
    first, *others = cleaning["shells"]
    for name, own in cleaning["shells"].items():
        own["verdict"] |= {"passed": name != first, "remaining": ["dust"] * (name == first)}
    cleaning["verdict"]["remaining"] = [f"{first}*{others[0]}"]
    (tmp_path / "summary.json").write_text(json.dumps(cleaning))
    (warning,) = _failed_tests(tmp_path, None)
    assert f"null tests for {first} (dust); {first}*{others[0]}." in warning
    assert not list(_failed_tests(tmp_path, others))


def test_the_methods_difference_is_not_judged_by_errors_that_hold_it(folder):
    shell = next(iter(json.loads((folder / "summary.json").read_text())["shells"].values()))
    bands, other = shell["bandpowers"], shell["comparison"]["additive"]
    own = np.sqrt(np.square(bands["debiased_error"]) - np.square(bands["doubts"]["method"]))
    moved = np.subtract(other["bandpowers"]["debiased"], bands["debiased"])
    np.testing.assert_allclose(other["difference"]["in_errors"], moved / own, rtol=1e-6)


def test_the_sacc_file_holds_the_transfer_function(folder):
    data, inputs = (
        sacc.Sacc.load_fits(str(folder / "spectra.sacc")),
        LikelihoodInputs.load(folder / INPUTS_FILE),
    )
    transfer, pivot = (np.array(data.get_tag(tag, tracers=("b", "b"))) for tag in ("transfer", "pivot"))
    at = inputs.labels.index("b*b")
    assert transfer == pytest.approx(inputs.transfer[at])
    assert pivot / data.get_mean(tracers=("b", "b")) == pytest.approx(inputs.pivot[at] / inputs.values[at])
    # Six templates take a good part of the first band's 14 modes, and little of the last one's 120.
    assert inputs.transfer[:, 0].mean() < 0.85
    assert inputs.transfer[:, -1] == pytest.approx(1, abs=0.1)


def test_the_methods_difference_joins_the_covariance(folder):
    shell = json.loads((folder / "summary.json").read_text())["shells"]["a"]
    bands, other = shell["bandpowers"], shell["comparison"]["additive"]["bandpowers"]
    difference = np.subtract(other["debiased"], bands["debiased"])
    assert bands["doubts"]["method"] == pytest.approx(
        np.abs(difference), rel=0.02, abs=0.02 * difference.std()
    )
    inputs, size = LikelihoodInputs.load(folder / INPUTS_FILE), len(difference)
    covariance = (inputs.mock_covariance + inputs.further_covariance)[:size, :size]
    # The fit's own model takes the place of the mocks' spectrum, and so of that one's error.
    whole = np.diag(covariance) + np.square(bands["doubts"]["spectrum"])
    assert whole == pytest.approx(np.square(bands["debiased_error"]), rel=1e-6, abs=0)
    assert (np.diag(inputs.further_covariance)[:size] >= np.square(bands["doubts"]["method"])).all()


def test_the_forecast_gives_shifts_of_f_nl_and_lensing(folder):
    shifts = hybrid_mpi.Results(folder / "forecast.h5").shifts()["fitted"]
    uncleaned, cleaned = shifts["none"], shifts["deprojection"]
    assert uncleaned["f_nl"].shift > uncleaned["f_nl"].sigma
    assert uncleaned["f_nl"].debiased_verdict == uncleaned["f_nl"].verdict == "too large"
    assert cleaned["f_nl"].cost < uncleaned["f_nl"].cost
    assert cleaned["amplitude_kappa"].sigma == pytest.approx(0.09, rel=0.5)  # the error that `fit` finds


def test_the_mocks_of_a_run_have_magnification_and_lensing(surveys, tmp_path):
    shells = {"q": {"redshift": [1.6, 0.25], "bias": 2.0, "magnification": 0.8}}
    table = {"mocks": 20, "methods": ["none"], "sky": {"nside": 16, "full_sky": True}, "scenarios": {"s": {}}}
    table |= {"shells": shells, "cosmology": COSMOLOGY, "cmb_lensing": {}, "hybrid": {"null_mocks": 20}}
    results = hybrid_mpi.run(table, tmp_path / "out.h5", quiet=True)
    wanted = hybrid_mpi.theory(shells, 47, COSMOLOGY, lensing="k")["q", "k"] * pixel_window(16) ** 2
    cross = results.pair("q*cmb_lensing")
    measured = cross.read("reference_bandpower", "s")
    error = measured.std(axis=0) / np.sqrt(len(measured))
    assert (np.abs(measured.mean(axis=0) - cross.constant("band_window") @ wanted) < 4 * error).all()
    assert (measured.mean(axis=0) > 8 * error).all()
    assert results.shifts()["s"]["none"]["amplitude_cmb_lensing"].verdict == "good"
