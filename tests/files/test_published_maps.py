"""Masks and templates as surveys publish them: each gives what the plain HEALPix file gives."""

import gzip
import json
import lzma
from pathlib import Path

import healpy as hp
import healsparse
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table
from sample_files import cap_mask, healpy_file, read, smooth_map, text_file

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.tables import open_table

NSIDE, ORDER = 8, 5
FINE = 2**ORDER
OBSERVED = hp.reorder(cap_mask(FINE), r2n=True) * (np.random.default_rng(0).random(12 * FINE**2) > 0.1) > 0
INSIDE = np.flatnonzero(OBSERVED)
COVERAGE = hp.reorder(OBSERVED.reshape(12 * NSIDE**2, -1).mean(axis=1), n2r=True)
DUST = smooth_map(NSIDE)


def cells():
    """The footprint as the fewest cells, by order."""
    found, left = {}, OBSERVED.copy()
    for order in range(ORDER + 1):
        blocks = left.reshape(12 * 4**order, -1)
        found[order] = np.flatnonzero(blocks.all(axis=1))
        blocks[found[order]] = False
    return found


def table_file(path, columns, **header):
    Table(columns, meta=header).write(path, format="fits")


def nuniq(name, dtype, **header):
    numbers = np.concatenate([4 ** (order + 1) + pixels for order, pixels in cells().items()])
    return lambda path: table_file(path, {name: numbers.astype(dtype)}, ORDERING="NUNIQ", **header)


def ranges(dtype, finest):
    edges = np.flatnonzero(np.diff(OBSERVED, prepend=False, append=False)) * 4 ** (finest - ORDER)
    header = {"MOCVERS": "2.0", "MOCDIM": "SPACE", "ORDERING": "RANGE", "COORDSYS": "C", "MOCORD_S": ORDER}
    return lambda path: table_file(path, {"RANGE": edges.astype(dtype)}, **header)


def moc_text(separator):
    return " ".join(f"{order}/{separator.join(map(str, x))}" for order, x in cells().items() if len(x))


def wide_mask(**options):
    def write(path):
        mask = healsparse.HealSparseMap.make_empty(2, FINE, healsparse.WIDE_MASK, wide_mask_maxbits=80)
        mask.set_bits_pix(INSIDE[::2], [9])
        mask.set_bits_pix(INSIDE[1::2], [70])
        mask.set_bits_pix(np.arange(100), [2])
        mask.write(str(path), **options)

    return write


def integer_mask(dtype, bit):
    values = (OBSERVED.astype("u8") << np.uint64(bit) | np.arange(len(OBSERVED), dtype="u8") % 4).astype(
        dtype
    )
    return lambda path: table_file(path, {"FLAGS": values}, ORDERING="NESTED")


def sparse_booleans(**options):
    def write(path):
        mask = healsparse.HealSparseMap.make_empty(2, FINE, bool, bit_packed=True)
        mask[INSIDE] = True
        mask.write(str(path), **options)

    return write


RUNS = np.flatnonzero(np.diff(OBSERVED, prepend=False, append=False)).reshape(-1, 2)
JSON = json.dumps({str(order): x.tolist() for order, x in cells().items()}, indent=1)
MASKS = {
    "MOC 1.0": (nuniq("NPIX", "i4", HPXMOC=ORDER), {}),
    "MOC 1.1": (nuniq("UNIQ", "i8", MOCORDER=ORDER, COORDSYS="C"), {}),
    "MOC 2.0, declared to order 29": (nuniq("UNIQ", "i8", MOCDIM="SPACE", MOCORD_S=29), {}),
    "ranges of 64 bits": (ranges("i8", 29), {}),
    "ranges of 32 bits": (ranges("i4", 13), {}),
    "ranges of 16 bits": (ranges("i2", 5), {}),
    "ASCII 1": (lambda p: text_file(p, f"#MOCORDER 5\r\n{moc_text(',')}\r\n"), {}),
    "ASCII 2": (lambda p: text_file(p, "s5/" + "\n".join(f"{a}-{b - 1}" for a, b in RUNS) + " 9/"), {}),
    "ASCII that overlaps": (
        lambda p: text_file(p, f"{moc_text(' ')} 6/{4 * INSIDE[0]}".encode("utf-16")),
        {},
    ),
    "JSON": (lambda p: text_file(p, gzip.compress(JSON.encode())), {}),
    "JSON as typed": (lambda p: text_file(p, "// mine\n" + JSON.replace("\n ]", ".0]")), {}),
    "JSON with a byte-order mark": (lambda p: text_file(p, f'\ufeff{{"s": {JSON}}}'), {}),
    "wide mask": (wide_mask(), {"bits": [9, 70]}),
    "wide mask in Parquet": (wide_mask(format="parquet", nside_io=1), {"bits": [9, 70]}),
    "packed booleans": (sparse_booleans(), {}),
    "int16": (integer_mask("i2", 9), {"bits": 9}),
    "the sign bit": (integer_mask("i4", 31), {"bits": [31]}),
    "uint64": (integer_mask("u8", 63), {"bits": [63]}),
    "flags as floats": (integer_mask("f4", 9), {"bits": [9]}),
    "veto": (lambda p: healpy_file(p, np.where(OBSERVED, 1, 5), nest=True), {"veto_bits": [1, 2]}),
    "DESI's pixel table": (
        lambda p: table_file(
            p,
            {"HPXPIXEL": np.arange(768), "FRACAREA": hp.reorder(COVERAGE, r2n=True), "EBV": DUST},
            HPXNSIDE=NSIDE,
            HPXNEST=True,
        ),
        {},
    ),
}


