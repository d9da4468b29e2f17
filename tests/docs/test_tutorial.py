"""Runs docs/tutorial.md as it is written."""

import json
import re
import shlex

import numpy as np
import pytest
from conftest import ROOT

from hybrid_mpi.cli import main


def test_the_tutorial_runs_and_finds_what_was_injected(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.DOTALL)
    names = {}
    for language, text in blocks:
        if language == "sh":
            program, *arguments = shlex.split(text)
            assert program == "hybrid-mpi"
            assert main(arguments) == 0
        elif language == "toml":
            (tmp_path / "clean.toml").write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
        else:
            printed = capsys.readouterr().out
            for line in text.splitlines():  # the digits may differ on another processor
                assert re.sub(r"[-\d. ]+", "", line) in re.sub(r"[-\d. ]+", "", printed)

    summary, truth = (
        json.loads((tmp_path / x).read_text()) for x in ("cleaned/summary.json", "sim/truth.json")
    )
    assert summary["warnings"] == []
    assert {name for name, found in summary["templates"].items() if found["active"]} == {"stars", "fwhmg"}
    for name in ("stars", "fwhmg"):
        for kind in ("epsilon", "beta"):
            found = summary["templates"][name]
            assert found[kind] == pytest.approx(truth[kind].get(name, 0), abs=3 * found[f"{kind}_error"])

    result = names["result"]
    np.testing.assert_allclose(result.delta, names["delta"], atol=1e-5)
    np.testing.assert_allclose(result.bandpowers.debiased, names["cl"], rtol=1e-4)
    np.testing.assert_allclose(
        result.bandpowers.error("debiased") ** 2, np.diag(names["covariance"]), rtol=0.05
    )
    after = result.delta[names["inside"]]
    assert np.std(after - names["truth"]) < 0.7 * np.std(names["before"] - names["truth"])
