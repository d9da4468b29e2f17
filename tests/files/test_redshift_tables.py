"""Redshift distributions in the forms that surveys publish, against the moments of the same galaxies."""

import h5py
import numpy as np
import pytest
from astropy.table import Table
from scipy.integrate import cumulative_trapezoid

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import load_config
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.shell_spectra import load_redshifts

# A simulated slice of a sample: its bins are coarse, and those at its ends are full.
EDGES = np.linspace(0.2, 1.0, 9)
UNEVEN = 0.2 * 5 ** np.linspace(0, 1, 9)
COUNTS = np.array([500.0, 900, 1400, 1100, 800, 700, 650, 600])
LOW, HIGH, MID = EDGES[:-1], EDGES[1:], EDGES[:-1] + 0.05


def volume_within(z):
    fine = np.linspace(0, 2, 2001)
    hubble = np.sqrt(0.31 * (1 + fine) ** 3 + 0.69)
    return np.interp(z, fine, 2998 * cumulative_trapezoid(1 / hubble, fine, initial=0)) ** 3


VOLUME = np.diff(volume_within(EDGES))
NBAR = COUNTS / VOLUME


def moments(edges=EDGES, counts=COUNTS):
    """The mean and rms of galaxies that are spread evenly within each bin."""
    first, second = (counts @ (np.diff(edges**n) / np.diff(edges) / n) / counts.sum() for n in (2, 3))
    return pytest.approx((first, np.sqrt(second - first**2)), rel=1e-3)


def read(source, **keys):
    given = source if isinstance(source, tuple) else {"path": str(source), **keys}
    shell, record = load_config({"shells": {"a": {"redshift": given}}}).shells["a"], InputRecord()
    z, nz = load_redshifts(shell.redshift, "redshift", record)
    assert np.all(np.diff(z) > 0)
    mean = np.trapezoid(z * nz, z)
    return (mean, np.sqrt(np.trapezoid((z - mean) ** 2 * nz, z))), record


def text(folder, header, *columns):
    np.savetxt(path := folder / "nz.txt", np.transpose(columns), header=header)
    return path


DESI = (MID, LOW, HIGH, NBAR, COUNTS, VOLUME)
BOSS = "area (deg^2), volume (Mpc/h)^3: 2860.4 9.9e7\nzcen,zlow,zhigh,nbar,wfkp,shell_vol,"


@pytest.mark.parametrize(
    ("header", "columns", "keys", "said"),
    [
        (
            "area is 100square degrees\nzmid zlow zhigh n(z) Nbin Vol_bin",
            DESI,
            {},
            "Nbin as galaxies",
        ),
        ("zmid zlow zhigh n(z) Nbin Vol_bin", DESI, {"column": "n(z)"}, "per volume, times column Vol_bin"),
        ("zmid zlow zhigh n(z)(h^3/Mpc^3) Number_in_bin Volume_of_bin(Mpc^3/h^3)", DESI, {}, "per bin"),
        (f"{BOSS}total weighted gals", (MID, LOW, HIGH, NBAR, 1 / NBAR, VOLUME, COUNTS), {}, "per bin"),
        ("z_lo z_hi nbar volume", (LOW, HIGH, NBAR, VOLUME), {}, "per volume"),
        ("z_min z_max n[h^3/Mpc^3]", (LOW, HIGH, NBAR), {}, "Planck 2018"),
        ("", DESI, {"column": 4, "per": "volume"}, "Planck 2018"),
        ("# binstart, density", (LOW, COUNTS), {}, "the starts of 8 flat bins from z = 0.2 to 1"),
        ("Z_LOW BIN1 BIN2", (LOW, COUNTS[::-1], COUNTS), {"column": "bin2"}, "the starts"),
        ("left_edge counts", (LOW, COUNTS), {}, "the starts"),
        ("z_upper pdf", (HIGH, COUNTS), {}, "the ends"),
        ("bin_center N", (MID, COUNTS), {}, "the centres"),
        ("", (LOW, COUNTS), {"z_is": "starts"}, "the starts"),
        ("z nz", (MID, COUNTS), {"z_is": "centers"}, "the centres"),
        ("z_min z_max dndz", (LOW, HIGH, COUNTS), {}, "the edges"),
        ("z_min z_max dndz", (LOW[::-1], HIGH[::-1], COUNTS[::-1]), {}, "the edges"),
        ("Z_LOW Z_MID Z_HIGH BIN1", (LOW, MID, HIGH, COUNTS), {"z_column": "Z_MID"}, "the edges"),
        ("", (LOW, HIGH, COUNTS), {}, "column 1 and 2 as the edges"),
        ("bin_edges counts", (EDGES, [*COUNTS, np.nan]), {}, "the edges"),
        ("", (COUNTS,), {"z_range": [0.2, 1]}, "an even grid"),
        ("", np.transpose([COUNTS[::-1], COUNTS]), {"z_range": [0.2, 1], "row": 2}, "row 2 of 2"),
    ],
)
def test_a_histogram_in_text_is_flat_within_its_bins(tmp_path, header, columns, keys, said):
    found, record = read(text(tmp_path, header, *columns), **keys)
    assert found == moments()
    assert said in record.notes[0]
    assert not record.warnings


@pytest.mark.parametrize(
    ("name", "keys", "density"),
    [
        ("counts", {}, False),
        ("dndz", {}, True),
        ("nz", {"per": "bin"}, False),
        ("nz", {"per": "redshift"}, True),
    ],
)
def test_uneven_bins_hold_counts_or_a_density(tmp_path, name, keys, density):
    values = COUNTS / np.diff(UNEVEN) if density else COUNTS
    found, _ = read(text(tmp_path, f"zmin zmax {name}", UNEVEN[:-1], UNEVEN[1:], values), **keys)
    assert found == moments(UNEVEN)


