"""What the benchmark of scores runs: its surveys, its scenarios and its mocks for each method."""

from dataclasses import dataclass
from typing import Any

from tools.support.reference_setup import SCENARIOS, SEVEN, reference_survey, uniform

BASELINE = "hybrid"
CHALLENGERS = ("flexible", "adaptive")
PEERS = ("deprojection", "isd", "enet", "likelihood", "forest", "network")
MOCKS = {
    BASELINE: 200,
    "flexible": 50,
    "adaptive": 200,
    "additive": 50,
    "deprojection": 50,
    "isd": 50,
    "enet": 20,
    "likelihood": 50,
    "forest": 5,
    "network": 3,
    "oracle": 50,
}

HARD = {
    "seven-random": dict.fromkeys(("epsilon_scatter", "beta_scatter"), dict.fromkeys(SEVEN, 0.04)),
    "seven-opposed": uniform(SEVEN, 0.08, -0.04),
    "one-opposed": uniform(("fwhmg",), 0.2, -0.1),
    # At β = −0.15 a factor is not positive on the reference survey.
    "one-cancelling": uniform(("fwhmg",), 0.149, -0.149),
}
NOISY = {"one-add": uniform(("fwhmg",), 0.1, 0)} | {
    name: SCENARIOS[name] for name in ("one-mul", "seven-mul", "seven-both", "seven-weak")
}
FAULTS: dict[str, dict[str, Any]] = {
    "withheld": {"withhold": ["fwhmg"]},
    "noisy-templates": {"template_noise": 0.3},
    "curved": {"curvature": 0.05},
    "wrong-mean": {"mean_error": 0.03},
}
WRONG_MODEL = {
    f"{name}-{fault}": SCENARIOS[name] | keys
    for name in ("seven-both", "mixed")
    for fault, keys in FAULTS.items()
}


@dataclass(frozen=True)
class Setup:
    """One result file a method. Mock k is the same sky in all of them."""

    survey: dict[str, Any]
    scenarios: dict[str, Any]
    most_mocks: int | None = None

    def config(self, methods: list[str], mocks: int) -> dict[str, Any]:
        mocks = min(mocks, self.most_mocks or mocks)
        return {"seed": 1, "mocks": mocks, "methods": methods, **self.survey, "scenarios": self.scenarios}


def _sampled(mean_count: int) -> dict[str, Any]:
    survey = reference_survey()
    return survey | {"sky": survey["sky"] | {"mean_count": mean_count}}


SETUPS = {
    "reference": Setup(reference_survey(), SCENARIOS | HARD),
    "builtin-101": Setup({"sky": {"survey_seed": 101}}, SCENARIOS | HARD),
    "builtin-102": Setup({"sky": {"survey_seed": 102}}, SCENARIOS | HARD),
    "noisy-5": Setup(_sampled(5), NOISY),
    "noisy-30": Setup(_sampled(30), NOISY),
    "wrong-model": Setup(reference_survey(), WRONG_MODEL, most_mocks=100),
}
SURVEYS = ("reference", "builtin-101", "builtin-102")

# Each score is a geometric mean over these set-ups, these scenarios and the three bands.
SCORES = {
    "score": (SURVEYS, tuple(SCENARIOS)),
    "hard score": (SURVEYS, tuple(HARD)),
    "noisy, 5 a pixel": (("noisy-5",), tuple(NOISY)),
    "noisy, 30 a pixel": (("noisy-30",), tuple(NOISY)),
    "wrong model": (("wrong-model",), tuple(WRONG_MODEL)),
}
