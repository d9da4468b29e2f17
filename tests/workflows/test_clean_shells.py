"""Two simulated shells that share half their galaxies, and an outside map. Dust contaminates all three."""

import gc
import json
from types import SimpleNamespace

import h5py
import healpy as hp
import numpy as np
import pytest
import sacc

import hybrid_mpi
from hybrid_mpi import InputError
from hybrid_mpi.cli import main
from hybrid_mpi.common.arrays import digest
from hybrid_mpi.config.load import load_config
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.workflows.clean_inputs import load
from tools.support import commands
from tools.support.small_runs import differing
from tools.support.undrawn import drawing

pytestmark = pytest.mark.slow

NSIDE, MEAN, COHERENCE = 16, 20, 0.6
ELL = np.arange(3 * NSIDE)
SPECTRUM = np.where(ELL >= 2, 2e-3 / (ELL + 5), 0)
FAR = "fär <b>"
TRACER = {
    "map": "kappa.fits",
    "mask": "kappa_mask.fits",
    "quantity": "cmb_convergence",
    "pixel_window": False,
}
TABLE = {
    "mocks": 20,
    "sky": {"nside": NSIDE, "mask": "wide.fits", "rescale": "none"},
    "spectra": {"band_width": 6},
    "templates": {"dust": "dust.fits"},
    "hybrid": {"null_mocks": 20},
    "shells": {
        "near": {"counts": "near.fits", "redshift": [0.3, 0.05], "mean_count": MEAN, "mean_count_error": 2.0},
        FAR: {"counts": "far.fits", "mask": "narrow.fits", "shared": {"near": 0.5}},
    },
    "clean": {"method": "additive", "tracers": {"kappa": TRACER}},
}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    home, rng = tmp_path_factory.mktemp("shells"), np.random.default_rng(11)

    def field():
        size = hp.Alm.getsize(ELL[-1])
        white = (rng.normal(size=size) + 1j * rng.normal(size=size)) / np.sqrt(2)
        return hp.alm2map(hp.almxfl(white, np.sqrt(SPECTRUM)), NSIDE)

    x, _, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    near = field()
    far = COHERENCE * near + np.sqrt(1 - COHERENCE**2) * field()
    dust = hp.smoothing(field(), 0.3)
    dust = (dust - dust.mean()) / dust.std()
    both = rng.poisson(MEAN / 2, len(x))
    counts = [both + rng.poisson(MEAN * np.maximum(0.5 + own + 0.1 * dust, 0)) for own in (near, far)]
    maps = {"near": counts[0], "far": counts[1], "dust": dust, "wide": z > -0.8, "narrow": z > -0.3}
    maps |= {"kappa": 1e-2 * (near + 0.3 * field() + 0.2 * dust), "kappa_mask": x < 0.7, "south": z < -0.85}
    for name, values in maps.items():
        hp.write_map(home / f"{name}.fits", 1.0 * values, coord="C", dtype=float)
    config = commands.write_config(home / "clean.toml", TABLE)
    return SimpleNamespace(
        home=home, config=config, maps=maps, skies={"near": near, FAR: far, "kappa": maps["kappa"]}
    )


@pytest.fixture(scope="module")
def summary(survey):
    with drawing():
        return hybrid_mpi.clean(survey.config, survey.home / "out", quiet=True)


@pytest.fixture(scope="module")
def data(survey, summary):
    return sacc.Sacc.load_fits(str(survey.home / "out/spectra.sacc"))


def namaster(first, second):
    """Each is a map and its mask."""
    nmt = pytest.importorskip("pymaster")
    fields = [nmt.NmtField(1.0 * mask, [x - x[mask].mean()], n_iter=0) for x, mask in (first, second)]
    edges = np.append(np.arange(2, 3 * NSIDE, 6), 3 * NSIDE)
    return nmt.compute_full_master(*fields, nmt.NmtBin.from_edges(edges[:-1], edges[1:]))[0, :5]


def test_the_cross_spectrum_is_namasters_less_the_shared_shot_noise(survey, summary):
    maps, found = survey.maps, summary["spectra"]["pairs"][f"near*{FAR}"]
    far = maps["far"] / maps["far"][maps["narrow"]].mean()
    raw = namaster((maps["near"] / MEAN, maps["wide"]), (far, maps["narrow"]))
    np.testing.assert_allclose(raw - found["before"], 0.5 * hp.nside2pixarea(NSIDE) / MEAN, rtol=0.05)


