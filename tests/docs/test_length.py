"""The manual stays short enough to be read."""

import inspect
import re

from conftest import ROOT

import hybrid_mpi
from tools.support.reference_pages import fill_in, public_methods

LIMIT = 25_000


def words(text):
    """Examples and equations are not counted, and nor are bare numbers or the rules of a table."""
    prose = re.sub(r"```.*?```|^ *(>>>|\.\.\.) [^\n]*", "", text, flags=re.S | re.M)
    return sum(bool(re.search(r"[^\W\d]", word)) for word in prose.split())


def test_words_are_counted_as_a_reader_meets_them():
    assert words("# A title\n\n| one | 2 |\n|---|---|\n\n```sh\nnot this\n```\n>>> nor(this)\nThe end.") == 5


def test_outside_the_validation_pages_it_is_under_the_limit():
    pages = [page for page in (ROOT / "docs").rglob("*.md") if page.parent.name != "validation"]
    counts = {str(page.relative_to(ROOT)): words(fill_in(page.read_text("utf-8"))) for page in pages}
    for name in hybrid_mpi.__all__:
        public = getattr(hybrid_mpi, name)
        documented = [public, *(getattr(public, member) for member in public_methods(name))]
        counts[name] = sum(words(inspect.getdoc(each)) for each in documented)
    print(f"{sum(counts.values()):,} words")
    assert sum(counts.values()) < LIMIT, counts
