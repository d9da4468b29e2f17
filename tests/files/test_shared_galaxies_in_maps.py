import os

import numpy as np
import pytest
from astropy.table import Table

from hybrid_mpi.cli import main
from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.files.maps.sharing import stated_sharing

NEAR, FAR = ("--shell", "0.4", "0.05"), ("--shell", "0.5", "0.08")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    home, rng = tmp_path_factory.mktemp("sharing"), np.random.default_rng(3)
    for name, size in (("galaxies", 40_000), ("randoms", 160_000)):
        columns = {"RA": rng.uniform(0, 360, size), "DEC": np.degrees(np.arcsin(rng.uniform(-1, 1, size)))}
        Table(columns | {"Z": rng.uniform(0, 1, size), "W": rng.uniform(0.5, 2, size)}).write(
            home / f"{name}.fits"
        )
    galaxies = Table.read(home / "galaxies.fits")
    near, far = (
        galaxies["W"] * np.exp(-0.5 * ((galaxies["Z"] - z) / s) ** 2) for z, s in ((0.4, 0.05), (0.5, 0.08))
    )

    def maps(name, *options):
        arguments = [
            "maps",
            home / "galaxies.fits",
            "-o",
            home / name,
            "--nside",
            16,
            "--weight",
            "W",
            *options,
        ]
        assert main(list(map(str, arguments))) == 0
        return [MapSource(path=home / name, hdu=f"SHELL{number}") for number in (1, 2)]

    return maps, near @ far / np.sqrt((near @ near) * (far @ far)), home


def test_one_file_states_the_sharing_exactly(made):
    maps, truth, _ = made
    near, far = maps("both.fits", "--full-sky", *NEAR, *FAR)
    assert stated_sharing(near, far).value == stated_sharing(far, near).value == pytest.approx(truth, 1e-9)
    assert stated_sharing(near, far).doubt is None
    assert stated_sharing(near, near).value == 1


def test_separate_files_give_an_estimate_and_say_so(made):
    maps, truth, _ = made
    near, far = maps("near.fits", "--full-sky", *NEAR)[0], maps("far.fits", "--full-sky", *FAR)[0]
    assert stated_sharing(near, far).value == pytest.approx(truth, abs=0.02)
    assert "flat dN/dz" in stated_sharing(near, far).doubt


@pytest.mark.parametrize("shells", [((), ()), (NEAR, FAR)], ids=["all redshifts", "Gaussians"])
def test_nested_samples_share_their_galaxies_whether_mapped_together_or_apart(made, shells):
    maps, _, home = made
    galaxies, cuts = Table.read(home / "galaxies.fits"), ("W < 1.6", "W < 1.2")
    one, other = (
        galaxies["W"]
        * (galaxies["W"] < float(cut[4:]))
        * (np.exp(-0.5 * ((galaxies["Z"] - float(x[1])) / float(x[2])) ** 2) if x else 1)
        for cut, x in zip(cuts, shells, strict=True)
    )
    truth = one @ other / np.sqrt((one @ one) * (other @ other))
    options = ["--full-sky", "--overwrite"]
    together = maps("nested.fits", *options, *shells[0], *shells[1], *(f"--shell-cut={x}" for x in cuts))
    faint = maps("faint.fits", *options, *shells[0], "--cut", cuts[0])[0]
    bright = maps("bright.fits", *options, *shells[1], "--cut", cuts[1])[0]
    for pair in (together, (faint, bright), (faint, together[1])):
        assert (stated_sharing(*pair).value, stated_sharing(*pair).doubt) == (
            pytest.approx(truth, 1e-9),
            None,
        )
    assert np.array_equal(*(Table.read(x.path, hdu=x.hdu)["COUNTS"] for x in (together[1], bright)))
    os.utime(faint.path, (0, 0))  # the catalogue is now newer than the map
    assert stated_sharing(faint, bright).doubt


def test_each_of_several_shells_needs_its_cut(made, capsys):
    _, _, home = made
    command = ["maps", str(home / "galaxies.fits"), "-o", str(home / "none.fits"), "--nside", "4"]
    assert main([*command, *NEAR, *FAR, "--shell-cut", "W > 1"]) == 2
    assert "give one for each of the 2 shells" in capsys.readouterr().err
    assert main([*command, "--shell-cut", "all", "--shell-cut", "W > 9"]) == 2
    assert "no galaxy of positive weight that passes --shell-cut 'W > 9'" in capsys.readouterr().err


def test_shells_without_a_common_galaxy_share_the_noise_of_their_randoms(made):
    maps, _, home = made
    shells = maps(
        "random.fits", "--randoms", home / "randoms.fits", "--shell", 0.2, 0.07, "--shell", 0.8, 0.07
    )
    deltas = [Table.read(shell.path, hdu=shell.hdu)["DELTA"] for shell in shells]
    found = stated_sharing(*shells).value
    assert found == pytest.approx(np.corrcoef(deltas)[0, 1], abs=3 / np.sqrt(12 * 16**2))
    assert found > 0.04
