"""Runs docs/guides/desi.md as it is written."""

import glob
import json
import re
import shlex
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from conftest import ROOT

from hybrid_mpi.config.load import config_from_table
from tools.support.commands import hybrid_mpi

pytestmark = pytest.mark.slow


def follow(text):
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "sh":
            program, *words = shlex.split(block.replace("\\\n", ""))
            assert program == "hybrid-mpi"
            done = hybrid_mpi(*(x for word in words for x in sorted(glob.glob(word)) or [word]), expect=0)
            assert "warning" not in done.stderr
        elif language == "toml":
            Path("clean.toml").write_text(block, "utf-8")
        else:
            exec(block, names)
    return names


@pytest.mark.usefixtures("drawn")
def test_two_commands_recover_what_was_put_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow((ROOT / "docs" / "guides" / "desi.md").read_text("utf-8"))
    summary, truth = (json.loads(Path(x).read_text()) for x in ("cleaned/summary.json", "sim/truth.json"))
    columns = {"stars": "STARDENS", "fwhmg": "PSFSIZE_G", "ebv": "EBV", "depth2fwhm": "GALDEPTH_G"}
    for name, column in columns.items():
        found = summary["templates"][column]
        for kind in ("epsilon", "beta"):
            error = found[f"{kind}_error"] or 0  # a template that was not used has none
            assert found[kind] == pytest.approx(truth[kind].get(name, 0), abs=3 * error + 1e-9)
        if injected := truth["epsilon"].get(name, 0) + truth["beta"].get(name, 0):
            assert found["zeta"] == pytest.approx(injected, abs=3 * found["zeta_error"])
            assert abs(injected) > 3 * found["zeta_error"]  # so that finding nothing would fail

    # Weighted galaxies over weighted randoms, as a pair count sees them, against the true density.
    galaxies, randoms = (
        np.bincount(hp.ang2pix(64, ra, dec, lonlat=True), weight, 12 * 64**2)
        for ra, dec, weight in (names["galaxies"], names["randoms"])
    )
    inside = hp.read_map("cleaned/mask.fits") > 0
    assert np.array_equal(inside, randoms > 0)
    true = hp.read_map("sim/truth.fits")[inside]
    before = hp.read_map("maps.fits", field=["DELTA"])[inside] - true
    after = galaxies[inside] / randoms[inside] * randoms.sum() / galaxies.sum() - 1 - true
    regions = hp.read_map("maps.fits", field=["REGION"])[inside]
    for name, injected in (("stars", 0.1), ("fwhmg", -0.1)):
        halves = [fits.getdata(path)[columns[name]] for path in Path("sim/LSScats/hpmaps").iterdir()]
        template = hp.ud_grade(np.sum(halves, axis=0), 64, order_in="NESTED", order_out="RING")[inside]
        # DESI's weights give the two photometric regions the same mean density.
        design = np.c_[template / template.std(), regions == 1, regions == 2]
        slopes = [np.linalg.lstsq(design, error)[0][0] for error in (before, after)]
        assert slopes[0] == pytest.approx(injected, abs=0.015)  # shot noise and the templates' correlation
        assert abs(slopes[1]) < 3 * summary["templates"][columns[name]]["zeta_error"]

    printed = tomllib.loads(hybrid_mpi("init", "--from", "maps.fits", "sim/LSScats/hpmaps", expect=0).stdout)
    page = tomllib.loads(Path("clean.toml").read_text())
    ours, theirs = (config_from_table(x) for x in (page, printed))
    assert (theirs.sky, theirs.clean, theirs.templates) == (ours.sky, ours.clean, ours.templates)

    # The files from before the vetoes show the same contamination, given their own cuts and weights.
    cut, mask = "MASKBITS & 2 == 0", ["--mask", "sim/mask.hsp", "--mask-bits", 0, "--mask-veto-bits", 9]
    options = ["--cut", cut, "--weight", "WEIGHT_ZFAIL / FRACZ_TILELOCID", "--template", "STARDENS", *mask]
    randoms = ["--randoms", "sim/randoms_*.fits", "--randoms-cut", cut]
    hybrid_mpi("maps", "sim/galaxies_*.fits", *options, *randoms, "-o", "vetoed.fits", expect=0)
    delta, stars = hp.read_map("vetoed.fits", field=["DELTA", "STARDENS"])[:, inside]
    assert np.polyfit(stars / stars.std(), delta - true, 1)[0] == pytest.approx(0.1, abs=0.015)
