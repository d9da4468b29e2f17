"""The presets, the grids behind them, and the scenario with the template monopole."""

import numpy as np
import pytest

from hybrid_mpi.cli import main
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table, load_config
from hybrid_mpi.config.presets import preset_names
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.workflows.loading import load_pipeline
from tools.support.commands import write_config
from tools.support.reference_setup import SCENARIOS, SEVEN

PAPER = {"paper-monopole": 4, "paper-one": 6, "paper-seven": 6, "paper-full-sky": 3}


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_fits_the_built_in_survey(name):
    table = load_config(name).as_table()
    table["sky"]["nside"] = 32
    pipeline = load_pipeline(config_from_table(table))
    assert len(pipeline.injections) == PAPER.get(name, len(table["scenarios"])) > 0


def test_presets_hold_the_papers_amplitudes():
    scenarios = {name: value for preset in PAPER for name, value in load_config(preset).scenarios.items()}
    for kind in ("add", "mul", "both"):
        assert scenarios[f"one-fwhmg-0.2-{kind}"] == Scenario(**SCENARIOS[f"one-{kind}"])
        assert scenarios[f"seven-0.05-{kind}"] == Scenario(**SCENARIOS[f"seven-{kind}"])
    assert scenarios["estimated-fwhmg-0.04-add"] == Scenario(epsilon={"fwhmg": 0.04}, monopole=True)
    assert scenarios["full-sky-0.005-both"].beta == dict.fromkeys(SEVEN, 0.005)
    assert {load_config(preset).mocks for preset in PAPER} == {200}


def test_a_grid_is_the_product_of_its_lists():
    grid = {"templates": ["a", ["b", "c"]], "amplitudes": [-0.1, 1], "kinds": ["mul"]}
    scenarios = config_from_table({"scenarios": {"clean": {}}, "grids": {"g": grid}}).scenarios
    assert list(scenarios) == ["clean", "g-a--0.1-mul", "g-a-1-mul", "g-b+c--0.1-mul", "g-b+c-1-mul"]
    assert scenarios["g-b+c--0.1-mul"] == Scenario(beta={"b": -0.1, "c": -0.1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"amplitudes": [0.1, 0.1]}, "defined 2 times"),
        ({"kinds": ["additive"]}, "'add'"),
        ({"templates": [[]]}, "grids.g.templates"),
        ({"templates": list(map(str, range(100))), "amplitudes": list(range(100))}, "more than the limit"),
    ],
)
def test_bad_grids_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        config_from_table({"grids": {"g": {"templates": ["a"], "amplitudes": [0.1]} | change}})


@pytest.mark.slow
@pytest.mark.parametrize("preset", PAPER)
def test_presets_run_on_a_users_templates(preset, tmp_path, capsys):
    odd = 'dust "é" \\1'
    rng = np.random.default_rng(1)
    templates = {}
    for index, name in enumerate(("stars", odd)):
        np.save(tmp_path / f"{index}.npy", rng.uniform(1, 2, 12 * 16**2))
        templates[name] = {"path": f"{index}.npy", "ordering": "ring"}
    np.savetxt(tmp_path / "cl.txt", [(ell, 1e-3 / (ell + 5)) for ell in range(48)], header="ell C_ell")
    survey = write_config(
        tmp_path / "s.toml", {"sky": {"nside": 16, "spectrum": "cl.txt"}, "templates": templates}
    )

    assert main(["init", preset, "--survey", str(survey)]) == 2
    assert "--inject" in capsys.readouterr().err
    assert main(["init", preset, "--survey", str(survey), "--inject", "stars", odd]) == 0
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "c.toml").write_text(capsys.readouterr().out, encoding="utf-8")
    config = load_config(tmp_path / "elsewhere" / "c.toml", methods=["none"])
    assert config.sky.full_sky == (preset == "paper-full-sky")
    assert {name for scenario in config.scenarios.values() for name in scenario.epsilon} == {"stars", odd}
    pipeline = load_pipeline(config)
    pipeline.calibrate()
    assert np.isfinite(
        Experiment.of(pipeline).run(next(iter(config.scenarios)), 0).methods["none"]["rel_error"]
    ).all()


def test_the_monopole_changes_the_amplitude_alone_and_additive_restores_it():
    """n̄ is overestimated by 1 + εM̄; subtracting ζM, monopole included, leaves 1 + (ε − ζ)M̄."""
    others = [
        name
        for name in load_pipeline(load_config("starter", sky={"nside": 16})).survey.names
        if name != "fwhmg"
    ]
    known = {"epsilon": {"fwhmg": 0.2}, "withhold": others}
    table = {"methods": ["none", "additive"], "sky": {"nside": 32}, "hybrid": {"null_mocks": 20}}
    pipeline = load_pipeline(
        config_from_table(table | {"scenarios": {"known": known, "estimated": known | {"monopole": True}}})
    )
    pipeline.calibrate()
    index = pipeline.survey.names.index("fwhmg")
    monopole, mean = pipeline.survey.monopoles[index], pipeline.sky(0).mean()
    first, second = (Experiment.of(pipeline).run(name, 0).methods for name in ("known", "estimated"))
    zeta = first["additive"]["zeta"][index]
    assert zeta > 0.1
    for method, left in (("none", 0.2), ("additive", 0.2 - zeta)):
        ratio = (1 + second[method]["rel_error"]) / (1 + first[method]["rel_error"])
        np.testing.assert_allclose(ratio, (mean + left * monopole) ** -2)
