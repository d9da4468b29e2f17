"""`shifts` and `Results.shifts` on files of one shell."""

import csv
import io
import json
import lzma
from pathlib import Path

import h5py
import numpy as np
import pytest
from result_files import DIVERGED, DONE, FORMULA, troubled_file

from hybrid_mpi import InputError, Results, run
from hybrid_mpi.cli import main
from tools.support.invented_results import invent_results

ELL = np.arange(96)
WAVE = 1e-4 * np.cos(ELL / 15)  # a derivative that changes sign


@pytest.fixture(scope="module")
def wrong_mean(tmp_path_factory):
    config = {
        "mocks": 5,  # fewer than the bandpowers
        "methods": ["none"],
        "sky": {"nside": 32, "mean_count": 50},
        "hybrid": {"null_mocks": 40},
        "scenarios": {FORMULA: {"mean_error": 0.05}},
    }
    return run(config, tmp_path_factory.mktemp("shifts") / "mean.h5").path


@pytest.fixture(scope="module")
def waved(tmp_path_factory):
    """`none` leaves 3 units of WAVE, and `additive` doubles the first bandpower alone."""
    folder = tmp_path_factory.mktemp("shifts")
    table = {"mocks": 60, "methods": ["none", "additive"], "sky": {"nside": 32}, "scenarios": {"s": {}}}
    with h5py.File(invent_results(folder / "empty.h5", table, lambda *_: None)) as file:
        windows, spectrum = file["band_window"][:], file["survey/achieved_spectrum"][:]

    def fill(scenario, rows):
        reference = windows @ spectrum * np.random.default_rng(0).normal(1, 0.1, (60, len(windows)))
        rows["reference_bandpower"][:], rows["bandpower"][:] = reference, reference[:, None]
        rows["bandpower"][:, 0] += 3 * windows[:, 2:] @ WAVE[2:]
        rows["bandpower"][:, 1, 0] *= 2

    return invent_results(folder / "waved.h5", table, fill)


def printed(capsys, *words, code=0):
    capsys.readouterr()
    assert main(["shifts", *map(str, words)]) == code
    return capsys.readouterr()


def test_a_wrong_mean_density_shifts_the_amplitude_by_its_square(wrong_mean, capsys):
    output = printed(capsys, wrong_mean, "--format", "json")
    found = json.loads(output.out)[FORMULA]["none"]
    assert found["amplitude"]["shift"] == pytest.approx(1 / 1.05**2 - 1, rel=1e-4)
    assert found["bias"]["shift"] == pytest.approx(found["amplitude"]["shift"] / 2)
    assert found["amplitude"]["shift_error"] < 1e-5
    assert found["amplitude"]["scatter"] == pytest.approx(
        (1 - 1 / 1.05**2) * found["amplitude"]["sigma"], rel=1e-3
    )
    assert "With 5 mocks" in output.err


def test_the_formats_agree_and_names_are_no_formulas(wrong_mean, capsys):
    shift = Results(wrong_mean).shifts()[FORMULA]["none"]["amplitude"]
    row = next(csv.DictReader(io.StringIO(printed(capsys, wrong_mean, "--format", "csv").out)))
    assert (row["scenario"], row["parameter"], row["verdict"]) == (f"'{FORMULA}", "amplitude", shift.verdict)
    assert float(row["sigma"]) == pytest.approx(shift.sigma)
    table = printed(capsys, wrong_mean).out
    assert "-0.093 " in table
    assert "Fitted alone, with all else fixed: amplitude and bias." in table


def test_the_first_released_format_gives_shifts(tmp_path, capsys):
    packed = Path(__file__).parents[1] / "releases" / "format-1.h5.xz"
    (path := tmp_path / "old.h5").write_bytes(lzma.decompress(packed.read_bytes()))
    found = json.loads(printed(capsys, path, "--format", "json").out)
    assert found["uncontaminated"]["none"]["amplitude"]["shift"] == 0
    none, adaptive = (found["both"][method]["amplitude"] for method in ("none", "adaptive"))
    assert none["shift"] > 5 * none["sigma"] > 5 * abs(adaptive["shift"]) > 0


