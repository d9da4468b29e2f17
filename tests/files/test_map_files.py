"""One map, however it was saved: ordering, columns, marks for missing data, and empty files."""

import pickle

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from sample_files import cap_mask, healpy_file, read, save_map, smooth_map, text_file

from hybrid_mpi.common.errors import InputError

NSIDE = 16
VALUES, MASK = smooth_map(NSIDE), cap_mask(NSIDE)
INSIDE = np.flatnonzero(MASK)
DUST, STARS = "templates/map_dust_NSIDE64.npy", "templates/allstars17.519.9Healpixall256.dat"


@pytest.fixture
def mask(tmp_path):
    return healpy_file(tmp_path / "mask.fits", MASK)


@pytest.mark.parametrize("name", [DUST, STARS, "templates/stardens-128.fits"])
def test_an_unstated_ordering_is_asked_for(shared_data, name):
    with pytest.raises(
        InputError, match=rf"{name}: does not state its pixel ordering. Set templates.t.ordering"
    ):
        read(64, t=shared_data / name)


@pytest.mark.parametrize(("name", "right", "wrong"), [(DUST, "ring", "nested"), (STARS, "nested", "ring")])
def test_a_wrong_ordering_looks_scrambled(shared_data, name, right, wrong):
    mask = shared_data / "sdss/SDSS_z0.4_0.5_mask.fits"
    for ordering in (right, wrong):
        maps = read(64, mask=mask, t={"path": shared_data / name, "ordering": ordering})
        assert any("looks scrambled" in text for text in maps.warnings) == (ordering == wrong)


@pytest.mark.parametrize("role", ["mask", "t"])
def test_a_wrong_header_looks_scrambled_and_can_be_overruled(tmp_path, role):
    values = MASK if role == "mask" else VALUES
    path = healpy_file(tmp_path / "map.fits", hp.reorder(values, r2n=True))  # healpy labels it RING
    assert "looks scrambled as RING" in read(NSIDE, **{role: path}).warnings[0]
    maps = read(NSIDE, **{role: {"path": path, "ordering": "NEST"}})
    assert np.array_equal(maps.pixels, np.flatnonzero(values))
    assert [text.split(": ")[-1] for text in maps.warnings] == [
        f'{"sky.mask" if role == "mask" else "templates.t"}.ordering = "nested" overrules the header, '
        'which says "ring".'
    ]


def test_an_index_column_is_never_the_map(shared_data):
    given = {"path": shared_data / "templates/stardens-128.fits", "ordering": "nested"}
    maps = read(128, stars=given)
    expected = hp.reorder(fits.getdata(given["path"])["STARDENS"], n2r=True)
    assert np.array_equal(maps.templates["stars"], expected)
    with pytest.raises(
        InputError, match=r"holds pixel numbers. Set templates.stars.column to one of: STARDENS"
    ):
        read(128, stars=given | {"column": "hpxpixel"})


def test_row_numbers_are_not_taken_for_pixel_numbers(tmp_path):
    pd.DataFrame({"cell": INSIDE, "t": VALUES[INSIDE]}).to_csv(tmp_path / "t.csv")
    given = {"path": tmp_path / "t.csv", "ordering": "ring", "nside": NSIDE}
    with pytest.raises(InputError, match=r"Set templates.t.pixel_column to index or cell"):
        read(NSIDE, t=given)
    assert np.array_equal(read(NSIDE, t=given | {"pixel_column": "cell"}).pixels, INSIDE)


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (np.arange(1, 3073), "pixels count from 0"),
        (np.array([4, 5, 5]), "lists pixel 5 more than once"),
        (np.array([4, 5.5]), "5.5 for a pixel number"),
    ],
)
def test_bad_pixel_numbers_are_refused(tmp_path, pixels, message):
    np.savez(tmp_path / "t.npz", pixel=pixels, value=pixels / 7, nside=NSIDE, nest=False)
    with pytest.raises(InputError, match=message):
        read(NSIDE, t=tmp_path / "t.npz")


def test_a_partial_file_gives_the_column_named_like_the_template(shared_data):
    path = shared_data / "synthetic/templates.fits"
    stored, maps = fits.getdata(path), read(128, STARS=path, dust={"path": path, "column": "EBVPLANCK"})
    assert np.array_equal(maps.pixels, stored["PIXEL"])
    assert np.array_equal(maps.templates["STARS"], stored["stars"])
    assert np.array_equal(maps.templates["dust"], stored["ebvPlanck"])
    with pytest.raises(InputError, match=r"Set templates.seeing.column to one of: stars, zpt, .*, odds\."):
        read(128, seeing=path)


