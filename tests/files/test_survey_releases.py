"""HATS collections, Mangle masks and compressed HDF5, laid out as surveys release them."""

import gzip
import subprocess
import sys

import h5py
import hdf5plugin
import healpy as hp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from sample_files import read, text_file

from hybrid_mpi.cli import main
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import CatalogueSource
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.formats import mangle
from hybrid_mpi.files.recognise import recognise

_RNG = np.random.default_rng(4)
RA, DEC = _RNG.uniform(0, 360, 3000), np.degrees(np.arcsin(_RNG.uniform(-1, 1, 3000)))


def right_ascensions(path):
    return np.sort(np.concatenate([x.longitude for x in Catalogue(CatalogueSource(path=path)).chunks()]))


def parquet(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def hats_table(folder, kind, rows, leaf="Npix={}.parquet", properties="hats.properties"):
    face = hp.ang2pix(1, RA, DEC, nest=True, lonlat=True)
    for pixel in range(12):
        own = rows & (face == pixel)
        parquet(folder / "dataset/Norder=0/Dir=0" / leaf.format(pixel), raMean=RA[own], decMean=DEC[own])
    text_file(
        folder / properties,
        f"#HATS catalog\r\ndataproduct_type = {kind}\r\nhats_col_ra=raMean\r\nhats_col_dec=decMean\r\n",
    )


@pytest.mark.parametrize(
    "style", [{}, {"leaf": "Npix={}/part0.pq", "properties": "properties"}], ids=["files", "folders"]
)
def test_a_hats_collection_gives_each_row_of_its_main_catalogue_once(tmp_path, style):
    root = tmp_path / "release"
    hats_table(root / "objects", "object", RA > 0, **style)
    hats_table(root / "objects_5arcs", "margin", RA < 40, **style)
    for folder in ("objects", "objects/dataset"):
        parquet(root / folder / "data_thumbnail.parquet", raMean=RA[:12], decMean=DEC[:12])
    parquet(root / "objects/per_partition_statistics.parquet", rows=[1])
    parquet(root / "by_id/dataset/index/part.0.parquet", id=[1])
    text_file(root / "by_id/hats.properties", "dataproduct_type=index")
    assert np.array_equal(right_ascensions(root), np.sort(RA))  # before there were collections

    hats_table(root / "detections", "source", RA > 90, **style)
    text_file(root / "collection.properties", "hats_primary_table_url=objects\nall_margins=objects_5arcs\n")
    for folder in (root, root / "objects", root / "objects/dataset", tmp_path):
        assert np.array_equal(right_ascensions(folder), np.sort(RA))
    assert [(x.role, x.keys) for x in recognise(root)] == [("catalogue", {"path": str(root)})]
    for margin in (root / "objects_5arcs", root / "objects_5arcs/dataset"):
        with pytest.raises(InputError, match="is a HATS margin table"):
            right_ascensions(margin)
    (root / "objects").rename(root / "other")
    with pytest.raises(InputError, match="without its main catalogue, objects"):
        right_ascensions(root)


def polygons(*parts):
    """Each part is a weight, and then its caps as (RA, Dec, 1 − cos radius), negative for the outside."""
    lines = [f"{len(parts)} polygons", "snapped", "balkanized"]
    for number, (weight, *caps) in enumerate(parts):
        lines.append(f"polygon {number} ( {len(caps)} caps, {weight} weight, 0 pixel, 1.0 str):")
        lines += [" ".join(map(str, [*hp.ang2vec(ra, dec, lonlat=True), height])) for ra, dec, height in caps]
    return "\n".join(lines) + "\n"


RING_AND_CAP = polygons((1, (40, 20, 0.3), (40, 20, -0.01)), (0.5, (220, -30, 0.2)))


@pytest.fixture
def coarse_sampling(monkeypatch):
    monkeypatch.setattr(mangle, "SAMPLING_NSIDE", 128)


@pytest.mark.parametrize("save", [str, lambda x: gzip.compress(x.replace("\n", "\r\n").encode("utf-8-sig"))])
def test_a_mangle_mask_covers_its_polygons_areas_times_their_weights(tmp_path, coarse_sampling, save):
    path = text_file(tmp_path / "mask.ply", save(RING_AND_CAP))
    maps = read(8, mask=path, min_coverage=0)
    assert maps.coverage.sum() / 768 == pytest.approx((0.3 - 0.01 + 0.5 * 0.2) / 2, rel=1e-3)
    assert maps.coverage[maps.pixels == hp.ang2pix(8, 220, -30, lonlat=True)] == [0.5]
    assert (maps.frame, maps.warnings) == ("equatorial", [])
    assert recognise(path)[0].role == "mask"


def test_a_mangle_mask_vetoes_galaxies_point_by_point(tmp_path, coarse_sampling, monkeypatch):
    monkeypatch.chdir(tmp_path)
    holes = [(ra, dec, -1e-9) for ra, dec in zip(RA[:7], DEC[:7], strict=True)]  # each 9″ in radius
    text_file(tmp_path / "mask.ply", polygons((1, *holes)))
    Table({"RA": RA, "DEC": DEC}).write("g.fits")
    assert main(["maps", "g.fits", "--mask", "mask.ply", "--nside", "4", "-o", "maps.fits"]) == 0
    assert hp.read_map("maps.fits").sum() == len(RA) - 7


@pytest.mark.parametrize(
    ("content", "role", "message"),
    [
        (RING_AND_CAP[:-70], "mask", "Mangle mask that pymangle cannot read"),
        (RING_AND_CAP.replace("2 polygons", "1 polygons"), "mask", "counts 1 of its 2 polygons"),
        (RING_AND_CAP, "dust", "is a Mangle mask, which holds a footprint and no values"),
    ],
)
def test_an_unfit_mangle_mask_is_named(tmp_path, content, role, message):
    with pytest.raises(InputError, match=message):
        read(8, **{role: text_file(tmp_path / "mask.ply", content)})


def test_a_mangle_mask_that_would_take_hours_is_refused_at_once(tmp_path):
    path = text_file(tmp_path / "mask.ply", polygons(*[(1, (0, 0, 0.1))] * 3000))
    with pytest.raises(InputError, match=r"too slow for Nside 1024. Run Mangle's `pixelize`"):
        read(1024, mask=path)


def test_without_pymangle_its_install_command_is_given(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymangle", None)
    with pytest.raises(InputError, match=r"is a Mangle mask.*pip install pymangle"):
        read(8, mask=text_file(tmp_path / "mask.ply", RING_AND_CAP))


def hdf5_catalogue(path, **options):
    with h5py.File(path, "w") as file:
        for name, values in (("RA", RA), ("DEC", DEC)):
            file.create_dataset(f"LSS/{name}", data=np.round(values), **options)
    return path


# It runs in a new process, since this one has loaded the filters in order to write the file.
_READ = """
import pathlib, sys
from hybrid_mpi.files.tables import open_table
for blocked in (True, False):
    sys.modules.update(hdf5plugin=None) if blocked else sys.modules.pop("hdf5plugin")
    try:
        print(open_table(pathlib.Path(sys.argv[1])).read(["RA"], max_values=9999)["RA"].sum())
    except ValueError as error:
        print(error)
"""


def test_blosc_is_read_through_hdf5plugin_or_asks_for_it(tmp_path):
    path = hdf5_catalogue(tmp_path / "g.h5", **hdf5plugin.Blosc(cname="zstd"))
    done = subprocess.run([sys.executable, "-c", _READ, path], capture_output=True, text=True, check=True)
    refusal, total = done.stdout.splitlines()
    assert "filter blosc, which is not installed. Run `pip install hdf5plugin`" in refusal
    assert float(total) == np.round(RA).sum()


@pytest.mark.parametrize("forced", [False, True])
def test_hdf5_is_read_where_a_lock_cannot_be_had(tmp_path, forced):
    fcntl = pytest.importorskip("fcntl")
    path = hdf5_catalogue(tmp_path / "g.h5")
    command = [sys.executable, "-c", _READ, path]
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        environment = {"HDF5_USE_FILE_LOCKING": "TRUE"} if forced else {}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert float(done.stdout.split()[-1]) == np.round(RA).sum()
