"""Each kind of file through every command that takes a config, with the network blocked."""

from itertools import zip_longest

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from command_batch import PROBE, run_batch
from sample_files import cap_mask, healpy_file, power_law, save_map, smooth_map, text_file

from tools.support.commands import hybrid_mpi, write_config

pytestmark = pytest.mark.slow

NSIDE, ELL = 16, np.arange(48)
MASK, STARS, DUST = cap_mask(NSIDE), smooth_map(NSIDE), smooth_map(NSIDE, phase=2.0)
COUNTS = np.random.default_rng(1).poisson(10 * STARS * MASK)
CL = power_law(ELL)
COMMANDS = {"check": ["--quick"], "run": [], "clean": []}


def plain_config(folder):
    return {
        "mocks": 20,
        "methods": ["none", "additive"],
        "sky": {"nside": NSIDE, "rescale": "none", "spectrum": table(folder / "cl.txt", ELL, CL)}
        | {
            role: fits(folder / f"{role}.fits", values)
            for role, values in [("mask", MASK), ("counts", COUNTS)]
        },
        "templates": {
            name: fits(folder / name, values) for name, values in [("stars", STARS), ("dust", DUST)]
        },
        "scenarios": {"both": {"epsilon": {"stars": 0.1}, "beta": {"dust": 0.05}}},
        "hybrid": {"null_mocks": 20},
        "clean": {"method": "additive"},
    }


def fits(path, values, **options):
    return str(healpy_file(path, values, **{"coord": "C"} | options))


def table(path, *columns, header=""):
    np.savetxt(path, np.transpose(columns), header=header)
    return str(path)


def written(path, content):
    return str(text_file(path, content))


def _with_index(path):
    Table({"HPXPIXEL": np.arange(len(STARS)), "DENSITY": hp.reorder(STARS, r2n=True)}).write(
        path, format="fits"
    )
    return {"path": str(path), "ordering": "nested"}


def _objects(path):
    np.save(path.with_suffix(".npy"), np.array([{}] * 12))
    return str(path.with_suffix(".npy"))