def test_a_range_of_multipoles_takes_only_whole_bandpowers(waved):
    results = Results(waved)
    share_of_modes = (12**2 - 2**2) / (62**2 - 2**2)
    assert results.shifts()["s"]["additive"]["amplitude"].shift == pytest.approx(share_of_modes, rel=0.05)
    cut = results.shifts((3, 1000))
    assert cut.band == (12, 61)
    assert cut["s"]["additive"]["amplitude"].shift == 0


def test_a_derivative_with_negative_values_comes_back_from_an_array_and_from_files(waved, tmp_path, capsys):
    shifts = Results(waved).shifts(derivatives={"w": WAVE}, together=["w", "bias"])
    assert shifts["s"]["none"]["w"].shift == pytest.approx(3, rel=1e-4)
    assert shifts["s"]["none"]["bias"].shift == pytest.approx(0, abs=1e-5)
    assert "Fitted together: w and bias." in shifts.notes
    tables = {
        "ell w other": [ELL, WAVE, ELL**2.0],
        "ell D_l": [ELL, WAVE * ELL * (ELL + 1) / (2 * np.pi)],
        "": [ELL[2::3], WAVE[2::3]],
    }
    for header, columns in tables.items():
        np.savetxt(path := tmp_path / "wave.txt", np.transpose(columns), header=header)
        found = json.loads(printed(capsys, waved, "--derivative", f"w={path}", "--format", "json").out)
        assert found["s"]["none"]["w"]["shift"] == pytest.approx(3, rel=5e-3)


def test_a_free_amplitude_widens_the_error_of_a_parameter_that_resembles_it(waved):
    results = Results(waved)
    with h5py.File(waved) as file:
        steeper = {"n": file["survey/spectrum"][:] * np.log(ELL + 1)}
    alone, joint = (results.shifts(derivatives=steeper, together=free) for free in (None, ["n", "amplitude"]))
    assert joint["s"]["none"]["n"].sigma > 2 * alone["s"]["none"]["n"].sigma


def test_diverged_mocks_are_counted_whether_kept_or_skipped(tmp_path_factory, capsys):
    path = troubled_file(tmp_path_factory.getbasetemp())
    kept, skipped = (Results(path).shifts(skip_diverged=skip) for skip in (False, True))
    shift = kept["some"]["additive"]["amplitude"]
    assert (shift.mocks, shift.diverged, shift.verdict) == (len(DONE), len(DIVERGED), "diverged")
    assert kept["some"]["none"]["amplitude"].shift == pytest.approx(0.5)
    shift = skipped["some"]["additive"]["amplitude"]
    assert (shift.mocks, shift.skipped, shift.shift) == (len(DONE) - 2, 2, pytest.approx(-0.1))
    output = printed(capsys, path, "--format", "json")
    found = json.loads(output.out)
    assert found["some"]["additive"]["amplitude"]["shift"] is None
    assert found["unstarted"]["none"]["amplitude"]["sigma"] is None
    assert f"additive in 2 of {len(DONE)} mocks of some" in output.err
    assert "2 skipped" in printed(capsys, path, "--skip-diverged").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"band": (3, 15)}, "No bandpower lies wholly within"),
        ({"band": 20}, "is a pair"),
        ({"together": ["amplitude", "bias"]}, "cannot tell amplitude, bias apart"),
        ({"together": ["amplitdue"]}, "Did you mean 'amplitude'"),
        ({"derivatives": {"bias": WAVE}}, "is taken"),
        ({"derivatives": {"w": WAVE[:30]}}, "has ℓ 2–29, but the fit takes ℓ 2–61"),
        ({"derivatives": {"w": 0 * WAVE}}, "zero everywhere"),
        ({"derivatives": {"w": np.where(ELL == 7, np.nan, WAVE)}}, "no number at ℓ = 7"),
        ({"derivatives": {"w": np.ones((3, 96))}}, "one-dimensional"),
        ({"derivatives": {"w": "absent.txt"}}, "does not exist"),
        ({"derivatives": WAVE}, "by name"),
        ({"methods": ["nome"]}, "Did you mean 'none'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(waved, arguments, cause):
    with pytest.raises(InputError, match=cause):
        Results(waved).shifts(**arguments)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--derivative", "table.txt"], "is not NAME=FILE"),
        (["--derivative-column", "2"], "needs --derivative"),
        (["--ell", "2-11,30-40"], "not one range"),
    ],
)
def test_bad_options_exit_with_2(waved, capsys, words, cause):
    assert cause in printed(capsys, waved, *words, code=2).err
