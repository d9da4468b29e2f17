import shutil

import h5py
import numpy as np
import pytest
from result_files import DIVERGED, DONE, FORMULA, MARKUP, real_run, troubled_file

from hybrid_mpi import InputError, Results
from tools.support.commands import finish, start_python


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    return Results(real_run(tmp_path_factory.getbasetemp()))


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    return Results(troubled_file(tmp_path_factory.getbasetemp()))


def raw(results, name):
    with h5py.File(results.path, "r") as file:
        return file[name][:]


def test_only_sealed_rows_are_used(troubled):
    counts = troubled.counts("some")
    assert (counts.done, counts.failed, counts.damaged, counts.pending) == (34, 2, 1, 3)
    np.testing.assert_array_equal(troubled.mocks("some"), DONE)
    errors = troubled.errors("some", "none")
    assert (errors.mocks, errors.diverged) == (34, 0)
    assert (errors.bias == 0.5).all()
    assert (errors.scatter == 0).all()


def test_diverged_rows_are_counted_and_skipped_only_on_request(troubled):
    kept = troubled.errors("some", "additive", [(2, 20)])
    assert (kept.mocks, kept.diverged) == (34, len(DIVERGED))
    assert kept.median == pytest.approx(0.1)
    assert np.isnan(kept.bias)
    skipped = troubled.errors("some", "additive", [(2, 20)], skip_diverged=True)
    assert (skipped.mocks, skipped.diverged) == (32, 0)
    assert skipped.bias == pytest.approx(-0.1)
    paired = troubled.difference("some", "none", "additive", [(2, 20)], skip_diverged=True)
    assert (paired.mocks, paired.wins) == (32, 0)
    assert paired.median == pytest.approx(0.4)
    assert troubled.delta_chi2("some", "additive").diverged == len(DIVERGED)
    for call in (troubled.covariance, troubled.over_cleaning):
        with pytest.raises(InputError, match="diverged in 2 of the 34"):
            call("some", "additive")


def test_bandpower_statistics(troubled):
    reference = raw(troubled, "reference_bandpower")[0, DONE]
    np.testing.assert_allclose(troubled.covariance("some"), np.atleast_2d(np.cov(reference.T)))
    np.testing.assert_allclose(
        troubled.covariance("some", "none"), 1.5**2 * troubled.covariance("some"), 1e-3
    )
    loss = troubled.over_cleaning("some", "additive", skip_diverged=True)
    np.testing.assert_allclose(loss.fraction, 0.1, 1e-5)
    cleaned = troubled.read("bandpower", "some", "additive")[2:].mean(axis=0)
    np.testing.assert_allclose(loss.correct(cleaned)[0], reference[2:].mean(axis=0), 1e-5)
    chi2 = troubled.delta_chi2("some", "none", (2, 4))
    assert chi2.value == pytest.approx((0.5 / 0.1) ** 2, abs=3 * chi2.error)


def test_a_scenario_without_rows_gives_nan(troubled):
    assert np.isnan(troubled.errors("unstarted", "none").median).all()
    assert np.isnan(troubled.difference("unstarted", "none", "additive", [(2, 9)]).wins).all()
    assert np.isnan(troubled.slope("unstarted", "none").value)
    assert np.isnan(troubled.detection("unstarted", "additive").false_alarms)
    assert np.isnan(troubled.recovery("unstarted", "additive", "beta").recovered).all()


def test_noisy_runs_are_judged_on_bandpowers(real):
    ratio = raw(real, "bandpower")[0, :, 1] / raw(real, "reference_bandpower")[0]
    errors = real.errors(MARKUP, "additive")
    np.testing.assert_allclose(errors.median, np.median(np.abs(ratio - 1), axis=0), atol=1e-6)
    np.testing.assert_array_equal(errors.ell_max, raw(real, "band_upper"))
    np.testing.assert_allclose(errors.bias, -real.over_cleaning(MARKUP, "additive").fraction)


def test_bands_and_redshift_estimators_match_plain_h5py(real):
    ell = raw(real, "ell")
    for spectrum, values in {
        "pseudo": raw(real, "rel_error")[1, :, 2],
        "redshift-II": raw(real, "redshift/rel_error")[1, :, 2, 1],
    }.items():
        inside = values[:, (ell >= 10) & (ell <= 30)].astype(float)
        errors = real.errors(FORMULA, "hybrid", [(10, 30)], spectrum=spectrum)
        assert errors.median == pytest.approx(np.median(np.abs(inside), axis=0).mean())
        assert errors.bias == pytest.approx(inside.mean())


def test_recovery_and_detection_find_what_was_injected(real):
    index = real.templates.index("airmass")
    found = real.recovery(MARKUP, "additive", "epsilon")
    assert found.injected[index] == pytest.approx(0.15)
    assert found.recovered[index] == pytest.approx(0.15, abs=4 * found.error[index])
    assert np.isnan(real.recovery(MARKUP, "additive", "beta").recovered).all()
    detection = real.detection(MARKUP, "additive")
    assert detection.detected == detection.rate[index] == 1
    assert detection.false_alarms == pytest.approx(np.delete(raw(real, "active")[0, :, 1], index, 1).mean())
    assert np.isnan(real.detection(MARKUP, "none").detected)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("sume", "none"), {}, "Did you mean 'some'"),
        (("some", "hybrid"), {}, "Choose from: none, additive"),
        (("some", "none", [(2, 33)]), {}, "within ℓ 2–32"),
        (("some", "none", [(9, 3)]), {}, "must run upwards"),
        (("some", "none", (2, 20)), {}, "A band is a pair"),
        (("some", "none", []), {}, "at least one"),
        (("some", "none"), {"spectrum": "redshift-I"}, "no spectrum 'redshift-I'"),
    ],
)
def test_bad_selections_say_what_would_do(troubled, arguments, options, message):
    with pytest.raises(InputError, match=message):
        troubled.errors(*arguments, **options)


def test_a_live_file_is_shown_as_it_was_opened(troubled, real, tmp_path):
    path = shutil.copy(troubled.path, tmp_path)
    results = Results(path)
    with h5py.File(path, "r+") as file:
        file["rel_error"][0, 6], file["seal"][0, 6] = 9, 1  # a row in the middle of being written
    assert (results.errors("some", "none").bias == 0.5).all()
    shutil.copy(real.path, path)
    with pytest.raises(InputError, match="Open it again"):
        results.errors("some", "none")


def test_needs_neither_mpi_nor_plotting(troubled):
    code = (
        "import sys; sys.modules['mpi4py.MPI'] = sys.modules['matplotlib'] = None\n"
        "from hybrid_mpi.cli import main; sys.exit(main(['summary', sys.argv[1]]))"
    )
    assert "34 of 80 rows done" in finish(start_python("-c", code, troubled.path)).stdout