@pytest.mark.parametrize(
    ("other", "mask", "true"), [(FAR, "narrow", COHERENCE), ("kappa", "kappa_mask", 1e-2)]
)
def test_cleaning_takes_the_common_dust_out_of_a_cross_spectrum(survey, summary, other, mask, true):
    found = {key: np.array(x) for key, x in summary["spectra"]["pairs"][f"near*{other}"].items()}
    same_sky = namaster((survey.skies["near"], survey.maps["wide"]), (survey.skies[other], survey.maps[mask]))
    assert (found["before"] - same_sky)[0] > 3 * found["debiased_error"][0]
    assert np.abs((found["debiased"] - same_sky) / found["debiased_error"]).max() < 3
    with h5py.File(survey.home / "out/forecast.h5") as file:
        mocks = file["pairs/achieved_spectrum"][list(file["pairs/pair"].asstr()).index(f"near*{other}")]
    assert mocks[8:40].sum() == pytest.approx(true * SPECTRUM[8:40].sum(), rel=0.45)  # 3σ, under this noise


def test_the_sacc_file_predicts_as_the_shells_own_files_do(survey, summary, data):
    """Firecrown divides a window by its sum, and applies it to a theory that has no pixel window."""
    far, smoothing = "f\\xe4r <b>", pixel_window(NSIDE)
    assert data.get_tracer_combinations("galaxy_density_cl") == [("near", "near"), ("near", far), (far, far)]
    results = hybrid_mpi.Results(survey.home / "out/forecast.h5")
    for names, label, windows in ((("near", "near"), "near*near", 2), (("kappa", far), f"{FAR}*kappa", 1)):
        rows = data.indices(tracers=names)
        weights = data.get_bandpower_windows(rows).weight
        assert not weights[:2].any()
        theirs = SPECTRUM @ (weights / weights.sum(axis=0))
        ours = results.pair_windows()[results.pairs.index(label)] @ (smoothing**windows * SPECTRUM)
        found = summary["spectra"]["pairs"][label]
        # A result file's windows lack what the maps' means take, about 1% of the first band on this sky.
        np.testing.assert_allclose(data.mean[rows] / theirs, found["debiased"] / ours, rtol=0.02)
        np.testing.assert_allclose((data.mean[rows] / theirs)[1:], (found["debiased"] / ours)[1:], rtol=1e-3)
        np.testing.assert_allclose(
            np.sqrt(np.diag(data.covariance.dense))[rows] / theirs, found["debiased_error"] / ours, rtol=0.02
        )
    own, rows = (
        sacc.Sacc.load_fits(str(survey.home / "out/near/spectra.sacc")),
        data.indices(tracers=("near",) * 2),
    )
    np.testing.assert_allclose(own.mean, data.mean[rows])
    np.testing.assert_allclose(own.covariance.dense, data.covariance.dense[np.ix_(rows, rows)])
    assert (
        summary["spectra"]["pairs"]["near*near"]["debiased"]
        == summary["shells"]["near"]["bandpowers"]["debiased"]
    )
    near = data.tracers["near"]
    assert np.average(near.z, weights=near.nz) == pytest.approx(0.3)
    assert data.tracers["kappa"].quantity == "cmb_convergence"
    own = sacc.Sacc.load_fits(str(survey.home / "out/near/bandpowers.sacc"))
    np.testing.assert_allclose(own.tracers["debiased"].beam, smoothing)


def test_firecrown_is_given_the_pairs_whose_tracers_all_have_redshifts(survey, summary, data):
    galaxies = sacc.Sacc.load_fits(str(survey.home / "out/galaxy_spectra.sacc"))
    named = {name for name, tracer in data.tracers.items() if hasattr(tracer, "nz")}
    rows = [at for at, point in enumerate(data.data) if set(point.tracers) <= named]
    assert set(galaxies.tracers) == named
    assert 0 < len(rows) < len(data.mean)
    assert np.array_equal(galaxies.mean, data.mean[rows])
    assert np.array_equal(galaxies.covariance.dense, data.covariance.dense[np.ix_(rows, rows)])
    own = galaxies.indices(tracers=("near", "near"))
    theirs = data.get_bandpower_windows(data.indices(tracers=("near", "near")))
    assert np.array_equal(galaxies.get_bandpower_windows(own).weight, theirs.weight)
    assert "galaxy_spectra.sacc" in summary["files"]


def test_the_covariance_inverts_with_fewer_mocks_than_bandpowers_and_holds_the_mean_counts_error(
    summary, data
):
    covariance = data.covariance.dense
    assert len(covariance) > summary["spectra"]["mocks"]
    scale = np.sqrt(np.diag(covariance))
    assert np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] > 1e-3
    # No fit can tell a change in n̄ of `near` more closely than its stated 10%. The mocks alone allow less.
    change = data.mean * [point.tracers.count("near") for point in data.data]
    assert 0.1 < (change @ np.linalg.solve(covariance, change)) ** -0.5 < 0.1 * np.sqrt(2)
    assert any("fewer than 40" in text for text in summary["warnings"])