SPREADSHEET = "\ufeffMon spectre\r\n\r\nell;cl\r\n" + "".join(f"{k};{CL[k]:.17E}\r\n" for k in ELL[2:])
DL = ELL * (ELL + 1) * CL / (2 * np.pi)
# Each case: the key to set, a function from a free path to its value, and words that must be printed.
SAME = {
    "nested": ("templates.stars", lambda p: save_map("healpy", p, STARS, "nested"), ""),
    "index column": ("templates.stars", _with_index, ""),
    "partial sky": ("templates.dust", lambda p: save_map("HealSparse", p, np.where(MASK, DUST, np.nan)), ""),
    "several columns": ("templates.dust", lambda p: fits(p, [STARS, DUST], column_names=["A", "DUST"]), ""),
    "sentinels": ("templates.stars", lambda p: fits(p, np.where(MASK, STARS, hp.UNSEEN)), ""),
    "boolean, gzipped": ("sky.mask", lambda p: save_map("fits.gz", p, MASK > 0), ""),
    "another Nside": ("sky.counts", lambda p: fits(p, hp.ud_grade(1.0 * COUNTS, 32, power=-2)), ""),
    "MOC": (
        "sky.mask",
        lambda p: written(p, f"4/{' '.join(map(str, hp.ring2nest(NSIDE, *MASK.nonzero())))}"),
        "",
    ),
    "bit mask": ("sky.mask", lambda p: {"path": fits(p, (1 + 512 * MASK).astype("i2")), "bits": [9]}, ""),
    "set": ("templates.dust", lambda p: {"path": fits(p, DUST, column_names=["dust"]), "columns": "*"}, ""),
    "constant template": ("templates.flat", lambda p: fits(p, 7 + 0 * STARS), "templates.flat is constant"),
    "repeated template": ("templates.again", lambda p: fits(p, STARS), "templates.again repeats 'stars'"),
    "sum of templates": ("templates.sum", lambda p: fits(p, STARS + DUST), "is a sum of 'stars' and 'dust'"),
    "D_ℓ from ℓ = 2": ("sky.spectrum", lambda p: table(p, ELL[2:], DL[2:], header="l(l+1)Cl/2pi"), ""),
    "spreadsheet": (
        "sky.spectrum",
        lambda p: written(p, SPREADSHEET.replace(".", ",").replace("E", "D")),
        "",
    ),
}
ACCEPTED = {
    "scrambled": ("templates.dust", lambda p: fits(p, DUST, nest=True), "looks scrambled as NESTED"),
    "holes": ("templates.dust", lambda p: fits(p, np.where(DUST > 3.9, np.nan, DUST)), "leave the footprint"),
    "fractional": ("sky.mask", lambda p: fits(p, hp.ud_grade(cap_mask(64), NSIDE)), ""),
    "galactic": ("templates.dust", lambda p: fits(p, DUST, coord="G"), ""),
    "derived": ("templates.product", lambda _: {"formula": "stars * log(dust)"}, "stars * log(dust), range"),
    "two values, odd name": ("templates.nuit d'été", lambda p: fits(p, DUST > 3.5), ""),
    "noisy spectrum": ("sky.spectrum", lambda p: table(p, ELL, np.where(ELL == 9, -CL, CL)), "interpolated"),
}
REFUSED = {
    "no ordering": ("templates.dust", lambda p: table(p, DUST), "Set templates.dust.ordering"),
    "no column": ("templates.dust", lambda p: fits(p, [STARS, DUST]), "Set templates.dust.column"),
    "no mask": ("sky.mask", lambda _: None, "give the footprint as sky.mask"),
    "unlabelled D_ℓ": ("sky.spectrum", lambda p: table(p, ELL, DL), "Set sky.spectrum.convention"),
    "absurd spectrum": ("sky.spectrum", lambda p: table(p, ELL, 1e6 * CL), "implies a pixel rms"),
    "short spectrum": ("sky.spectrum", lambda p: table(p, ELL[:11], CL[:11]), "set sky.spectrum.extend"),
    "misspelt key": ("sky.nsides", lambda _: 16, "Did you mean 'nside'?"),
    "misspelt method": ("methods", lambda _: ["aditive"], "Did you mean 'additive'?"),
    "misspelt template": ("scenarios.x", lambda _: {"beta": {"dsut": 0.1}}, "Did you mean 'dust'?"),
    "Nside 100": ("sky.nside", lambda _: 100, "the nearest is 128"),
    "no mocks": ("mocks", lambda _: 0, "mocks: should be greater"),
    "no galaxies": ("sky.counts", lambda p: fits(p, 0 * COUNTS), "holds no galaxy"),
    "empty mask": ("sky.mask", lambda p: fits(p, 0 * MASK), "the mask is empty"),
    "truncated": ("sky.mask", lambda p: written(p, healpy_file(p, MASK).read_bytes()[:9000]), "is truncated"),
    "Git LFS": ("sky.mask", lambda p: written(p, "version https://git-lfs.github.com/spec/v1"), "Git LFS"),
    "objects": ("templates.dust", _objects, "dtype object"),
    "Nside 2^20": ("sky.mask", lambda p: fits(p, MASK, extra_header=[("NSIDE", 2**20)]), "limit is 32768"),
}
CASES = {"plain": ("seed", lambda _: 1, "")} | SAME | ACCEPTED | REFUSED


def config_for(folder, *cases):
    config = plain_config(folder)
    for number, (key, make, _) in enumerate(map(CASES.get, cases)):
        *tables, name = key.split(".")
        holder = config[tables[0]] if tables else config
        holder[name] = make(folder / f"fichier à moi {number}")
        if holder[name] is None:
            del holder[name]
    # All as tables, since the TOML writer would put the bare paths first.
    for name, given in config["templates"].items():
        config["templates"][name] = given if isinstance(given, dict) else {"path": given}
    return write_config(folder / "config.toml", config)


def _groups(command):
    """`clean` takes a second, so it gets the ordinary files for different keys together."""
    if command != "clean":
        return [[case] for case in CASES]
    groups = [[case] for case in ("plain", *REFUSED)]
    for cases in (SAME, ACCEPTED):
        by_key = [
            [case for case in cases if cases[case][0] == key]
            for key in dict.fromkeys(row[0] for row in cases.values())
        ]
        groups += [list(filter(None, group)) for group in zip_longest(*by_key)]
    return groups


