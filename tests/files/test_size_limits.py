"""Input past a stated limit is refused, under a memory cap that reading it would break.

Run with `-s` to see the CPU time of each refusal.
"""

import gzip

import h5py
import numpy as np
import pytest
from astropy.io import fits
from command_batch import run_batch
from sample_files import healpy_file, text_file

from tools.support.commands import write_config

MEMORY_CAP = 600 * 2**20


def _check(path, key, **settings):
    """`check` on a sound config, with the file as its mask or its spectrum."""
    sound = str(healpy_file(path.with_name("sound.fits"), np.linspace(0.5, 1, 3072)))
    sky = {"nside": 16, "counts": sound, key: {"path": str(path), **settings}}
    return [
        "check",
        write_config(path.with_name("c.toml"), {"sky": sky, "templates": {"t": sound}}),
        "--quick",
    ]


def _claims(nside):
    def make(path):
        header = fits.BinTableHDU.from_columns([fits.Column("T", "E")]).header
        header.update(NAXIS2=12 * nside**2, NSIDE=nside, ORDERING="RING")
        return _check(text_file(path, fits.PrimaryHDU().header.tostring() + header.tostring()), "mask")

    return make


def _hdf5(path, rows, *names):
    with h5py.File(path, "w") as file:
        for name in names:
            file.create_dataset(name, (rows,), "f4", chunks=True)  # takes no space until it is written
    return path


def _repeated(path, content, times):
    return text_file(path, gzip.compress(content * 2**20) * times)


def _maps(path, *options):
    return ["maps", path, "-o", path.with_name("maps.fits"), *options]


def _many_shells(path):
    return _maps(_hdf5(path, 5, "ra", "dec", "z"), "--nside", 2048, *["--shell", 0.1, 0.1] * 20)


def _huge_run(path):
    config = {"mocks": 10**6, "methods": ["none"], "sky": {"nside": 32}, "scenarios": {"a": {}}}
    return ["run", write_config(path, config), "-o", path.with_name("out.h5")]


CASES = {
    "a header of Nside 2^20": (_claims(2**20), "claims Nside 1048576, and the limit is 32768"),
    "a header of Nside 2^15, no data": (_claims(2**15), "is truncated"),
    "an array of Nside 2^16": (
        lambda p: _check(_hdf5(p, 12 * 2**32, "map"), "mask", ordering="ring"),
        "claims Nside 65536, and the limit is 32768",
    ),
    "a text map of 200 million lines": (
        lambda p: _check(_repeated(p, b"1\n", 192), "mask", ordering="ring"),
        "limit of 67,108,864 lines",
    ),
    "a line of 1 GB": (lambda p: _check(_repeated(p, b"1 ", 512), "mask"), "limit of 2,097,152 characters"),
    "a spectrum of 10^9 rows": (
        lambda p: _check(_hdf5(p, 10**9, "ell", "cl"), "spectrum"),
        "limit of 1,000,000",
    ),
    "a catalogue of 10^11 rows": (lambda p: _maps(_hdf5(p, 10**11, "ra", "dec")), "limit is 10,000,000,000"),
    "20 shells at Nside 2048": (_many_shells, "the limit is 16 GiB"),
    "a config of 5 MiB": (lambda p: ["check", text_file(p, b"#" * 5 * 2**20)], "4 MiB limit"),
    "a run past the disk": (_huge_run, "but its disk has"),
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    commands = [make(tmp_path_factory.mktemp("large") / "input") for make, _ in CASES.values()]
    found = run_batch(commands, memory_cap=MEMORY_CAP, free_disk=10**8)
    return dict(zip(CASES, found, strict=True))


@pytest.mark.parametrize("case", CASES)
def test_it_is_refused_with_the_limit(results, case):
    print(f"{case}: {results[case].seconds:.2f} s")
    assert results[case].code == 2, results[case].stderr
    assert CASES[case][1] in results[case].stderr
