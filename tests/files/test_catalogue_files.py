"""One catalogue, however it was saved, and the rows that are dropped from it."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from sample_files import text_file

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import CatalogueSource
from hybrid_mpi.files.catalogues.reader import Catalogue

_RNG = np.random.default_rng(1)
RA, DEC, Z = _RNG.uniform(0, 360, 50), np.r_[-0.4, _RNG.uniform(-80, 80, 49)], _RNG.uniform(0.01, 0.3, 50)
SKY = SkyCoord(RA, DEC, unit="deg")
TABLE = Table({"name": [f"NGC {k}" for k in range(50)], "ra": RA, "dec": DEC, "z": Z})


def load(path, **settings):
    """The catalogue, and its kept (longitude, latitude, redshift)."""
    catalogue = Catalogue(CatalogueSource(path=path, **settings), need_redshift=True)
    return catalogue, np.hstack(
        [[part.longitude, part.latitude, part.redshift] for part in catalogue.chunks()]
    )


def astropy_form(form, table=TABLE, **options):
    return lambda path: table.write(path, format=form, **options)


def with_angles(ra, dec, names=("ra", "dec"), unit=None):
    return Table([ra, dec, Z], names=[*names, "z"], units=[unit, unit, None])


def sexagesimal(**style):
    return with_angles(
        SKY.ra.to_string(unit="hour", pad=True, **style),
        SKY.dec.to_string(alwayssign=True, pad=True, **style),
    )


def _vizier(path):
    lines = [
        "#RESOURCE=yCat",
        "#Title: simulated",
        "",
        "RAJ2000\tDEJ2000\tz\tDist",
        '"h:m:s"\t"d:m:s"\t \tMpc',
    ]
    rows = [f"{ra}\t{dec}\t{z}\t 12" for ra, dec, z in sexagesimal(sep=" ").iterrows()]
    text_file(path, "\n".join([*lines, "-----\t-----\t---\t---", *rows]))


def _hdf5_group(path):
    with h5py.File(path, "w") as file:
        file.create_group("galaxies").update({"RA": RA, "DEC": DEC, "Z": Z})


RADIANS = with_angles(np.radians(RA), np.radians(DEC), unit="rad")
FORMS = {
    **{
        form: astropy_form(form)
        for form in [
            "fits",
            "parquet",
            "csv",
            "ascii.basic",
            "ascii.tab",
            "ascii.commented_header",
            "ascii.rdb",
        ]
    },
    **{f"{form} in radians": astropy_form(form, RADIANS) for form in ["fits", "ascii.ecsv", "ascii.ipac"]},
    "fixed width": astropy_form("ascii.fixed_width"),
    "ruled": astropy_form("ascii.fixed_width_two_line", TABLE["ra", "dec", "z"]),
    "HDF5 table": astropy_form("hdf5", path="galaxies"),
    "HDF5 group": _hdf5_group,
    "records": lambda path: np.save(path, TABLE.as_array()),
    "pandas": lambda path: TABLE.to_pandas().to_csv(path),
    "spreadsheet": lambda path: TABLE.to_pandas().to_csv(path, sep=";", decimal=",", encoding="utf-8-sig"),
    "gzip": lambda path: TABLE.to_pandas().to_csv(path, compression="gzip"),
    "SExtractor names": astropy_form("fits", with_angles(RA, DEC, ["ALPHA_J2000", "DELTA_J2000"])),
    "negative RA": astropy_form("csv", with_angles((RA + 180) % 360 - 180, DEC, ["RA", "Dec"])),
    "colons": astropy_form("csv", sexagesimal(sep=":")),
    "letters": astropy_form("fits", sexagesimal()),
    "VizieR": _vizier,
    "a title like a MOC": lambda path: text_file(path, "1/3 of the sample\n" + TABLE.to_pandas().to_csv()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_galaxies(tmp_path, form):
    FORMS[form](tmp_path / "galaxies.npy")
    assert np.allclose(load(tmp_path / "galaxies.npy")[1], [RA, DEC, Z], rtol=0, atol=1e-8)


def test_2mrs_loses_its_rows_without_a_positive_redshift(shared_data):
    path = shared_data / "catalogues/local_sources_ned_2mrs.csv"
    catalogue, kept = load(path)
    assert catalogue.notes[1:] == ["51,132 rows read, 49,728 kept", "1,404 dropped with z ≤ 0"]
    assert kept.shape == (3, 49728)
    assert load(path, cut=["source == 2MRS"])[0].dropped["by the cut 'source == 2MRS'"] == 7599


def test_2df_needs_its_columns_and_units(shared_data):
    path, columns = shared_data / "catalogues/2df.dat", {"ra": 1, "dec": 2, "redshift": 3}
    with pytest.raises(InputError, match=r"Set --ra to one of: 1, 2, 3"):
        load(path)
    with pytest.raises(InputError, match=r"every angle is below 2π.*Set --units"):
        load(path, **columns)
    stored = np.loadtxt(path)
    expected = np.degrees(stored[stored[:, 2] > 0, :2].T)
    assert np.allclose(load(path, units="rad", **columns)[1][:2], expected)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (with_angles(RA / 15, DEC), {}, "may be hours"),
        (with_angles(DEC, RA), {}, "off the sphere"),
        (with_angles(RA, np.abs(DEC), ["phi", "theta"]), {"ra": "phi", "dec": "theta"}, "from the pole"),
        (Table({"ra": RA, "dec": DEC, "z": 3e5 * Z}), {}, "Is it a velocity"),
        (Table({"ra": RA, "dec": DEC, "r": Z + 18, "i": Z + 17, "z": Z + 16}), {}, "may be a magnitude"),
        (Table({"ra": RA, "dec": DEC, "z_spec": Z, "z_phot": Z}), {}, "--redshift to one of: z_spec, z_phot"),
        (TABLE, {"cut": ["z > 5"]}, "no galaxy is left"),
        (TABLE, {"cut": ["z > 0 & ra < 3"]}, "--cut"),
        (TABLE, {"weight": ["decl"]}, "Did you mean 'dec'"),
    ],
)
def test_a_doubtful_catalogue_is_refused(tmp_path, table, settings, message):
    table.write(tmp_path / "galaxies.csv")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "galaxies.csv", **settings)


def test_each_dropped_row_is_counted_once_and_keeps_its_place(tmp_path):
    rows = [
        "40,10,0.1,1",
        ",10,0.1,1",
        "50,10,NULL,1",
        "60,10,-1,-1",
        "70,10,99,1",
        "80,10,0.1,-2",
        "90,-5,0.2,1",
    ]
    catalogue, _ = load(text_file(tmp_path / "g.csv", "\n".join(["ra,dec,z,w", *rows])), weight=["w"])
    assert catalogue.notes[2:] == [
        f"1 dropped {reason}"
        for reason in (
            "without a position",
            "without a redshift",
            "with z ≤ 0",
            "with z > 20",
            "with a negative w",
        )
    ]
    first, last = hp.ang2pix(8, [40, 90], [10, -5], lonlat=True)
    (points,) = catalogue.chunks()
    assert points.kept.tolist() == [True, False, False, False, False, False, True]
    assert points.pixels(8).tolist() == [first, last]


def test_galactic_columns_are_known_by_name_and_rotate(tmp_path):
    with_angles(SKY.galactic.l.deg, SKY.galactic.b.deg, ["GLON", "GLAT"]).write(tmp_path / "g.fits")
    pixels = next(load(tmp_path / "g.fits")[0].chunks()).pixels(32, frame="equatorial")
    assert np.array_equal(pixels, hp.ang2pix(32, RA, DEC, lonlat=True))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
@pytest.mark.parametrize("late", [True, False])
def test_a_cut_finds_an_accented_word_wherever_it_first_comes(tmp_path, encoding, late):
    rows = ["140.25,10.5,0.125,Paranal"] * 45_000 + ["50.5,20.5,0.25,Pachón 30°"] * 3  # over a megabyte
    text = "\r\n".join(["ra,dec,z,site", *(rows if late else rows[::-1])])
    _, kept = load(text_file(tmp_path / "g.csv", text.encode(encoding)), cut=["site == 'Pachón 30°'"])
    assert kept.T.tolist() == [[50.5, 20.5, 0.25]] * 3
