"""The cases of the realistic benchmark. Those of the reference data are left out where it is absent."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.survey.builtin import builtin_spectrum
from hybrid_mpi.survey.builtin_responses import RESPONSE_NAMES
from tools.studies.scores_setups import HARD, SETUPS
from tools.support.reference_setup import DATA, SCENARIOS

SKIES = {"near": (1, 30), "deep": (1 / 25, 200)}  # the share of the built-in power, and galaxies a pixel
SURVEY_SEED = 103


@dataclass(frozen=True)
class Case:
    """A config less its methods and mocks. The `linear` ones are judged as in docs/validation/scores.md."""

    group: str
    table: dict[str, Any]
    linear: bool = False


def _given(path: Path) -> Case:
    config = config_from_table(tomllib.loads(path.read_text(encoding="utf-8")), path.parent)
    return Case(path.stem.split("-")[0], config.as_table())


def _built_in(sky: str, nside: int) -> Case:
    power, mean_count = SKIES[sky]
    spectrum = power * builtin_spectrum(3 * nside - 1)
    table = {
        "seed": 5,
        "sky": {"nside": nside, "survey_seed": SURVEY_SEED, "spectrum": spectrum, "mean_count": mean_count},
        "scenarios": {name: {"response": name} for name in RESPONSE_NAMES},
    }
    return Case(f"builtin-{sky}", table)


def all_cases(nside: int = 128) -> dict[str, Case]:
    """`nside` is that of the built-in responses."""
    cases = {path.stem: _given(path) for path in sorted((DATA / "realistic").glob("*.toml"))}
    cases |= {f"builtin-{sky}": _built_in(sky, nside) for sky in SKIES}
    for name, setup in SETUPS.items():
        if "templates" in setup.survey and not DATA.is_dir():
            continue
        table = {"seed": 1, **setup.survey}
        if setup.scenarios == SCENARIOS | HARD:
            for group, scenarios in (("linear", SCENARIOS), ("hard", HARD)):
                cases[f"{group}-{name}"] = Case(group, table | {"scenarios": scenarios}, linear=True)
        else:
            cases[name] = Case(name, table | {"scenarios": setup.scenarios}, linear=True)
    return cases
