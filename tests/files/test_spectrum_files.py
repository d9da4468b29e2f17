"""One spectrum, however it was saved."""

import h5py
import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from sample_files import power_law, text_file

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.files.spectra.reader import read_spectrum

ELL = np.arange(61)
CL = power_law(ELL)
DL = ELL * (ELL + 1) * CL / (2 * np.pi)
EXPECTED = np.where(ELL >= 2, CL, 0)[:41]


def spectrum(path, lmax=40, **settings):
    return read_spectrum(SpectrumSource(path=path, **settings), lmax=lmax)


@pytest.fixture
def saved(tmp_path):
    def save(*columns, header=""):
        np.savetxt(tmp_path / "cl.txt", np.transpose(columns), header=header, encoding="utf-8")
        return tmp_path / "cl.txt"

    return save


def rows(pattern="{} {:.16e}"):
    return [pattern.format(ell, cl) for ell, cl in zip(ELL[2:], CL[2:], strict=True)]


def _npz(path, **arrays):
    with path.open("wb") as stream:
        np.savez(stream, **arrays)


TEXTS = {
    "commas": "\n".join(["ell,cl", *rows("{},{}")]),
    "semicolons, decimal commas": "\n".join(["ell;cl", *rows("{};{}")]).replace(".", ","),
    "spaces, decimal commas": "\n".join(rows()).replace(".", ","),
    "tabs": "\n".join(rows("{}\t{}")),
    "a title": "\n".join(["Galaxy spectrum, bin 1 of 4", "ell C_ell", *rows()]),
    "blank lines": "\n\n" + "\n\n".join(rows()) + "\n \n",
    "CRLF": "\r\n".join(rows()),
    "CR": "\r".join(rows()),
    "byte-order mark": "\ufeff" + "\n".join(rows()),
    "UTF-16": "\n".join(["ℓ C_ℓ", *rows()]).encode("utf-16"),
    "Fortran": "\n".join(rows()).replace("e", "D"),
    "quotes": "\n".join(['"l","Cl"', *rows('"{}","{}"')]),
    "falling ℓ": "\n".join(rows()[::-1]),
    "columns swapped": "\n".join(["cl ell", *rows("{1} {0}")]),
}
WRITERS = {
    "from ℓ = 0": lambda path: np.savetxt(path, np.c_[ELL, CL]),
    "from ℓ = 2": lambda path: np.savetxt(path, np.c_[ELL, CL][2:]),
    "sideways": lambda path: np.savetxt(path, [ELL, CL]),
    "one column from two zeros": lambda path: np.savetxt(path, np.where(ELL < 2, 0, CL)),
    "healpy": lambda path: hp.write_cl(path, CL),
    "FITS image": lambda path: fits.writeto(path, np.array([ELL, CL])),
    "npy": lambda path: np.save(path, [ELL, CL]),
    "NaMaster npz": lambda path: _npz(path, ell=ELL, cls=CL[None]),
    "pandas": lambda path: pd.DataFrame({"ell": ELL[2:], "cl": CL[2:], "cl_err": CL[2:] / 9}).to_csv(path),
    "D_ℓ by name": lambda path: np.savetxt(path, np.c_[ELL, DL], header="l D_l"),
    "D_ℓ in LaTeX": lambda path: np.savetxt(path, np.c_[ELL, DL], header=r"in $\ell(\ell+1) C_\ell / 2\pi$"),
    **{name: lambda path, text=text: text_file(path, text) for name, text in TEXTS.items()},
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_same_spectrum(tmp_path, form):
    WRITERS[form](tmp_path / "cl.npy")
    assert np.allclose(spectrum(tmp_path / "cl.npy").cl, EXPECTED, rtol=1e-14, atol=0)


@pytest.mark.parametrize("form", ["npz", "hdf5"])
def test_one_of_many_arrays_is_read_with_those_of_its_length(tmp_path, form):
    arrays, path = {"z": np.arange(5.0), "ell": ELL, "galaxies": CL, "noise": 0 * CL + 1}, tmp_path / "all"
    if form == "npz":
        _npz(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    with pytest.raises(InputError, match=r"Set sky.spectrum.hdu to one of: .*galaxies"):
        spectrum(path)
    assert np.array_equal(spectrum(path, hdu="galaxies").cl, EXPECTED)


def test_multipoles_as_floats(shared_data):
    path = shared_data / "spectra/biasCl-f1z1f1z1.dat"
    assert np.array_equal(spectrum(path).cl[2:], np.loadtxt(path)[:39, 1])


def test_a_lone_column_needs_its_first_multipole(saved):
    with pytest.raises(InputError, match=r"Set sky.spectrum.first_ell"):
        spectrum(saved(CL[2:]))
    assert np.array_equal(spectrum(saved(CL[2:]), first_ell=2).cl, EXPECTED)


@pytest.mark.parametrize("mark", ["", "NA"])
def test_a_gap_in_a_lone_column_keeps_its_place(tmp_path, mark):
    gapped = pd.DataFrame({"cl": np.where(np.isin(ELL, [0, 9]), np.nan, CL)})
    gapped.to_csv(tmp_path / "cl.csv", index=False, na_rep=mark)
    assert np.allclose(spectrum(tmp_path / "cl.csv", first_ell=0).cl, EXPECTED, rtol=3e-3, atol=0)


def test_row_numbers_are_not_taken_for_multipoles(saved):
    path = saved(ELL[:-2], ELL[2:], CL[2:])
    with pytest.raises(InputError, match=r"Set sky.spectrum.ell_column to 1 or 2"):
        spectrum(path, column=3)
    assert np.array_equal(spectrum(path, column=3, ell_column=2).cl, EXPECTED)


def _from_dl(path, column):
    ell, dl = np.loadtxt(path, usecols=(0, column))[:382].T
    return 2 * np.pi * dl / (ell * (ell + 1))


def test_class_says_that_it_holds_dl(shared_data):
    path = shared_data / "spectra/example_cl.dat"
    with pytest.raises(InputError, match=r"Set sky.spectrum.column to one of: dens\[1\]-dens\[1\], "):
        spectrum(path)
    found, expected = spectrum(path, 383, column="dens[1]-dens[1]"), _from_dl(path, 1)
    assert np.allclose(found.cl[2:], expected, rtol=1e-14, atol=0)
    assert "as D_ℓ (from the header)" in found.notes[0]
    assert f"pixel rms {np.sqrt((2 * np.arange(2, 384) + 1) @ expected / (4 * np.pi)):.3g}" in found.notes[0]


def test_camb_needs_a_column_and_a_convention(shared_data):
    path = shared_data / "spectra/counts_scalCovCls.dat"
    with pytest.raises(InputError, match=r"(?s)sky.spectrum.column.*W1xW1.*sky.spectrum.convention"):
        spectrum(path)
    names = path.read_text().splitlines()[0].split()[1:]
    found = spectrum(path, 383, column="W1xW1", convention="dl")
    assert np.allclose(found.cl[2:], _from_dl(path, names.index("W1xW1")), rtol=1e-14, atol=0)
    for column, convention in [(2, "dl"), ("W1xW1", "cl")]:
        with pytest.raises(InputError, match=r"implies a pixel rms of .*absurd"):
            spectrum(path, 383, column=column, convention=convention)


@pytest.mark.parametrize(
    ("values", "header"),
    [(DL, ""), (DL, "ell Cl"), (2 * np.pi * DL, "ell l(l+1)C_l"), (CL, "not multiplied by l(l+1)/2pi")],
)
def test_a_doubtful_convention_is_asked_for(saved, values, header):
    with pytest.raises(InputError, match=r"Set sky.spectrum.convention"):
        spectrum(saved(ELL, values, header=header))


@pytest.mark.parametrize("padding", [0, 50])
def test_a_short_spectrum_is_extended_only_on_request(saved, padding):
    cl = np.pad(0.01 * np.maximum(ELL[:11], 1) ** -1.5, (0, padding))
    path = saved(np.arange(len(cl)), cl)
    with pytest.raises(InputError, match=r"ℓ 2–10, but ℓ 2–40 is needed.*sky.spectrum.extend"):
        spectrum(path)
    assert np.allclose(
        spectrum(path, extend="power-law").cl[2:], 0.01 * ELL[2:41] ** -1.5, rtol=1e-12, atol=0
    )
    assert np.array_equal(spectrum(path, extend="zero").cl[2:], np.pad(cl[2:11], (0, 30)))


def test_bandpowers_are_interpolated_inside_their_range(saved):
    low = np.arange(2, 50, 8)
    path = saved(low, low + 7, 0.01 * (low + 3.5) ** -1.5, header="lmin lmax cl")
    with pytest.raises(InputError, match=r"ℓ 5.5–45.5, but ℓ 2–40 is needed"):
        spectrum(path)
    found = spectrum(path, extend="power-law")
    assert np.allclose(found.cl[6:], 0.01 * ELL[6:41] ** -1.5, rtol=1e-12, atol=0)
    assert "interpolated between rows, constant below ℓ = 5.5" in found.notes[0]


@pytest.mark.parametrize("bad", [-1e-5, 0, np.nan])
def test_a_noisy_spectrum_is_repaired_aloud_or_refused(saved, bad):
    found = spectrum(saved(ELL, np.where(np.isin(ELL, [9, 30]), bad, CL)))
    assert np.allclose(found.cl, EXPECTED, rtol=3e-3, atol=0)
    assert "2 of 39 values are zero, negative or missing, from ℓ = 9" in found.warnings[0]
    with pytest.raises(InputError, match="too many to repair"):
        spectrum(saved(ELL, np.where(ELL % 2, bad, CL)))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("7", "line 6 has 1 cells"),
        ("7 1.O3", "line 6, column 2: '1.O3' is not"),
        ("#REF! 1e-4", "line 6 has"),
        ("nan 1e-4", "no multipole in row 6"),
        ("8 1e-4", "ℓ = 8 more than once"),
    ],
)
def test_a_damaged_row_is_named(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        spectrum(text_file(tmp_path / "cl.txt", "\n".join([*rows()[:5], row, *rows()[6:]])))


def test_the_conversions_that_class_lists_beside_lensing_output_say_nothing_of_the_table(tmp_path):
    ell = np.arange(2, 50)
    header = [
        "dimensionless total [l(l+1)/2pi] C_l's",
        "-> for galaxy lensing (lens[i]), these are C_l^phi-phi for the lensing potential.",
        "   Remember the conversion factors:",
        "   C_l^dd (deflection) = l(l+1) C_l^phi-phi",
        "   C_l^gg (shear/convergence) = 1/4 (l(l+1))^2 C_l^phi-phi",
        "1:l  2:dens[1]-dens[1]  3:lens[1]-lens[1]",
    ]
    dl = ell * (ell + 1) * power_law(ell) / (2 * np.pi)
    np.savetxt(tmp_path / "cl.dat", np.c_[ell, dl, 1e-9 * dl], header="\n".join(header))
    source = SpectrumSource(path=tmp_path / "cl.dat", column="dens[1]-dens[1]")
    assert np.allclose(read_spectrum(source, lmax=49).cl[2:], power_law(ell))