def test_bins_that_are_not_listed_are_empty(tmp_path):
    listed = np.arange(8) != 2
    found, _ = read(text(tmp_path, "zmin zmax N", LOW[listed], HIGH[listed], COUNTS[listed]))
    assert found == moments(counts=COUNTS * listed)


SEVERAL = np.array([COUNTS[::-1], COUNTS, COUNTS**2])


@pytest.mark.parametrize("suffix", ["npz", "h5"])
@pytest.mark.parametrize(
    ("arrays", "keys"),
    [
        ({"z": EDGES, "nz": COUNTS}, {}),
        ({"z_mid": MID, "z_edges": EDGES, "nz": COUNTS}, {}),
        ({"z_mid": MID, "nz": np.tile(SEVERAL, (5, 1))}, {"row": 14}),
        ({"arr_0": COUNTS, "arr_1": EDGES}, {}),
        ({"bins": EDGES[None], "pdfs": SEVERAL}, {"row": 2}),
        ({"z_mid": MID, "nz": SEVERAL.T, "tomographic_edges": np.arange(4.0)}, {"row": 2}),
        ({"z_low": LOW, "z_high": HIGH, "nz": SEVERAL.T}, {"row": 2}),
    ],
)
def test_arrays_of_other_shapes_than_a_tables(tmp_path, suffix, arrays, keys):
    path = tmp_path / f"nz.{suffix}"
    if suffix == "npz":
        np.savez(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    assert read(path, **keys)[0] == moments()


@pytest.mark.parametrize("pair", [(EDGES, COUNTS), (COUNTS, EDGES)])
def test_python_may_give_what_numpy_histogram_returns(pair):
    assert read(pair)[0] == moments()


@pytest.mark.parametrize(("name", "options"), [("nz.fits", {}), ("nz.hdf5", {"path": "bins"})])
def test_euclids_table_has_a_row_for_each_bin_and_a_fixed_grid(tmp_path, name, options):
    rows = np.zeros((3, 3000), "f4")
    rows[:, 100:500] = np.repeat(SEVERAL, 50, axis=1)
    table = Table({"BIN_ID": [1, 2, 3], "MEAN_REDSHIFT": SEVERAL @ MID / SEVERAL.sum(axis=1), "N_Z": rows})
    table.write(str(path := tmp_path / name), **options)
    assert read(path, row=2)[0] == moments()
    with pytest.raises(InputError, match=r"3 distribution.*0.622, 0.578.*Set redshift.row"):
        read(path)
    with pytest.raises(InputError, match=r"states a mean redshift of 0.5778.*redshift.z_range"):
        read(path, row=2, z_range=[0, 3])

    Table({"N_Z": SEVERAL}).write(str(path), overwrite=True, **options)
    assert read(path, row=2, z_range=[0.2, 1])[0] == moments()
    with pytest.raises(InputError, match=r"no column of redshifts.*redshift.z_range"):
        read(path, row=2)


def test_slightly_negative_cells_are_kept_with_a_note(tmp_path):
    counts = np.append(COUNTS[:-1], -8)
    found, record = read(text(tmp_path, "Z_LOW Z_MID Z_HIGH BIN1", LOW, MID, HIGH, counts))
    assert found == moments(counts=counts)
    assert "negative values kept, which weigh 0.13%" in record.notes[0]


@pytest.mark.parametrize("header", ["", "z nz", "redshift dN/dz"])
def test_a_plain_table_holds_points_and_full_ends_are_warned_of(tmp_path, header):
    z = np.linspace(0, 1, 101) ** 1.2
    found, record = read(text(tmp_path, header, z, np.exp(-(((z - 0.5) / 0.1) ** 2) / 2)))
    assert found == pytest.approx((0.5, 0.1), rel=1e-3)
    assert "101 points" in record.notes[0]
    assert not record.warnings
    assert "set redshift.z_is" in read(text(tmp_path, header, MID, COUNTS))[1].warnings[0]


def test_points_of_a_density_in_space_take_the_volume_element(tmp_path):
    fine = np.linspace(0.2, 1, 201)
    found, _ = read(text(tmp_path, "z nbar", fine, np.ones(201)), per="volume", z_is="points")
    assert found == moments(fine, np.diff(volume_within(fine)))


@pytest.mark.parametrize(
    ("header", "columns", "key"),
    [
        ("z nbar", (MID, NBAR), "per"),
        ("in units of (h/Mpc)^3\nz n(z)", (MID, NBAR), "per"),
        ("zmin zmax nz", (UNEVEN[:-1], UNEVEN[1:], COUNTS), "per"),
        ("zmid zlow zhigh n(z) Nbin", DESI[:-1], "column"),
        ("", DESI, "column"),
        ("The first column is the lower edge of each bin.\nz nz", (LOW, COUNTS), "z_is"),
        ("z_edges nz", (LOW, COUNTS), "z_is"),
        ("z counts", (UNEVEN[:-1], COUNTS), "z_is"),
        ("z nz", (MID, COUNTS - 700), "column"),
        ("z nz", (MID * 100, COUNTS), "z_column"),
    ],
)
def test_a_doubt_is_a_question_that_names_its_key(tmp_path, header, columns, key):
    with pytest.raises(InputError, match=rf"nz\.txt: .* redshift\.{key}\b"):
        read(text(tmp_path, header, *columns))
