"""What a referee sees first in a cleaning's report: the verdict, the advice and the smoothed maps."""

import re
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest

import hybrid_mpi
from hybrid_mpi.report.cleaning.advice import next_steps, shared_warnings
from hybrid_mpi.report.cleaning.maps import beam_degrees, smoothed
from hybrid_mpi.sky.footprint import Footprint

X, Y, Z = hp.pix2vec(32, np.arange(12 * 32**2))


def test_smoothing_is_healpys_on_the_whole_sky_and_keeps_a_level_up_to_an_edge():
    whole, noise = Footprint.full_sky(32), np.random.default_rng(0).normal(size=len(X))
    theirs = hp.smoothing(noise, np.radians(beam_degrees(whole)), iter=0)
    np.testing.assert_allclose(smoothed(whole, noise)[0], theirs, atol=0.01 * theirs.std())
    pixels = np.flatnonzero(Z > 0.5)
    cap = Footprint(32, pixels, 0.6 + 0.4 * X[pixels])
    np.testing.assert_allclose(smoothed(cap, np.full(cap.size, 0.2))[0], 0.2)


def test_a_warning_that_shells_share_stands_once():
    warnings = {
        "z1": ["Raise mocks.", "z1.fits: 12% of it is empty.", "t1 is flat.", "t2 is flat."],
        "z2": ["Raise mocks.", "z2.fits: 3.5% of it is empty.", "t2 is flat."],
    }
    assert shared_warnings(warnings) == [
        ("Raise mocks.", ["z1", "z2"], True),
        ("z1.fits: 12% of it is empty.", ["z1", "z2"], False),
        ("t1 is flat.", ["z1"], True),
        ("t2 is flat.", ["z1", "z2"], True),
    ]


def failing(method, place=("templates", "dust"), warning="", **compared):
    test = SimpleNamespace(name=place[1], place=place, trend="remains", warning=warning)
    outcomes = {
        name: SimpleNamespace(tests=SimpleNamespace(failed=[] if passed else [test]))
        for name, passed in compared.items()
    }
    fit, tests = SimpleNamespace(method=method), SimpleNamespace(failed=[test])
    return SimpleNamespace(flags=[], fit=fit, tests=tests, comparison=outcomes)


@pytest.mark.parametrize(
    ("shell", "said", "unsaid"),
    [
        (failing("additive"), "--method flexible", "--compare"),
        (failing("flexible"), "--compare forest", "--method"),
        (failing("flexible", forest=False), "extreme values of dust", "forest"),
        (failing("flexible", forest=False, isd=True), "--method isd", "forest"),
        (failing("flexible", ("pieces", "piece 1")), "sky.regions", "Mask"),
        (failing("flexible", ("pieces", "piece 1"), "Set clean.dipole = true"), "clean.dipole", "regions"),
    ],
)
def test_the_advice_fits_what_failed_and_what_was_tried(shell, said, unsaid):
    steps = " ".join(next_steps([shell], passed=False))
    assert said in steps
    assert unsaid not in steps


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_the_page_opens_with_the_verdict_and_shows_the_pieces(tmp_path):
    x, y, z = hp.pix2vec(16, np.arange(3072))
    counts = np.random.default_rng(1).poisson(100 * (1 + 0.3 * x) * np.where(z > 0, 1, 1.5))
    sky = {"nside": 16, "counts": counts, "mask": 1.0 * (abs(z) > 0.4), "spectrum": np.full(48, 1e-6)}
    table = {"mocks": 20, "sky": sky, "templates": {"x": x, "y": y}, "hybrid": {"null_mocks": 20}}
    summary = hybrid_mpi.clean(table | {"clean": {"method": "additive"}}, tmp_path / "out", quiet=True)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "density of piece 2" in summary["verdict"]["remaining"]
    assert re.search(r'</h1>\s*<section class="verdict failed">\s*<p><strong>FAILED', page)
    assert (
        page.index("<code>--method flexible</code>") < page.index("Sky map: Before") < page.index("Warning.")
    )
    assert "Sky map: Parts of the footprint" in page
    assert "ε and β are additive's own amplitudes" in page
    (mismatch,) = (text for text in summary["warnings"] if "mocks do not match" in text)
    assert "Remove the spectrum that the config gives" in mismatch
