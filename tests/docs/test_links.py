"""Every link in the README and the manual leads to a file and a heading, and so does the code."""

import re
from urllib.parse import unquote

import pytest
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    return {re.sub(r"[^\w\u0300-\u036f -]", "", text.lower()).replace(" ", "-") for text in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([^)]+))?\)", prose(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or unquote(anchor) in anchors(linked), f"{target}#{anchor}"


def test_the_index_lists_every_page():
    listed = (ROOT / "docs" / "index.md").read_text("utf-8").splitlines()
    names = [page.relative_to(ROOT / "docs").with_suffix("").as_posix() for page in PAGES[1:]]
    assert [name for name in names if name not in listed] == ["index"]


def test_the_code_names_only_pages_that_exist():
    named = {
        (source.relative_to(ROOT).as_posix(), page)
        for folder in ("hybrid_mpi", "jobs", "tools")
        for source in (ROOT / folder).rglob("*")
        if source.suffix in (".py", ".toml", ".html", ".sbatch", ".sh")
        for page in re.findall(r"docs/[\w/-]+\.md", source.read_text("utf-8"))
    }
    assert named
    assert {(source, page) for source, page in named if not (ROOT / page).is_file()} == set()