def mask_of(tmp_path, write, nside=NSIDE, **keys):
    write(tmp_path / "mask")
    maps = read(nside, mask={"path": tmp_path / "mask", **keys}, min_coverage=0)
    assert maps.warnings == []
    return np.bincount(maps.pixels, maps.coverage, 12 * nside**2)


@pytest.mark.parametrize("form", MASKS)
def test_every_form_of_mask_gives_the_same_coverage(tmp_path, form):
    assert np.array_equal(mask_of(tmp_path, MASKS[form][0], **MASKS[form][1]), COVERAGE)


def test_a_moc_finer_than_any_map_keeps_its_exact_area(tmp_path):
    moc = f"1/0 20/{4**20}-{4**20 + 4**15 + 2} 29/{12 * 4**29 - 1}"
    coverage = hp.reorder(mask_of(tmp_path, lambda path: text_file(path, moc), nside=2), r2n=True)
    expected = np.zeros(48)
    expected[[0, 4, 47]] = 1, (4**15 + 3) / 4**19, 4.0**-28
    assert np.array_equal(coverage, expected)


def test_a_multi_order_map_of_values_is_a_template(tmp_path):
    uniq, values = np.r_[4 + np.arange(1, 12), 16 + np.arange(4)], np.r_[np.arange(1.0, 12), 2, 4, 6, 8]
    table_file(tmp_path / "t", {"UNIQ": uniq, "DEPTH": values}, ORDERING="NUNIQ")
    assert read(1, t=tmp_path / "t").templates["t"].tolist() == [5, *range(1, 12)]


@pytest.mark.parametrize(
    ("write", "keys", "message"),
    [
        (wide_mask(), {}, r"Set sky.mask.bits.*set: 2 \(100 pixels\), 9 \(.*\), 70 \("),
        (wide_mask(), {"veto_bits": [2]}, "Set sky.mask.bits"),
        (wide_mask(), {"bits": [512]}, "a bit's number, not its value"),
        (wide_mask(), {"bits": [8]}, "no pixel has the bits asked for.* 9 "),
        (integer_mask("i2", 9), {}, r"sky.mask.bits.*set: 0 \(.*\), 1 \(.*\), 9 \("),
        (lambda p: healpy_file(p, np.where(OBSERVED, 4, -1)), {"bits": [2]}, "sky.mask.unobserved"),
        (lambda p: healpy_file(p, COVERAGE), {"bits": [0]}, "is not a bit mask"),
        (nuniq("UNIQ", "i8"), {"ordering": "ring"}, "always NESTED"),
        (nuniq("UNIQ", "i8", MOCDIM="TIME.SPACE"), {}, "in time or frequency"),
        (lambda p: table_file(p, {"UNIQ": [17, 2]}), {}, "stands for no cell"),
        (lambda p: table_file(p, {"RANGE": [1, 5, 9]}, ORDERING="RANGE"), {}, "not pairs"),
        (lambda p: table_file(p, {"RANGE": [5, 1]}, ORDERING="RANGE"), {}, "runs backwards"),
        (lambda p: text_file(p, "1/3 48"), {}, "order 1 has no cell 48"),
        (lambda p: text_file(p, "3/1 2\nx7"), {}, "'x7' is none of"),
        (lambda p: text_file(p, "t61/1 s3/1-2"), {}, "in time or frequency"),
        (lambda p: text_file(p, "8/"), {}, "an empty MOC"),
        (lambda p: text_file(p, JSON[:-40]), {}, "damaged JSON"),
        (lambda p: text_file(p, '{"ra": [1]}'), {}, "not a MOC"),
        (lambda p: table_file(p, {"M": COVERAGE}, ORDERING="RING", HPXNEST=True), {}, "at odds"),
    ],
)
def test_an_unclear_mask_is_refused(tmp_path, write, keys, message):
    with pytest.raises(InputError, match=f"sky.mask: .*mask: .*{message}"):
        mask_of(tmp_path, write, **keys)