def test_the_report_shows_each_pair(survey, summary):
    page = (survey.home / "out/report.html").read_text("utf-8")
    assert page.count('alt="Bandpowers of ') == len(summary["spectra"]["pairs"]) == 5
    assert "<b>" not in page
    assert all((survey.home / "out" / name).is_file() for name in summary["files"])


def test_the_joint_forecast_gives_each_shells_bias(survey, summary):
    found = summary["spectra"]["shifts"]["methods"]
    assert list(found["none"]) == ["amplitude", *(f"bias_{name}" for name in summary["shells"])]
    before, after = (own["amplitude"]["shift"] for own in found.values())
    assert before > 3 * abs(after)
    assert "fitted, bias_near: σ = " in (survey.home / "out/report.html").read_text("utf-8")


def test_ranks_change_nothing_and_the_saved_config_repeats_the_forecast(survey, summary, tmp_path):
    plain = commands.write_config(survey.home / "plain.toml", TABLE | {"clean": {"method": "additive"}})
    commands.hybrid_mpi("clean", plain, "-o", tmp_path, ranks=2, expect=0)
    again = hybrid_mpi.run(tmp_path / "forecast.toml", tmp_path / "again.h5", quiet=True)
    assert differing(tmp_path / "forecast.h5", again.path) == []
    pairs = json.loads((tmp_path / "summary.json").read_text())["spectra"]["pairs"]
    assert pairs[f"near*{FAR}"]["after"] == summary["spectra"]["pairs"][f"near*{FAR}"]["after"]


def test_a_shells_own_forecast_is_its_part_of_the_joint_one(survey, summary):
    part = hybrid_mpi.Results(survey.home / "out/forecast.h5").shell(FAR)
    own = hybrid_mpi.Results(survey.home / "out" / FAR / "forecast.h5")
    assert (own.shells, own.counts().done) == ((), TABLE["mocks"])
    for dataset in ("bandpower", "true_epsilon", "trends/profiles"):
        np.testing.assert_array_equal(own.read(dataset, "fitted"), part.read(dataset, "fitted"))


def test_every_mock_is_drawn_once_and_every_mask_transformed_once(survey, tmp_path, monkeypatch):
    skies, masks = [], []
    white_alm, analyse = Transforms.white_alm, Transforms.analyse

    def drawn(self, rng):
        skies.append((digest((alm := white_alm(self, rng)).real), self.footprint.size))
        return alm

    def analysed(self, values):
        # The costly transform is that for the coupling matrix, which reaches beyond the maps' multipoles.
        if np.ptp(values / self.footprint.coverage) == 0 and self.footprint.f_sky < 1 and self.lmax > ELL[-1]:
            masks.append(digest(self.footprint.pixels))
        return analyse(self, values)

    monkeypatch.setattr(Transforms, "white_alm", drawn)
    monkeypatch.setattr(Transforms, "analyse", analysed)
    table = TABLE | {"sky": TABLE["sky"] | {"spectrum": "spectrum.txt"}}
    np.savetxt(survey.home / "spectrum.txt", np.c_[ELL, SPECTRUM])
    gc.collect()  # the masks of earlier tests are then forgotten
    hybrid_mpi.clean(
        commands.write_config(survey.home / "once.toml", table), tmp_path, quiet=True, in_process=True
    )
    assert (
        len(skies) == len(set(skies)) == 2 * 20 + 3 * 20
    )  # start-up mocks of two shells; a forecast of three maps
    assert len(masks) == len(set(masks)) == 3


def test_shells_that_are_measured_apart_have_their_auto_spectra_in_one_file(survey, tmp_path):
    table = TABLE | {"clean": {"method": "additive", "joint": False}}
    summary = hybrid_mpi.clean(commands.write_config(survey.home / "apart.toml", table), tmp_path, quiet=True)
    both, own = (sacc.Sacc.load_fits(str(tmp_path / name)) for name in ("spectra.sacc", "near/spectra.sacc"))
    np.testing.assert_array_equal(both.mean[: len(own.mean)], own.mean)
    assert len(both.mean) == 2 * len(own.mean)
    assert any("takes them to be independent" in text for text in summary["warnings"])


