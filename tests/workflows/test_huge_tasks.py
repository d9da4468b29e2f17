"""Settings that make a task huge are refused or announced before their cost is paid."""

import re
import resource
import tracemalloc

import numpy as np
import pytest

from hybrid_mpi import Correction, InputError, Method, clean
from hybrid_mpi.cli import main
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.resources import Limit, MemoryBudget
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.workflows.demands import admit, judge_demands
from hybrid_mpi.workflows.job import Job, Workers
from hybrid_mpi.workflows.loading import load_experiment
from tools.support.commands import family, finish, hybrid_mpi, kill, start, start_python, write_config
from tools.support.reference_setup import SCENARIOS

LONG_CHAIN = {"walkers": 1024, "steps": 100_000}
LONG_CALIBRATION = {"xi_mocks": 10_000, "xi_draws": 100_000}
ENSEMBLE = {"mocks": 20, "sky": {"nside": 16}, "scenarios": {"seven": SCENARIOS["seven-both"]}}
ON_A_MACHINE_OF_4_GB = """
import os, sys
from hybrid_mpi.cli import main
real = os.sysconf
os.sysconf = lambda name: 4 * 10**9 // real("SC_PAGE_SIZE") if name == "SC_PHYS_PAGES" else real(name)
sys.exit(main(sys.argv[1:]))
"""


def cap_at_6_gb():
    resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    home = tmp_path_factory.mktemp("observed")
    sim = home / "sim"
    for command in (
        ["simulate", "-o", sim, "--galaxies", 5000, "--beta", "fwhmg=0.2"],
        ["maps", sim / "catalogue.fits", "-o", home / "maps.fits", "--mask", sim / "mask.fits"],
    ):
        assert main([*map(str, command), "--nside", "16"]) == 0
    return {
        "mocks": 20,
        "sky": {"nside": 16, "counts": str(home / "maps.fits")},
        "templates": dict.fromkeys(("stars", "fwhmg", "ebv", "m50s"), str(home / "sim/templates.fits")),
        "clean": {"method": "hybrid"},
    }


def arguments(command, options, observed, folder):
    table = (observed if command == "clean" else ENSEMBLE) | {"hybrid": {"null_mocks": 20} | options}
    return command, write_config(folder / "huge.toml", table), "-o", folder / "out"


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", "run", "clean"])
def test_a_chain_too_large_for_the_ulimit_is_refused_and_nothing_is_written(command, observed, tmp_path):
    given = arguments(command, LONG_CHAIN, observed, tmp_path)
    said = hybrid_mpi(*given, ranks=2, expect=2, preexec_fn=cap_at_6_gb, timeout=90).stderr
    fault = (
        r"error: hybrid.walkers = 1024 and hybrid.steps = 100000: a task needs [\d.]+ GB .*ulimit -v`, 6 GB"
    )
    assert len(re.findall(fault, said)) == 1
    assert "Traceback" not in said
    assert [path.name for path in tmp_path.iterdir()] == ["huge.toml"]


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "code"), [(2, 0), (3, 2)])
def test_the_workers_of_a_node_share_its_memory(ranks, code, tmp_path):
    given = arguments("check", {"walkers": 1024, "steps": 25_000}, None, tmp_path)
    result = finish(start_python("-c", ON_A_MACHINE_OF_4_GB, *given, "--quick", ranks=ranks), 90)
    assert result.returncode == code, result.stderr
    assert ("for the 2 workers that share a node" in result.stderr) == bool(code)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", "run", "clean"])
def test_a_long_calibration_is_announced_before_any_task(command, observed, tmp_path):
    process = start(*arguments(command, LONG_CALIBRATION, observed, tmp_path), ranks=2)
    try:
        said = next(line for line in process.stderr if "a task takes" in line or "tasks to do" in line)
        if command == "check":
            assert "reckoned from the settings and not timed" in finish(process, 60).stdout
    finally:
        kill(family(process))
        process.wait()
    assert said.startswith("warning: With hybrid.xi_mocks = 10000 and hybrid.xi_draws = 100000, a task takes")
    assert re.search(r"\d+ min \d+ s of CPU, and the 20 task\(s\) [\d.]+ core-hours", said)


def test_a_map_that_cannot_fit_is_refused_with_the_nside_that_would(observed, tmp_path, monkeypatch):
    limits = [Limit(("host", "machine"), "the machine's memory", 10**8, 0)]
    monkeypatch.setattr("hybrid_mpi.files.limits.memory_limits", lambda: limits)
    monkeypatch.setattr("hybrid_mpi.files.maps.assemble.read_templates", lambda *_: pytest.fail("too late"))
    sky = observed["sky"] | {"nside": 512, "counts": np.ones(12 * 512**2), "mask": np.ones(12)}
    with pytest.raises(InputError, match=r"need 1\.\d+ GB .* set sky.nside = 128, which needs about \d+"):
        clean(observed | {"sky": sky}, tmp_path / "out", quiet=True)
    assert not (tmp_path / "out").exists()