def test_an_area_counted_from_randoms_is_not_clipped(tmp_path):
    area = COVERAGE * np.random.default_rng(1).poisson(200, 768) / 200
    assert area.max() > 1.1
    assert np.array_equal(mask_of(tmp_path, lambda p: table_file(p, {"FRACAREA": area}, HPXNEST=False)), area)


def tiles(values, **options):
    image = fits.CompImageHDU(values, fits.Header({"ORDERING": "RING"}), **options)
    return fits.HDUList([fits.PrimaryHDU(), image]).writeto


def parquet_folder(path):
    columns = {"pixel": np.arange(768), "value": DUST, "face": np.arange(768) // 64}
    table = pa.table(columns).replace_schema_metadata({"ordering": "ring"})
    pq.write_to_dataset(table, path, partition_cols=["face"])


def sparse_hdf5(path):
    sparse = healsparse.HealSparseMap(healpix_map=DUST, nside_coverage=2, nest=False)
    if not hasattr(healsparse, "io_map_hdf5"):
        pytest.skip("this version of healsparse has no HDF5 format")
    sparse.write(str(path), format="hdf5")


WHOLE = np.round(1000 * DUST)
LOSSLESS = {"compression_type": "GZIP_2", "quantize_level": 0}
TEMPLATES = {
    "gzip tiles": (tiles(DUST, tile_shape=(100,), **LOSSLESS), DUST, {}),
    "Rice tiles": (tiles(WHOLE.astype("i4")), WHOLE, {}),
    "unsigned tiles": (tiles((WHOLE + 40_000).astype("u2")), WHOLE + 40_000, {}),
    "tiles of two maps": (tiles(np.array([WHOLE, DUST]), **LOSSLESS), DUST, {"column": 2}),
    "VOTable": (
        lambda p: Table({"hpix": np.arange(768), "dust": DUST}).write(p, format="votable"),
        DUST,
        {"ordering": "ring"},
    ),
    "Parquet folder": (parquet_folder, DUST, {}),
    "HealSparse in HDF5": (sparse_hdf5, DUST, {}),
}


@pytest.mark.parametrize("form", TEMPLATES)
def test_every_form_of_template_gives_the_same_values(tmp_path, form):
    write, expected, keys = TEMPLATES[form]
    write(tmp_path / "t")
    maps = read(NSIDE, t={"path": tmp_path / "t", **keys})
    assert np.array_equal(maps.templates["t"], expected)
    assert maps.warnings == []


def test_lossy_tiles_are_named(tmp_path):
    tiles(DUST.astype("f4"))(tmp_path / "t")
    maps = read(NSIDE, t=tmp_path / "t")
    assert np.allclose(maps.templates["t"], DUST, atol=0.05)
    assert "compressed with loss" in maps.warnings[0]


def test_a_table_that_fpack_compressed_gives_its_rows(tmp_path):
    """The file is `fpack -table` of these columns, with FZTILELN = 700."""
    n = np.arange(2000)
    columns = {"D": n / 8, "E": n / 4, "J": 70_000 * n - 9, "I": n - 1000, "K": n << 40, "L": n % 3 == 0}
    columns |= {"B": n % 256, "V": np.c_[n, -n, 2 * n] / 2, "A": np.where(n % 2, "N", "SS")}
    packed = lzma.decompress(Path(__file__).with_name("fpack-table.fits.fz.xz").read_bytes())
    table = open_table(text_file(tmp_path / "t.fz", packed))
    chunks = list(table.chunks(list(columns), text=["A"]))
    assert len(chunks) == 3
    for name, expected in columns.items():
        assert np.array_equal(np.concatenate([chunk[name] for chunk in chunks]), expected), name


@pytest.mark.parametrize("nside", [16, 32])
@pytest.mark.parametrize("latitude", [5, 10, 20])
def test_a_band_of_latitude_does_not_look_scrambled_unless_it_is(tmp_path, nside, latitude):
    band = np.abs(hp.pix2ang(256, np.arange(12 * 256**2), lonlat=True)[1]) > latitude
    mask = hp.ud_grade(1.0 * band, nside)
    assert read(nside, mask=healpy_file(tmp_path / "m.fits", mask)).warnings == []
    mislabelled = healpy_file(tmp_path / "m.fits", hp.reorder(mask, r2n=True))
    assert "looks scrambled" in read(nside, mask=mislabelled).warnings[0]


def test_coverage_is_not_summed_over_unobserved_counts(tmp_path):
    counts = np.where(np.arange(768) % 4 == 0, hp.UNSEEN, 10.0)
    path = healpy_file(
        tmp_path / "n.fits", [counts, np.full(768, 0.5)], column_names=["COUNTS", "COVERAGE"], nest=True
    )
    for mask in (None, healpy_file(tmp_path / "m.fits", np.ones(768))):
        maps = read(4, counts=path, mask=mask)
        assert (maps.counts.tolist(), maps.coverage.tolist()) == ([30] * 192, [0.375] * 192)
