"""Many templates in one line, and templates that are formulas."""

import numpy as np
import pytest
from astropy.table import Table
from sample_files import cap_mask, healpy_file, read, smooth_map

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table

NSIDE = 4
MASK, EBV, SEEING, STARS = cap_mask(NSIDE), *(smooth_map(NSIDE, phase) for phase in (0, 1, 2))
INSIDE = MASK > 0
CAMERA = np.where(STARS > 3, "N", "S")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "properties").mkdir()
    for name, values in {"ebv.fits": EBV, "seeing.g.fits.gz": SEEING, "mask.fits": MASK}.items():
        healpy_file(tmp_path / "properties" / name, values)
    for name in ("README.txt", "plot.png", "._ebv.fits"):
        (tmp_path / "properties" / name).write_text("not a map")
    columns = {"HPXPIXEL": np.arange(192), "FRACAREA": MASK, "EBV": EBV, "PSF_G": SEEING, "PSF_R": STARS}
    Table(columns | {"PHOTSYS": CAMERA}, meta={"HPXNSIDE": NSIDE, "HPXNEST": False}).write("table.fits")


def found(**templates):
    return read(NSIDE, mask="properties/mask.fits", **templates)


TABLE = {"path": "table.fits"}


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ({"all": "properties"}, {"ebv": EBV, "seeing.g": SEEING}),
        ({"all": "properties/s*.fits*"}, {"seeing.g": SEEING}),
        ({"all": {"path": "properties", "exclude": "see*", "prefix": "y6_"}}, {"y6_ebv": EBV}),
        ({"all": TABLE | {"columns": "*"}}, {"EBV": EBV, "PSF_G": SEEING, "PSF_R": STARS}),
        ({"all": TABLE | {"columns": ["psf_*", "ebv"], "exclude": ["PSF_G"]}}, {"PSF_R": STARS, "EBV": EBV}),
        ({"all": "properties", "EBV": TABLE | {"column": "PSF_R"}}, {"seeing.g": SEEING, "EBV": STARS}),
        ({"all": {"array": {"a": EBV, "b": STARS}, "columns": "*"}}, {"a": EBV, "b": STARS}),
        ({"ebv": TABLE, "log": {"formula": "log(ebv)"}}, {"ebv": EBV, "log": np.log(EBV)}),
        (
            {
                "c": {"formula": "b**2"},
                "b": {"formula": "seeing.g - 3.2*ebv", "use": False},
                "all": {"path": "properties", "use": False},
            },
            {"c": (SEEING - 3.2 * EBV) ** 2},
        ),
        (
            {"t": TABLE | {"formula": "where(PHOTSYS == N, PSF_G, 1)"}},
            {"t": np.where(CAMERA == "N", SEEING, 1)},
        ),
    ],
)
def test_an_entry_gives_these_templates(entries, expected):
    maps = found(**entries)
    assert list(maps.templates) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(maps.templates[name], values[INSIDE], rtol=1e-14)
    assert maps.warnings == []


def test_every_file_that_was_read_is_hashed(tmp_path):
    entries = {"all": {"path": "properties", "use": False}, "sum": {"formula": "ebv + seeing.g"}}
    before = found(**entries).hashes
    healpy_file(tmp_path / "properties/ebv.fits", STARS)
    after = found(**entries).hashes
    assert list(after) == ["sky.mask", "templates.ebv", "templates.seeing.g"]
    assert [key for key in after if after[key] != before[key]] == ["templates.ebv"]


def test_a_pixel_where_a_formula_has_no_value_leaves_the_footprint_aloud():
    least = np.sort(EBV[INSIDE])[2]
    maps = found(ebv=TABLE, log={"formula": f"log(ebv - {least:.17g})"})
    assert np.array_equal(maps.pixels, np.flatnonzero(INSIDE & (least < EBV)))
    assert "no finite value in 3 of" in maps.warnings[0]


def test_densities_of_targets_are_not_taken_in_silence():
    Table({"EBV": EBV, "LRG": STARS}, meta={"HPXNEST": False}).write("desi.fits")
    assert "LRG look like densities" in found(all={"path": "desi.fits", "columns": "*"}).warnings[0]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"ebv": TABLE, "x": "log(ebv)"}, "If it is a formula"),
        ({"ebv": TABLE, "x": "1 - 3.2*ebv"}, "If it is a formula"),
        ({"all": "properties/*.hsp"}, "matches no file"),
        ({"all": "properties", "again": "properties"}, "comes twice. Set templates.again.prefix"),
        ({"all": {"path": "properties", "exclude": ["dust"]}}, "'dust' matches none"),
        ({"all": TABLE | {"columns": ["EVB"]}}, "Did you mean 'EBV'"),
        ({"all": {"path": "bare.npy", "columns": "*", "prefix": "m"}}, r"Set templates.all.ordering to"),
        ({"all": {"array": {f"t{k}": EBV for k in range(201)}, "columns": "*"}}, "the limit of 200"),
        ({"ebv": TABLE | {"prefix": "x"}}, "applies to a folder"),
        ({"ebv": TABLE | {"bits": [1]}}, "only serve as the mask"),
        ({"ebv": TABLE, "x": {"formula": "log(evb)"}}, "no template 'evb'.*Did you mean 'ebv'"),
        ({"ebv": TABLE, "x": {"formula": "y + ebv"}, "y": {"formula": "2 * x"}}, "derived from itself"),
        ({"ebv": TABLE, "x": {"formula": "log(ebv - 3.5)"}}, "no finite value"),
        ({"ebv": TABLE | {"use": False}}, "all have use = false"),
    ],
)
def test_an_unclear_entry_is_refused(entries, message):
    np.save("bare.npy", [EBV, STARS])
    with pytest.raises(InputError, match=message):
        found(**entries)


def test_the_new_keys_survive_a_dump_and_add_nothing_to_an_old_config(tmp_path):
    templates = {"all": TABLE | {"columns": "*", "use": False}, "x": {"formula": "log(EBV)"}, "old": "a.fits"}
    clean = {"catalogue": "table.fits", "randoms": {"path": "properties/[em]*.fits", "cut": "a & 2 == 0"}}
    config = config_from_table({"templates": templates, "clean": clean}, tmp_path)
    table = config.as_table()
    assert config_from_table(table) == config
    assert table["templates"]["x"] == {"formula": "log(EBV)"}
    assert table["templates"]["old"] == {"path": str(tmp_path / "a.fits")}
    assert table["clean"]["catalogue"] == {"path": str(tmp_path / "table.fits"), "weight": [], "cut": []}
    assert table["clean"]["randoms"]["path"] == [
        str(tmp_path / "properties" / x) for x in ("ebv.fits", "mask.fits")
    ]