def test_each_shell_gets_its_weights_alone(survey, summary, tmp_path):
    found = hybrid_mpi.clean(survey.config, tmp_path, weights_only=True, quiet=True)
    assert found["shells"][FAR]["mean_count"] == summary["shells"][FAR]["mean_count"]
    assert (tmp_path / FAR / "weights.fits").read_bytes() == (
        survey.home / "out" / FAR / "weights.fits"
    ).read_bytes()
    assert not list(tmp_path.rglob("forecast*"))


def loaded(survey, **changes):
    return load(load_config(commands.write_config(survey.home / "changed.toml", TABLE | changes)))


def test_an_outside_map_is_brought_to_the_shells_frame_and_pixels(survey):
    x, y, z = hp.pix2vec(64, np.arange(12 * 64**2))
    hp.write_map(survey.home / "turned.fits", hp.Rotator(coord="GC")([x, y, z])[2], coord="G", dtype=float)
    found = loaded(survey, clean={"tracers": {"turned": {"map": "turned.fits"}}}).outside["turned"]
    height = hp.pix2vec(NSIDE, found.field.footprint.pixels)[2]
    np.testing.assert_allclose(found.field.observation.density, height, atol=0.01)
    assert found.has_pixel_window


def test_all_shells_take_the_bands_that_the_smallest_needs():
    z = hp.pix2vec(32, np.arange(12 * 32**2))[2]
    counts = np.random.default_rng(3).poisson(MEAN, len(z))
    shells = {
        name: {"counts": counts, "mask": 1.0 * (z > edge)} for name, edge in (("near", 0), ("small", 0.985))
    }
    config = load_config({"sky": {"nside": 32}, "templates": {"height": z}, "shells": shells})
    near, small = (shell.pipeline.bandpowers.edges.tolist() for shell in load(config).shells)
    assert near == small
    assert near[1] - near[0] > 10


def test_the_older_table_overrules_and_never_fails_for_the_pairs_sake(survey):
    inputs = loaded(survey, clean={"shells": {FAR: {"counts": "near.fits", "mean_count": 19.0}}})
    config = inputs.shells[1].config
    assert (config.sky.mask.path.name, config.sky.counts.path.name) == ("narrow.fits", "near.fits")
    assert (config.clean.mean_count, config.sky.mean_count) == (19, None)
    starred = loaded(survey, shells={}, clean={"shells": {"a*": {"counts": "near.fits"}}})
    assert not starred.joint
    assert "cannot be measured together" in starred.record.warnings[0]
    assert not loaded(survey, clean={"joint": False}).joint


def test_a_mean_count_that_may_be_meant_for_run_is_warned_of(survey):
    older = {"shells": {"a": {"counts": "near.fits"}}}
    inputs = loaded(survey, shells={"a": {"mean_count": 19.0}}, clean=older)
    assert sum("taken for an exact external" in text for text in inputs.record.warnings) == 1


def test_a_copy_of_a_map_shares_all_its_galaxies(survey):
    (survey.home / "copy.fits").write_bytes((survey.home / "near.fits").read_bytes())
    shells = {"a": {"counts": "near.fits"}, "b": {"counts": "copy.fits"}}
    assert loaded(survey, shells=shells).shared == {("a", "b"): 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shells": {"a": {"counts": "near.fits"}, "b": {}}}, "shells.b: has no counts"),
        ({"shells": {"a": {}}, "sky": {"nside": NSIDE, "counts": "near.fits"}}, "shells.a: has no counts"),
        ({"shells": {"a": {"counts": "near.fits", "mask": "no.fits"}}}, "shells.a.mask: "),
        ({"shells": {"spectra.sacc": {"counts": "near.fits"}}}, "names a folder"),
        ({"shells": {"kappa": {"counts": "near.fits"}}}, "the same name"),
        ({"shells": {}, "sky": {"nside": NSIDE, "counts": "near.fits"}}, "Move sky.counts"),
        ({"clean": {"tracers": {"k": {"map": "no.fits"}}}}, "clean.tracers.k.map: "),
        ({"clean": {"tracers": {"k": {"map": "kappa.fits", "mask": "south.fits"}}}}, "barely overlaps"),
        ({"clean": {"tracers": {"k": {"map": "wide.fits", "mask": "narrow.fits"}}}}, "is constant"),
    ],
)
def test_bad_input_is_refused_before_any_cleaning(survey, changes, message):
    with pytest.raises(InputError, match=message):
        loaded(survey, **changes)


def test_check_tells_of_the_pairs(survey, capsys):
    assert main(["check", str(survey.config), "--quick"]) == 0
    assert "has a correlation of 0.5" in capsys.readouterr().out
