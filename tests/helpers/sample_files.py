"""Small simulated inputs, and the ways in which people save them."""

import gzip

import h5py
import healpy as hp
import healsparse
import numpy as np
import pandas as pd
from astropy.io import fits
from astropy.table import Table

from hybrid_mpi.config.sources import MapSource, TemplateSource
from hybrid_mpi.files.maps.assemble import read_sky_maps


def directions(nside):
    return np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))


def smooth_map(nside, phase=0.0):
    """Positive, without symmetry, and in RING order."""
    x, y, z = directions(nside)
    return 3 + 0.8 * x + 0.5 * np.sin(3 * y + phase) + 0.3 * np.cos(2 * z + x + phase)


def cap_mask(nside):
    return 1.0 * (np.array([0.5, 0.3, 0.81]) @ directions(nside) > 0.1)


def power_law(ell):
    return 0.02 * (np.asarray(ell) + 10.0) ** -1.3


def healpy_file(path, values, **options):
    hp.write_map(path, values, **{"dtype": np.asarray(values).dtype, "overwrite": True} | options)
    return path


def text_file(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def source(given):
    return None if given is None else MapSource.model_validate(given)


def read(nside, *, mask=None, counts=None, min_coverage=0.25, frame=None, **templates):
    """`read_sky_maps` on what a config would hold."""
    return read_sky_maps(
        nside=nside,
        mask=source(mask),
        counts=source(counts),
        templates={name: TemplateSource.model_validate(given) for name, given in templates.items()},
        min_coverage=min_coverage,
        frame=frame,
    )


def _listed(values, names):
    """The observed pixels, in no order."""
    pixels = np.random.default_rng(0).permutation(np.flatnonzero(values == values))
    return dict(zip(names, (pixels, values[pixels]), strict=True))


def _unseen(values):
    return (
        np.where(np.isnan(values), values.dtype.type(hp.UNSEEN), values)
        if values.dtype.kind == "f"
        else values
    )


def _gzipped(path, values, nside, ordering):
    healpy_file(path.with_suffix(".fits"), values, nest=ordering == "nested")
    path.write_bytes(gzip.compress(path.with_suffix(".fits").read_bytes()))


def _healpy_partial(path, values, nside, ordering):
    partial = np.flatnonzero(values == values).max() > 128  # healpy cannot write a smaller index
    healpy_file(path, _unseen(_exact(values)), nest=ordering == "nested", partial=partial)


def _partial_fits(name):
    def write(path, values, nside, ordering):
        meta = {"NSIDE": nside, "ORDERING": ordering.upper()}
        Table(_listed(values, (name, "Signal")), meta=meta).write(path, format="fits")

    return write


def _healsparse(path, values, nside, ordering):
    values = values.astype(float) if ordering == "nested" else hp.reorder(values.astype(float), r2n=True)
    sparse = healsparse.HealSparseMap.make_empty(1, nside, np.float64)
    pixels = np.flatnonzero(values == values)
    sparse[pixels] = values[pixels]
    sparse.write(str(path), nocompress=nside == 1)


def _hdf5(path, values, nside, ordering):
    with h5py.File(path, "w") as file:
        file.create_group("maps").update(_listed(values, ("pixel", "value")))
        file["maps"].attrs.update(nside=nside, ordering=ordering)


def _numpy(save):
    def write(path, values, nside, ordering):
        with path.open("wb") as stream:
            save(stream, values)

    return write


def _exact(values):
    return values.astype(float)


def _frame(values):
    return pd.DataFrame(_listed(_exact(values), ("hpix", "value")))


# Each writes (path, values with NaN where unobserved, Nside, ordering); then the keys that it needs.
MAP_FORMS = {
    "healpy": (lambda p, v, n, o: healpy_file(p, _unseen(v), nest=o == "nested"), ()),
    "healpy partial": (_healpy_partial, ()),
    "fits.gz": (_gzipped, ()),
    **{f"FITS with {name}": (_partial_fits(name), ()) for name in ("PIX", "HPXPIXEL", "hpix")},
    "FITS image": (
        lambda p, v, n, o: fits.writeto(p, v.astype("u1") if v.dtype == bool else v),
        ("ordering",),
    ),
    "HealSparse": (_healsparse, ()),
    "HDF5": (_hdf5, ()),
    "npy": (_numpy(np.save), ("ordering",)),
    "big-endian npy": (_numpy(lambda f, v: np.save(f, v.astype(v.dtype.newbyteorder(">")))), ("ordering",)),
    "npy row": (_numpy(lambda f, v: np.save(f, v[None, None])), ("ordering",)),
    "npz": (
        _numpy(lambda f, v: np.savez_compressed(f, **_listed(v, ("ipix", "map")))),
        ("ordering", "nside"),
    ),
    "text": (lambda p, v, n, o: np.savetxt(p, _unseen(_exact(v))), ("ordering",)),
    "text row": (lambda p, v, n, o: np.savetxt(p, _exact(v)[None]), ("ordering",)),
    "text with index": (
        lambda p, v, n, o: np.savetxt(p, np.c_[np.arange(len(v)), v], header=f"NSIDE = {n}, ORDERING = {o}"),
        (),
    ),
    "CSV": (lambda p, v, n, o: _frame(v).to_csv(p, index=False), ("ordering", "nside")),
    "CSV with row numbers": (lambda p, v, n, o: _frame(v).to_csv(p), ("ordering", "nside")),
    "Parquet": (lambda p, v, n, o: _frame(v).to_parquet(p), ("ordering", "nside")),
}


def save_map(form, path, ring_values, ordering="ring"):
    """Returns the config's table for the file."""
    write, keys = MAP_FORMS[form]
    nside = hp.npix2nside(len(ring_values))
    order = hp.nest2ring(nside, np.arange(len(ring_values))) if ordering == "nested" else slice(None)
    write(path, ring_values[order], nside, ordering)
    return {"path": str(path)} | {key: {"ordering": ordering, "nside": nside}[key] for key in keys}
