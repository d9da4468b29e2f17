"""The examples of the guides run, and every config in the docs parses."""

import re
import shlex
import tomllib

import pytest
from conftest import ROOT

from hybrid_mpi.cli import main
from hybrid_mpi.config.load import config_from_table, load_config
from hybrid_mpi.report.ensemble import panels
from tools.support.commands import finish, hybrid_mpi, start_python, write_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ANALYSIS = ROOT / "docs" / "guides" / "analysis.md"


def blocks(page, language):
    return re.findall(rf"^ *```{language}\n(.*?)^ *```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands():
    return [shlex.split(line)[1:] for block in blocks(ANALYSIS, "sh") for line in block.splitlines()]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the file of the page's first command, at a lower resolution."""
    verb, preset, *output = commands()[0]
    assert verb == "run"
    quick = {"mocks": 10, "sky": {"nside": 32}, "hybrid": {"null_mocks": 20, "xi_mocks": 2, "steps": 10}}
    folder = tmp_path_factory.mktemp("docs")
    config = write_config(folder / "quick.toml", load_config(preset, **quick).as_table())
    hybrid_mpi("run", config, *output, cwd=folder, expect=0)
    return folder


@pytest.mark.slow
def test_the_commands_run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(panels, "MAX_MAPS", 1)
    assert [main(arguments) for arguments in commands()[1:]] == [0, 0, 0]
    assert (folder / "figures" / "errors-one-both.pdf").is_file()


@pytest.mark.slow
def test_the_python_examples_run_and_agree(folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    for block in blocks(ANALYSIS, "python"):
        exec(block, names)
    assert {"Results", "h5py", "xarray"} <= names.keys()
    assert names["median"].shape == names["results"].ell.shape


def test_the_page_on_shifts_runs(folder, monkeypatch):
    monkeypatch.chdir(folder)
    page, names = ROOT / "docs" / "guides" / "shifts.md", {}
    made, *lines = blocks(page, "sh")[0].splitlines()
    assert shlex.split(made)[1:] == commands()[0]
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * len(lines)
    exec(blocks(page, "python")[0], names)
    assert names["found"].sigma > 0


@pytest.mark.slow
def test_the_page_on_python_runs(tmp_path):
    script = "".join(blocks(ROOT / "docs" / "guides" / "python.md", "python"))
    check = "assert table[table.method == 'additive']['median'].max() < table['median'].max()"
    result = finish(start_python("-c", script + check, cwd=tmp_path))
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "errors.pdf").is_file()


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(text, id=f"{page.name}-{index}")
        for page in PAGES
        for index, text in enumerate(blocks(page, "toml"), 1)
    ],
)
def test_every_config_parses(text, tmp_path):
    table = tomllib.loads(text)
    # A page's own plug-in is not on disk here, so it and its table are left out.
    own = table.pop("plugins", {})
    table = {key: value for key, value in table.items() if key not in own}
    if own:
        table["methods"] = [
            "none",
            *(name for name in table.get("methods", []) if name not in {*own, "none"}),
        ]
    assert config_from_table(table, tmp_path).methods