def test_a_lone_process_takes_no_more_cores_than_its_memory_allows(monkeypatch):
    shells = list(load_experiment(config_from_table(ENSEMBLE))[0].shells.values())
    for free, cores in ((10**12, 64), (10**4, 1)):
        limits = [Limit(("host", "machine"), "memory", free, 0)]
        monkeypatch.setattr("hybrid_mpi.workflows.demands.memory_limits", lambda own=limits: own)
        admit(shells, workers := Workers(Job(World(), cores=64)))
        assert workers.job.cores == cores


class Slow(Method):
    """Notes the largest trend in a mock, since a real method is slow only where there is one."""

    strongest = 0.0

    def clean(self, observation, rng):
        template = self.context.templates[1]
        if abs(observation.density.mean() - 1) > 1e-9:
            Slow.strongest = max(Slow.strongest, np.mean(observation.density * template))
        return Correction(np.ones_like(template), 3 * template, epsilon=np.array([0, 3.0, 0, 0]))


def test_check_times_mocks_that_hold_the_fitted_contamination(observed, tmp_path, capsys):
    table = observed | {"plugins": {"slow": f"{__name__}:Slow"}, "clean": {"method": "slow"}}
    assert main(["check", str(write_config(tmp_path / "c.toml", table)), "--in-process"]) == 0
    assert "core-hours" in capsys.readouterr().out
    assert Slow.strongest > 1


def test_check_adds_up_the_cost_of_shells(observed, tmp_path, capsys):
    sky = dict(observed["sky"])
    counts = sky.pop("counts")
    shells = {name: {"counts": counts, "redshift": [z, 0.02]} for name, z in (("near", 0.1), ("far", 0.3))}
    table = observed | {"sky": sky, "shells": shells, "clean": {"method": "additive"}}
    assert main(["check", str(write_config(tmp_path / "c.toml", table)), "--in-process"]) == 0
    said = capsys.readouterr().out
    near, far, both = map(float, re.findall(r"core-hours: ([\d.e-]+)", said))
    assert "Cost of all shells" in said
    assert both == pytest.approx(near + far, rel=0.01)


def judged(table, capsys, free=10**12):
    experiment = load_experiment(config_from_table(ENSEMBLE | table))[0]
    judge_demands(
        list(experiment.shells.values()),
        [MemoryBudget(Limit(("host", "machine"), "memory", free, 0), free, 1)],
        Console(),
    )
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"methods": ["forest"], "forest": {"trees": 10_000}}, "With forest.trees = 10000, a task"),
        ({"methods": ["network"], "network": {"members": 900}}, "With network.members = 900, a task"),
        ({"sky": {"nside": 128}, "hybrid": {"null_mocks": 100_000}}, "null_mocks = 100000, the calibration"),
        ({"shells": {"a": {}, "b": {}}, "hybrid": LONG_CALIBRATION}, "With hybrid.xi_mocks = 10000 and"),
    ],
)
def test_other_settings_are_announced_too(table, named, capsys):
    said = judged(table, capsys)
    assert named in said
    assert said.count("warning") == 1


def test_defaults_and_the_options_of_an_unused_method_pass_in_silence(capsys):
    assert not judged({"methods": ["hybrid", "adaptive", "flexible", "forest", "network"]}, capsys, 10**8)
    assert not judged({"methods": ["additive"], "hybrid": LONG_CHAIN | LONG_CALIBRATION}, capsys, 10**8)


def test_a_chain_that_fits_the_templates_likely_to_be_active_is_let_through(capsys):
    chain = {"hybrid": {"walkers": 1024, "steps": 1000}}  # 8 MB for each active template
    assert "If every template should be active" in judged(chain | {"scenarios": {"none": {}}}, capsys, 5e7)
    with pytest.raises(InputError, match=r"hybrid\.steps = 1000: a task needs"):
        judged(chain, capsys, 5e7)


@pytest.mark.slow
def test_the_memory_foreseen_is_what_a_chain_allocates():
    options = {"null_mocks": 20, "walkers": 1024, "steps": 200}
    experiment = load_experiment(config_from_table(ENSEMBLE | {"hybrid": options}))[0]
    experiment.calibrate()
    active = int(np.sum(experiment.run("seven", 0).methods["hybrid"]["active"]))
    tracemalloc.start()
    try:
        experiment.run("seven", 0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    (shell,) = experiment.shells.values()
    (method_set,) = shell.method_sets.values()
    demand = method_set.methods["hybrid"].demand(experiment.config.hybrid, active)
    assert demand.memory + demand.untouched == pytest.approx(peak, rel=0.1)
