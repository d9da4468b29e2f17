"""Any map reads back the same from any form. Any damage gives a clear error, never a traceback."""

import contextlib
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import MAP_FORMS, power_law, read, save_map, smooth_map

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import load_config
from hybrid_mpi.config.presets import preset_text
from hybrid_mpi.config.sources import CatalogueSource, SpectrumSource
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.spectra.reader import read_spectrum

pytestmark = pytest.mark.timeout(120)


@st.composite
def maps(draw):
    rng, size = np.random.default_rng(draw(st.integers(0, 2**32))), 12 * draw(st.sampled_from([1, 2, 8])) ** 2
    dtype = np.dtype(draw(st.sampled_from(["f8", "f4", "i8", "i4", "i2", "u1", "?"])))
    if dtype.kind != "f":
        return rng.integers(0, 2 if dtype.kind == "b" else 90, size).astype(dtype)
    values = (rng.normal(size=size) * 10.0 ** draw(st.integers(-12, 12))).astype(dtype)
    values[2:][rng.random(size - 2) < draw(st.sampled_from([0, 0.1, 0.9]))] = np.nan
    return values


@pytest.mark.slow
@pytest.mark.parametrize("form", MAP_FORMS)
@settings(max_examples=12)
@given(values=maps(), ordering=st.sampled_from(["ring", "nested"]))
def test_any_map_reads_back_the_same(form, values, ordering):
    with tempfile.TemporaryDirectory() as folder:
        found = read(
            round((len(values) / 12) ** 0.5), t=save_map(form, Path(folder, "map"), values, ordering)
        )
    assert np.array_equal(found.pixels, np.flatnonzero(values == values))
    assert np.array_equal(found.templates["t"], values[found.pixels])


PIECES = [b"", b"e999", b"nan", "é".encode(), *(bytes([mark]) for mark in b'\0\n\t ,;"#=[]{-.9\xff')]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.sampled_from([0, 1, 3, 40, 10**6]),
        st.sampled_from(PIECES) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=3,
)


@contextlib.contextmanager
def damaged(content, edits):
    """The file after each edit has replaced some bytes. A fault must name it, and not run on."""
    for place, length, piece in edits:
        at = int(place * len(content))
        content = content[:at] + piece + content[at + length :]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "damaged")
        path.write_bytes(content)
        try:
            yield path
        except InputError as error:
            faults = error.args
        else:
            return
    assert faults
    assert all(str(path) in fault and len(fault) < 2000 for fault in faults)


@pytest.mark.slow
@pytest.mark.parametrize("form", [form for form in MAP_FORMS if "with" not in form])
def test_a_damaged_map_is_refused_or_finite(tmp_path, form):
    table = save_map(form, tmp_path / "map", smooth_map(2))

    @settings(max_examples=25)
    @given(EDITS)
    def check(edits):
        with damaged((tmp_path / "map").read_bytes(), edits) as path:
            assert np.isfinite(read(2, t=table | {"path": path}).templates["t"]).all()

    check()


@settings(max_examples=200)
@given(EDITS, st.sampled_from([" ", ",", ";"]))
def test_a_damaged_spectrum_is_refused_or_positive(edits, delimiter):
    text = "".join(f"{ell}{delimiter}{power_law(ell):.3e}\n" for ell in range(14))
    with damaged(f"# ell{delimiter}cl\n{text}".encode(), edits) as path:
        cl = read_spectrum(SpectrumSource(path=path), lmax=11).cl
        assert np.all((cl[2:] > 0) & np.isfinite(cl[2:]))


@settings(max_examples=200)
@given(EDITS, st.sampled_from([" ", ",", "\t"]), st.sampled_from(["{}.5", "{}:30:00"]))
def test_a_damaged_catalogue_is_refused_or_on_the_sphere(edits, delimiter, angle):
    rows = [
        (f"G{k}", angle.format(k + 20 * ("." in angle)), angle.format(9 * k - 40), "0.1") for k in range(9)
    ]
    text = "\n".join(map(delimiter.join, [("name", "ra", "dec", "z"), *rows]))
    with damaged(text.encode(), edits) as path:
        for galaxies in Catalogue(CatalogueSource(path=path), need_redshift=True).chunks():
            assert np.all(np.abs(galaxies.latitude) <= 90)
            assert np.all(galaxies.redshift > 0)


CONFIG = tomllib.loads(preset_text("starter")) | {
    "sky": {"nside": 64, "mask": "m.fits", "spectrum": {"path": "c", "column": 2}, "outlier_sigma": 5},
    "templates": {"stars": {"path": "s.npy", "ordering": "ring", "unobserved": 0}},
    "grids": {"sweep": {"templates": ["stars"], "amplitudes": [0.1]}},
}
ANY_VALUE = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=5), inner, max_size=2),
    max_leaves=3,
)


def _places(table, above=()):
    for key, value in table.items():
        yield (*above, key)
        yield from _places(value, (*above, key)) if isinstance(value, dict) else ()


def _replaced(table, place, value):
    return table | {place[0]: _replaced(table[place[0]], place[1:], value) if place[1:] else value}


@settings(max_examples=200)
@given(EDITS)
def test_a_config_with_damaged_bytes_is_refused_or_valid(edits):
    with damaged(tomli_w.dumps(CONFIG).encode(), edits) as path:
        assert load_config(path).mocks >= 1


@pytest.mark.slow
@settings(max_examples=150)
@given(st.sampled_from(list(_places(CONFIG))), ANY_VALUE)
def test_a_config_with_any_value_anywhere_is_refused_or_valid(place, value):
    with damaged(tomli_w.dumps(_replaced(CONFIG, place, value)).encode(), []) as path:
        assert load_config(path).mocks >= 1
