import base64
import re
import shutil
from html.parser import HTMLParser

import ducc0
import h5py
import numpy as np
import pytest
from result_files import FORMULA, MARKUP, real_run, troubled_file

from hybrid_mpi import Results
from hybrid_mpi.cli import main
from hybrid_mpi.methods.plugins import builtin_names
from hybrid_mpi.report.ensemble import panels
from hybrid_mpi.report.sky_map import SkyView
from hybrid_mpi.report.style import method_style


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.ids, self.text = set(), [], set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.ids |= {value for name, value in attributes if name == "id"}

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def few_maps(monkeypatch):
    monkeypatch.setattr(panels, "MAX_MAPS", 1)


@pytest.fixture
def folder(tmp_path_factory):
    return tmp_path_factory.getbasetemp()


def report(*arguments):
    return main(["report", *map(str, arguments)])


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_the_page_is_whole_and_names_stay_text(folder, tmp_path):
    assert report(real_run(folder), "-o", tmp_path / "r.html", "--figures", tmp_path / "figures") == 0
    page = Page(tmp_path / "r.html")
    assert "b" not in page.tags
    assert MARKUP in page.text
    assert FORMULA in page.text
    assert {link[1:] for link in page.links if not link.startswith("data:")} == page.ids
    assert {"shifts", "redshift", "chains", "provenance"} <= page.ids

    images = [
        base64.b64decode(link.partition(",")[2]) for link in page.links if link.startswith("data:image")
    ]
    files = list((tmp_path / "figures").iterdir())
    assert len(files) == len(images) == 2 * 7 + 2 + 3
    assert all(b"<svg" in image for image in images)
    assert all(
        re.fullmatch(r"[\w-]+\.pdf", file.name) and b"/Type3" not in file.read_bytes() for file in files
    )


@pytest.mark.slow
def test_a_partial_file_lists_its_failures(folder, tmp_path):
    options = ("--figures", tmp_path, "--figure-format", "png")
    assert report(troubled_file(folder), "-o", tmp_path / "r.html", *options) == 0
    page = Page(tmp_path / "r.html")
    assert "script" not in page.tags
    for text in (
        "ValueError: <script>23, 4",
        "the seal does not match the data15",
        "46 of 80 rows are left out",
    ):
        assert text in page.text
    assert (tmp_path / "errors-some.png").read_bytes().startswith(b"\x89PNG")


def test_the_fit_of_parameters_takes_the_users_range(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(panels.Panels, "__iter__", lambda _: iter(()))
    assert report(troubled_file(folder), "-o", tmp_path / "r.html", "--ell", "10-31") == 0
    text = Page(tmp_path / "r.html").text
    for part in ("2 bandpowers in ℓ 12–31", "some, amplitude: σ = ", "2 diverged"):
        assert part in text


def test_the_panel_draws_the_medians_and_cosmic_variance(folder):
    results = Results(troubled_file(folder))
    panel = panels.Panels(results, ["some"], results.methods, False).errors("some", "pseudo")
    lines = {line.get_label(): line.get_ydata() for line in panel.figure.axes[0].lines}
    np.testing.assert_allclose(lines["none"], 0.5)
    np.testing.assert_allclose(lines["additive\n(2 of 34 diverged)"], 0.1)
    f_sky = len(results._labels["survey/pixel"]) / (12 * 16**2)
    np.testing.assert_allclose(lines["cosmic variance"], np.sqrt(2 / ((2 * results.ell + 1) * f_sky)))


@pytest.mark.parametrize("output", ["out.h5", "results.html", "missing/r.html"])
def test_results_are_never_overwritten(folder, tmp_path, output):
    for name in ("out.h5", "results.html"):
        shutil.copy(troubled_file(folder), tmp_path / name)
    assert report(tmp_path / "out.h5", "-o", tmp_path / output) == 2
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [troubled_file(folder).read_bytes()] * 2


def test_methods_differ_by_more_than_colour():
    names = builtin_names()
    for marker, key in ((False, "linestyle"), (True, "marker")):
        assert len({method_style(name, names, marker=marker)[key] for name in names}) == len(names)
    assert len({method_style(name, names)["color"] for name in names}) == len(names)


@pytest.mark.parametrize(("reach", "projection"), [(20, "Lambert"), (130, "Mollweide")])
def test_a_field_across_zero_longitude_is_drawn_in_one_piece_and_with_equal_areas(reach, projection):
    colatitude, longitude = np.degrees(
        ducc0.healpix.Healpix_Base(32, "RING").pix2ang(np.arange(12 * 32**2))
    ).T
    signed = (longitude + 180) % 360 - 180
    pixels = np.flatnonzero((np.abs(signed) < reach) & (np.abs(colatitude - 50) < 30))
    view = SkyView(32, pixels, "equatorial")
    assert view.projection.name.startswith(projection)
    axes = view.figure(signed[pixels], "map").axes[0]
    image = axes.images[-1].get_array()
    assert np.diff(image[len(image) // 2].compressed()).min() > -3  # longitude rises along x, without a cut
    assert axes.xaxis_inverted()
    left, right, bottom, top = axes.images[-1].get_extent()
    dots = view.figure(colatitude[pixels], "map").axes[0].images[-1].get_array()
    for half in (np.less, np.greater):
        drawn = half(dots.compressed(), 50).sum() / dots.size * (right - left) * (top - bottom)
        assert drawn == pytest.approx(half(colatitude[pixels], 50).sum() * np.pi / 3 / 32**2, rel=0.01)
    rows = np.nonzero(dots.filled(90) < 50)[0]
    assert rows.mean() > len(dots) / 2  # north is up


@pytest.mark.slow
@pytest.mark.parametrize("done", [0, 1])
@pytest.mark.usefixtures("drawn")
def test_a_run_that_has_hardly_begun_has_a_report(folder, tmp_path, done):
    path = shutil.copy(real_run(folder), tmp_path)
    with h5py.File(path, "r+") as file:
        file["seal"][0, done:] = file["seal"][1] = 0
    assert report(path, "-o", tmp_path / "r.html", "--method", "hybrid") == 0
    assert f"{done} of 32 rows are done" in Page(tmp_path / "r.html").text