def test_a_column_number_is_refused_where_healpy_and_fits_count_differently(tmp_path):
    path = healpy_file(tmp_path / "two.fits", [VALUES, 2 * VALUES], column_names=["A", "B"])
    with pytest.raises(InputError, match=r"set templates.t.column to a name: A, B"):
        read(NSIDE, t={"path": path, "column": 1})


@pytest.mark.parametrize("save", [np.savetxt, fits.writeto, np.save])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_stack_of_maps_is_read_either_way_round(tmp_path, save, axis):
    save(tmp_path / "stack.npy", np.stack([VALUES, 2 * VALUES, 3 * VALUES], axis))
    maps = read(NSIDE, t={"path": tmp_path / "stack.npy", "column": 2, "ordering": "ring"})
    assert np.array_equal(maps.templates["t"], 2 * VALUES)


def test_one_of_several_extensions_is_chosen_by_hdu(tmp_path):
    tables = [Table({"T": k * VALUES}, meta={"ORDERING": "RING", "EXTNAME": f"BIN{k}"}) for k in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(tmp_path / "t.fits")
    with pytest.raises(InputError, match=r"Set templates.t.hdu to one of: 1 \(BIN1\), 2 \(BIN2\)"):
        read(NSIDE, t=tmp_path / "t.fits")
    for hdu in (2, "bin2"):
        assert np.array_equal(
            read(NSIDE, t={"path": tmp_path / "t.fits", "hdu": hdu}).templates["t"], 2 * VALUES
        )


@pytest.mark.parametrize("header", ["", "HPXPIXEL"])
def test_a_mask_may_only_list_its_pixels(tmp_path, header):
    np.savetxt(tmp_path / "mask.txt", INSIDE, "%d", header=header)
    maps = read(NSIDE, mask={"path": tmp_path / "mask.txt", "ordering": "ring", "nside": NSIDE})
    assert np.array_equal(maps.pixels, INSIDE)
    assert np.all(maps.coverage == 1)


def test_the_unseen_pixels_of_wmap_are_counted(shared_data):
    path = next(shared_data.glob("healpy/wmap*"))
    maps = read(32, t={"path": path, "column": "i_stokes"})
    assert len(maps.pixels) == 12 * 32**2 - 4686
    assert "4,686 unobserved pixels dropped" in maps.notes[0]


@pytest.mark.parametrize("sentinel", [hp.UNSEEN, float(np.float32(hp.UNSEEN)), np.nan, np.inf])
def test_sentinels_leave_the_footprint_inside_the_mask_and_are_ignored_outside(tmp_path, mask, sentinel):
    values = np.where(MASK > 0, VALUES, sentinel)
    values[INSIDE[:7]] = sentinel
    np.save(tmp_path / "t.npy", values)
    maps = read(NSIDE, mask=mask, t={"path": tmp_path / "t.npy", "ordering": "ring"})
    assert np.array_equal(maps.pixels, INSIDE[7:])
    assert np.array_equal(maps.templates["t"], VALUES[INSIDE[7:]])
    assert "7 unobserved pixels dropped from the mask" in maps.notes[1]


def test_unseen_cast_to_an_integer_is_unobserved(tmp_path):
    counts = np.where(MASK, 5, np.iinfo("i4").min).astype("i4")
    assert np.array_equal(read(NSIDE, counts=healpy_file(tmp_path / "n.fits", counts)).pixels, INSIDE)


@pytest.mark.parametrize("marker", [-9999.0, -99.9, 99.0, 999999.0, 1e20, -32768.0])
@pytest.mark.parametrize("nside", [NSIDE, NSIDE // 2])
def test_other_marks_for_missing_data_must_be_declared(tmp_path, marker, nside):
    values = VALUES.astype("f4")
    values[::50] = marker
    path = healpy_file(tmp_path / "t.fits", values)
    with pytest.raises(InputError, match="mark for missing data") as fault:
        read(nside, t=path)
    advised = float(str(fault.value).rpartition("unobserved = ")[2].rstrip("."))
    template = read(nside, t={"path": path, "unobserved": [advised, 0]}).templates["t"]
    assert 1 < template.min() < template.max() < 5


@pytest.mark.parametrize(("marker", "advice"), [(0, "unobserved = 0"), (-1, "unobserved = -1")])
def test_zero_and_minus_one_may_be_values_so_they_only_warn(tmp_path, mask, marker, advice):
    path = healpy_file(tmp_path / "t.fits", np.where(np.arange(len(VALUES)) % 40, VALUES, marker))
    assert advice in read(NSIDE, mask=mask, t=path).warnings[0]


def test_counts_with_zeros_outside_the_survey_need_their_mask(shared_data):
    counts, mask = (
        shared_data / "sdss/SDSS_z0.5_0.6_galaxymap.fits",
        shared_data / "sdss/SDSS_z0.4_0.5_mask.fits",
    )
    with pytest.raises(InputError, match=r"not an unobserved one: give the footprint as sky.mask"):
        read(128, counts=counts)
    maps = read(128, counts=counts, mask=mask)
    assert np.array_equal(maps.counts, hp.read_map(counts)[hp.read_map(mask) > 0])
    assert (maps.counts == 0).any()


def test_a_list_of_occupied_pixels_is_not_taken_for_a_footprint(tmp_path, mask):
    counts = np.random.default_rng(1).poisson(1.5 * MASK).astype(float)
    given = save_map("CSV", tmp_path / "counts.csv", np.where(counts > 0, counts, np.nan))
    with pytest.raises(InputError, match=r"Set sky.counts.absent"):
        read(NSIDE, mask=mask, counts=given)
    assert np.array_equal(read(NSIDE, mask=mask, counts=given | {"absent": "empty"}).counts, counts[INSIDE])


@pytest.mark.parametrize(
    ("role", "values", "message"),
    [
        ("counts", 0 * MASK, "all its counts are zero"),
        ("counts", VALUES / 3 - 1, "Is it a density contrast"),
        ("mask", 0 * MASK, "the mask is empty"),
        ("mask", 255 * MASK, "set sky.mask.above"),
        ("t", np.nan * MASK, "has no observed pixel"),
    ],
)
def test_a_map_unfit_for_its_role_is_refused(tmp_path, role, values, message):
    with pytest.raises(InputError, match=message):
        read(NSIDE, **{role: healpy_file(tmp_path / "map.fits", values)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:9000], "is truncated"),
        (lambda content: content[:2880], "a header but no data"),
        (lambda _: b"", "is empty"),
        (
            lambda _: b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 1\n",
            "Git LFS pointer",
        ),
        (lambda _: b"<!DOCTYPE html><title>Log in</title>", "is a web page"),
        (lambda _: pickle.dumps(VALUES), "is a Python pickle"),
    ],
)
def test_a_file_with_nothing_in_it_is_named_for_what_it_is(mask, spoil, message):
    with pytest.raises(InputError, match=rf"sky.mask: .*mask.fits: .*{message}"):
        read(NSIDE, mask=text_file(mask, spoil(mask.read_bytes())))


class _Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("save", "name"), [(np.save, "t.npy"), (np.savez, "t.npz")])
def test_objects_are_never_unpickled(tmp_path, save, name):
    save(tmp_path / name, np.array([_Touches(tmp_path / "unpickled")] * 12))
    with pytest.raises(InputError, match="dtype object"):
        read(1, t={"path": tmp_path / name, "ordering": "ring"})
    assert not (tmp_path / "unpickled").exists()


def test_the_faults_of_all_files_come_at_once(tmp_path, mask):
    np.save(tmp_path / "b.npy", VALUES)
    with pytest.raises(InputError) as fault:
        read(NSIDE, mask=tmp_path / "msak.fits", a={"path": mask, "column": "Q"}, b=tmp_path / "b.npy")
    assert [text.partition(":")[0] for text in fault.value.args] == ["sky.mask", "templates.a", "templates.b"]
    assert "Did you mean 'mask.fits'?" in fault.value.args[0]


@pytest.mark.parametrize("frame", ["C", "G"])
def test_suspect_zeros_are_told_as_their_share_of_the_file_even_when_it_is_rotated(tmp_path, frame):
    path = healpy_file(tmp_path / "t.fits", np.where(np.arange(len(VALUES)) % 40, VALUES, 0), coord=frame)
    sky = healpy_file(tmp_path / "sky.fits", np.ones(len(VALUES)), coord="C")
    (warning,) = read(NSIDE, mask=sky, t=path).warnings
    assert float(warning.partition("exactly 0 in ")[2].partition("%")[0]) == pytest.approx(2.5, abs=0.15)
