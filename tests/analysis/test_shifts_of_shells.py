"""Shifts from the auto- and cross-spectra of several shells, with tables and with theory."""

import numpy as np
import pytest
from shell_runs import EAST, NSIDE, SPECTRUM, two_shells

from hybrid_mpi import InputError, figures, run
from hybrid_mpi.analysis.shifts import fit, measure
from hybrid_mpi.analysis.shifts.parameters import FittedSpectra
from hybrid_mpi.sky.pixel_window import pixel_window

pytestmark = pytest.mark.slow

F_NL = 5


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Two masks and shared galaxies. Only b's mean density is wrong."""
    config = two_shells(
        {"mean_count": 20},
        {"mean_count": 40, "mask": EAST, "shared": {"a": 0.5}},
        mocks=100,
        methods=["none"],
        spectra={"band_width": 6},
        scenarios={"off": {"shells": {"b": {"mean_error": 0.05}}}},
    )
    return run(config, tmp_path_factory.mktemp("shifts") / "tables.h5")


@pytest.fixture(scope="module")
def theories(tmp_path_factory):
    """The same skies without f_NL, and with it."""
    pytest.importorskip("camb")
    folder = tmp_path_factory.mktemp("shifts")
    shells = {"a": {"redshift": [0.6, 0.08], "bias": 2.0}, "b": {"redshift": [0.8, 0.1], "bias": 2.4}}
    config = two_shells(mocks=80, methods=["none"], shells=shells, scenarios={"s": {}})
    return [run(config | {"cosmology": {"f_nl": value}}, folder / f"{value}.h5") for value in (0, F_NL)]


def test_one_shells_wrong_mean_moves_its_own_bias(tables):
    found = tables.shifts()["off"]["none"]
    assert list(found) == ["amplitude", "bias_a", "bias_b"]
    # Its auto-spectrum says (1/1.05² − 1)/2, and the cross-spectrum 1/1.05 − 1.
    assert found["bias_b"].shift == pytest.approx(-0.047, abs=0.001)
    assert found["bias_a"].shift == pytest.approx(0, abs=0.001)
    assert 1 / 1.05**2 - 1 < found["amplitude"].shift < 0


def test_a_shell_can_be_fitted_alone(tables):
    for alone in (tables.shifts(shells=["b"]), tables.shell("b").shifts()):
        assert alone["off"]["none"]["amplitude"].shift == pytest.approx(1 / 1.05**2 - 1)
        assert alone.biases == ["bias_b"]
    with pytest.raises(InputError, match="no shell 'c'"):
        tables.shifts(shells=["c"])
    with pytest.raises(InputError, match="fitted with its shells' own spectra"):
        tables.pair("a*b").shifts()


def test_the_gaussian_guess_knows_the_masks_and_the_shared_noise(tables):
    spectra = FittedSpectra(tables, (8, 31))
    guess, reference = spectra.guess(), spectra.reference("off")
    white = np.linalg.solve(np.linalg.cholesky(guess), (reference - reference.mean(axis=0)).T)
    variances = np.linalg.eigvalsh(np.cov(np.hstack(list(white))))
    assert variances.min() > 0.75
    assert variances.max() < 1.6  # lognormal fields and narrow bands add to Knox's


def test_gaussian_weights_are_nearly_as_good_as_the_mocks_own(tables, monkeypatch):
    gaussian = tables.shifts()["off"]["none"]["bias_b"]
    monkeypatch.setattr(fit, "MOCKS_A_BANDPOWER", 1)
    estimated = tables.shifts()["off"]["none"]["bias_b"]
    assert gaussian.sigma != estimated.sigma == pytest.approx(gaussian.sigma, rel=0.15)


