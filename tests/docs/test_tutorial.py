"""Runs docs/tutorial.md as it is written."""

import json
import re

import numpy as np
import pytest

from tools.studies.tutorial_page import pictures
from tools.support.tutorial import NUMBER, PAGE, stale_lines, walk_through


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def walk(folder):
    return walk_through(folder)


def test_the_quoted_output_is_what_is_printed(walk):
    assert walk.outputs
    for quoted, printed in walk.outputs:
        assert not stale_lines(quoted, printed), "run tools/env python -m tools.studies.tutorial_page"


def test_any_stale_number_is_noticed(walk):
    numbers = [(number, *output) for output in walk.outputs for number in NUMBER.finditer(output[0])]
    assert len(numbers) > 10
    for number, quoted, printed in numbers:
        # By a tenth, and by at least four in the last digit.
        digit = 10.0 ** (int(number[3] or 0) - len(number[2] or ""))
        stale = float(number[0]) + max(0.1 * abs(float(number[0])), 4 * digit)
        assert stale_lines(f"{quoted[: number.start()]}{stale:.12f}{quoted[number.end() :]}", printed)


@pytest.mark.parametrize(
    ("printed", "stale"),
    [
        ("stars  0.083 ± 0.023   removed", False),
        ("stars 0.086 ± 0.024 removed", True),
        ("stars -0.082 ± 0.024 removed", True),
        ("stars 0.082 ± 0.024 remains", True),
    ],
)
def test_only_the_last_digit_may_differ(printed, stale):
    assert bool(stale_lines("stars 0.082 ± 0.024 removed", printed)) == stale


def test_the_page_shows_the_pictures_that_the_tool_draws(walk, folder):
    shown = set(re.findall(r"\]\((figures/.*?)\)", PAGE.read_text("utf-8")))
    assert shown == {f"figures/tutorial-{name}.png" for name, _ in pictures(folder / "cleaned")}
    assert all((PAGE.parent / path).is_file() for path in shown)


def test_it_finds_what_was_injected(walk, folder):
    summary, truth = (
        json.loads((folder / x).read_text()) for x in ("cleaned/summary.json", "sim/truth.json")
    )
    assert summary["warnings"] == []
    assert {name for name, found in summary["templates"].items() if found["active"]} == {"stars", "fwhmg"}
    for name in ("stars", "fwhmg"):
        for kind in ("epsilon", "beta"):
            found = summary["templates"][name]
            assert found[kind] == pytest.approx(truth[kind].get(name, 0), abs=3 * found[f"{kind}_error"])


def test_python_gives_what_the_command_does(walk):
    names = walk.names
    result = names["result"]
    np.testing.assert_allclose(result.delta, names["delta"], atol=1e-5)
    np.testing.assert_allclose(result.bandpowers.debiased, names["cl"], rtol=1e-4)
    np.testing.assert_allclose(
        result.bandpowers.error("debiased") ** 2, np.diag(names["covariance"]), rtol=0.05
    )
    after = result.delta[names["inside"]]
    assert np.std(after - names["truth"]) < 0.7 * np.std(names["before"] - names["truth"])