def command_line(command, config):
    return [command, config, *COMMANDS[command], "-o", config.with_name(f"out-{command}")]


def _other_commands(folder):
    config, out = config_for(folder, "galactic"), folder / "out.h5"
    Table({"ra": [40.0, 200.0], "dec": [5.0, -60.0]}).write(folder / "g.parquet")
    mask = fits(folder / "whole", 1 + 0 * MASK, coord="G")
    return [
        ["init"],
        ["maps", folder / "g.parquet", "--mask", mask, "-o", folder / "g.fits"],
        ["run", config, "--mocks", 2, "-o", out],
        ["status", out],
        ["summary", out],
        ["report", out, "-o", folder / "report.html"],
        ["merge", out, "-o", folder / "merged.h5"],
        [PROBE],
    ]


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    """Results by command and case."""
    jobs = [("other", line[:1], line) for line in _other_commands(tmp_path_factory.mktemp("other"))]
    for command in COMMANDS:
        for cases in _groups(command):
            config = config_for(tmp_path_factory.mktemp("données du relevé"), *cases)
            jobs.append((command, cases, command_line(command, config)))
    found = {}
    for (command, cases, line), result in zip(jobs, run_batch(line for *_, line in jobs), strict=True):
        result.command, result.output = command, line[-1]
        found.setdefault(command, {}).update(dict.fromkeys(cases, result))
    return found


@pytest.fixture(params=COMMANDS)
def results(request, batch):
    return batch[request.param]


def numbers(result):
    if result.command == "run":
        with h5py.File(result.output) as file:
            return file["rel_error"][...]
    if result.command == "clean":
        return hp.read_map(result.output / "corrected.fits")
    ranges = [line.partition("range ")[2].split(",")[0] for line in result.stdout.splitlines()]
    return np.array(sorted([text.split(" to ") for text in ranges if text][:4]), float)


@pytest.mark.parametrize("case", SAME | ACCEPTED)
def test_an_ordinary_file_is_read(results, case):
    result = results[case]
    assert result.code == 0, result.stderr
    assert CASES[case][2] in result.stdout + result.stderr
    assert np.isfinite(numbers(result)).any()
    if case in SAME:
        np.testing.assert_allclose(numbers(result), numbers(results["plain"]), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_file_exits_2_with_its_cause_and_writes_nothing(results, case):
    result = results[case]
    if (result.command, case) == ("clean", "misspelt template"):
        assert result.code == 0  # it runs no scenario of the config's
        return
    assert result.code == 2, result.stderr
    assert CASES[case][2] in result.stderr
    assert not list(result.output.parent.glob("*out*"))


def test_no_command_needs_the_network(batch):
    callers = [case for results in batch.values() for case, result in results.items() if result.network]
    assert callers == [PROBE]
    assert [case for case, result in batch["other"].items() if result.code != 0] == [PROBE]


def test_check_shows_what_was_understood(batch):
    said = {
        line.split(": ")[0].strip(): line for line in reversed(batch["check"]["holes"].stdout.splitlines())
    }
    kept = (MASK > 0) & (DUST <= 3.9)
    assert f"covers {MASK.mean():.2%} of the sky" in said["sky.mask"]
    assert said["templates.dust"].endswith(
        f"column T, Nside 16, RING, equatorial, range {DUST[kept].min():.4g} to {DUST[kept].max():.4g}, "
        f"{np.sum((MASK > 0) & ~kept)} unobserved pixels dropped from the mask"
    )
    assert f"pixel rms {np.sqrt((2 * ELL + 1)[2:] @ CL[2:] / (4 * np.pi)):.3g}" in said["sky.spectrum"]


@pytest.mark.parametrize("command", COMMANDS)
def test_under_mpi_all_faults_are_printed_once(tmp_path, command):
    config = config_for(tmp_path, "no ordering", "short spectrum")
    before = set(tmp_path.iterdir())
    stderr = hybrid_mpi(*command_line(command, config), ranks=2, expect=2).stderr
    assert [stderr.count(text) for text in ("error:", "dust.ordering", "spectrum.extend")] == [2, 1, 1]
    assert set(tmp_path.iterdir()) == before