def test_a_derivative_has_a_column_for_each_pair(tables, tmp_path):
    by_pair = {"a*a": 0 * SPECTRUM, "b*a": 0.3 * SPECTRUM, "b*b": SPECTRUM / 2}  # that of ln b
    columns = np.transpose([np.arange(len(SPECTRUM)), *by_pair.values()])
    np.savetxt(tmp_path / "d.txt", columns, header=" ".join(["ell", *by_pair]))
    derivatives = {"array": by_pair, "file": tmp_path / "d.txt"}
    alone = tables.shifts(derivatives=derivatives)["off"]["none"]
    assert alone["file"].shift == pytest.approx(alone["array"].shift)
    found = tables.shifts(derivatives=derivatives, together=["file", "bias_a"])["off"]["none"]
    assert found["file"].shift == pytest.approx(found["bias_b"].shift, rel=0.05)
    with pytest.raises(InputError, match=r"none named a\*a, a\*b, b\*b"):
        tables.shifts(derivatives={"x": SPECTRUM})


def test_the_f_nl_of_the_mocks_comes_back(theories, monkeypatch):
    def change(start, end):
        """As if cleaning had turned one run's skies into the other's."""
        other = FittedSpectra(end, None).reference("s")
        monkeypatch.setattr(FittedSpectra, "cleaned", lambda *_: other)
        return start.shifts(together=["f_nl", "bias"])["s"]["none"]

    up, down = change(*theories), change(*theories[::-1])
    # The spectra are quadratic in f_NL, so the slope at one end gives too much, and the other too little.
    assert 1.15 * F_NL > up["f_nl"].shift > -down["f_nl"].shift > 0.85 * F_NL
    mean, error = (up["f_nl"].shift - down["f_nl"].shift) / 2, up["f_nl"].shift_error
    assert mean == pytest.approx(F_NL, abs=3 * error)
    assert error < 0.05 * F_NL
    assert abs(up["bias_a"].shift) < 0.3 * up["bias_a"].sigma


def test_a_users_derivative_gets_the_pixel_window_that_theory_got(theories):
    results = theories[0]
    stored = results.constant("pairs/derivative")[list(results.constant("pairs/parameter")).index("f_nl")]
    bare = dict(zip(results.pairs, stored / pixel_window(NSIDE) ** 2, strict=True))
    shifts = results.shifts(derivatives={"mine": bare}, together=["mine", "bias"])
    assert shifts.fits["f_nl"] == ("f_nl", "bias_a", "bias_b")
    assert shifts["s"]["none"]["mine"].sigma == pytest.approx(shifts["s"]["none"]["f_nl"].sigma)


def test_a_range_too_narrow_for_f_nl_says_so_and_keeps_the_rest(theories):
    shifts = theories[0].shifts((2, 11), shells=["a"])
    assert [shift.verdict for shift in shifts["s"]["none"].values()] == ["good", "good", "unknown"]
    assert "cannot tell f_nl, bias_a apart" in shifts.warnings[0]


def test_the_picture_shows_each_methods_shift_in_sigma_and_the_worst_bias(tables):
    shifts = tables.shifts()
    found = shifts["off"]["none"]
    for axes, name in zip(figures(shifts)["shifts-off"].axes, ("amplitude", "bias_b"), strict=True):
        point, _, (bar,) = axes.containers[0]
        assert point.get_xdata()[0] == pytest.approx(found[name].shift / found[name].sigma)
        assert np.ptp(bar.get_segments()[0][:, 0]) == pytest.approx(
            2 * found[name].scatter / found[name].sigma
        )
        assert axes.texts[0].get_text() == f"{found[name].cost:.2f} {found[name].verdict}"


def test_a_residual_on_large_scales_is_good_from_the_band_above_it(tables, monkeypatch):
    reference = FittedSpectra(tables, None).reference("off")
    excess = 3 * reference.mean(axis=0) * (tables.bandpower_ranges[:, 1] < 14)
    monkeypatch.setattr(FittedSpectra, "cleaned", lambda own, *_: (reference + excess)[..., own._chosen])
    monkeypatch.setattr(measure, "UNCORRECTED", "")  # so that `none` counts as a cleaning
    found = tables.shifts()["off"]["none"]["amplitude"]
    assert (found.verdict, found.debiased_verdict, found.good_from_ell) == ("too large", "good", 14)
    assert tables.shifts((8, 31))["off"]["none"]["amplitude"].verdict == "too large"
    assert tables.shifts((14, 31))["off"]["none"]["amplitude"].verdict == "good"
