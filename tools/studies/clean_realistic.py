"""Cleans simulated surveys of realistic contamination as if observed: is `debiased` right, or warned of?

tools/env python -m tools.studies.clean_realistic FOLDER [--cases 'deep-*' 'quaia-*'] [--seeds 20]

One small file a survey goes into FOLDER, so the study resumes, and several processes can share it.
"""

import argparse
import json
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from hybrid_mpi import clean_map
from hybrid_mpi.config.load import load_config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.workflows.loading import load_pipeline
from tools.support.reference_setup import DATA

AGREES_ABOVE = 0.01  # the chance of the worst band's pull, allowing for the number of bands
WELL_CLEANED = 1.0  # statistical errors, by which a band may miss that of the same sky without systematics
# The warnings that say that the bandpowers may be wrong.
ALARMS = (
    "remains",
    "worse",
    "still follows",
    "Power is left",
    "disagree",
    "cannot be trusted",
    "do not match",
    "times the power",
)


def survey_of(case: str, nside: int | None) -> Pipeline:
    """A case of the reference data, or else a response of the built-in survey."""
    if (path := DATA / "realistic" / f"{case}.toml").is_file():
        config = load_config(path, methods=["none"])
    else:
        scenarios = {case: {} if case == "uncontaminated" else {"response": case}}
        config = load_config({"methods": ["none"], "sky": {"mean_count": 100}, "scenarios": scenarios})
    coarser = min(nside or config.sky.nside, config.sky.nside)
    count = (config.sky.mean_count or 0) * (config.sky.nside / coarser) ** 2
    sky = config.sky.model_copy(update={"nside": coarser, "mean_count": count})
    return load_pipeline(config.model_copy(update={"sky": sky}))


def trial(truth: Pipeline, seed: int, method: str | None, mocks: int) -> dict[str, Any]:
    survey, (injection,) = truth.survey, truth.injections.values()
    footprint, contamination, rng = (
        survey.footprint,
        injection.contamination(0),
        stream(seed, "realistic survey", injection.name),
    )
    expected = (survey.mean_count or 0) * footprint.coverage
    counts = rng.poisson(expected * contamination.applied_to(truth.field.draw(rng)).clip(min=0))
    result = clean_map(
        footprint.expand(counts),
        footprint.expand(footprint.coverage),
        {
            name: footprint.expand(row, np.nan)
            for name, row in zip(survey.names, survey.templates, strict=True)
        },
        seed=seed,
        method=method,
        mocks=mocks,
        settings={"hybrid": {"null_mocks": mocks}, "sky": {"outlier_sigma": False}},
    )
    bands, ideal = (
        result.bandpowers,
        counts / expected / contamination.multiplicative - contamination.additive,
    )
    noise = counts / (expected * contamination.multiplicative) ** 2
    same_sky = truth.bandpowers(truth.spectra(ideal, noise)) / footprint.mean(ideal) ** 2
    arrays = {
        "truth": bands.windows @ truth.field.achieved,
        "same_sky": same_sky,
        "before": bands.before,
        "debiased": bands.debiased,
        "error": bands.error("debiased"),
        **bands.doubts,
    }
    told = {key: result.summary[key] for key in ("warnings", "flags", "verdict", "mocks")}
    return {key: values.tolist() for key, values in arrays.items()} | told


def statistical_error(truth: Pipeline) -> np.ndarray:
    mocks = map(truth.null_mock, range(100))
    return np.std(
        [truth.bandpowers(truth.spectra(mock.density, mock.noise)) for mock in mocks], axis=0, ddof=1
    )


def judge(found: dict[str, Any], statistical: np.ndarray) -> dict[str, Any]:
    debiased, error = np.array(found["debiased"]), np.array(found["error"])
    pulls = (debiased - found["truth"]) / error
    chance = len(pulls) * 2 * stats.t.sf(np.abs(pulls).max(), found["mocks"] - 1)
    return {
        "pulls": pulls,
        "agrees": chance > AGREES_ABOVE,
        "well": (np.abs(debiased - found["same_sky"]) < WELL_CLEANED * statistical).all(),
        "warned": any(word in text for text in found["warnings"] for word in ALARMS),
    }


def row(case: str, trials: list[dict[str, Any]]) -> str:
    pulls = [each["pulls"] for each in trials]
    first, every = np.abs([each[0] for each in pulls]), np.abs(np.concatenate(pulls))
    agrees, well, warned = (np.array([each[key] for each in trials]) for key in ("agrees", "well", "warned"))
    cells = [case, len(trials), f"{np.mean(every < 1):.0%}, {np.mean(every < 2):.0%}"]
    cells += [f"{np.mean(first < 1):.0%}, {np.mean(first < 2):.0%}", agrees.sum(), (~agrees & warned).sum()]
    cells += [(~agrees & ~warned).sum(), f"{(well & warned).sum()} of {well.sum()}"]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", default=["deep-*", "quaia-*"], help="or built-in responses")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--mocks", type=int, default=30)
    parser.add_argument("--nside", type=int, help="coarser than the case's own, to save time")
    parser.add_argument("--method")
    args = parser.parse_args()
    known = sorted(path.stem for path in (DATA / "realistic").glob("*.toml"))
    cases = [x for pattern in args.cases for x in [c for c in known if fnmatch(c, pattern)] or [pattern]]
    args.folder.mkdir(parents=True, exist_ok=True)
    surveys = {case: survey_of(case, args.nside) for case in cases}
    errors = {case: statistical_error(survey) for case, survey in surveys.items()}
    trials: dict[str, list[dict[str, Any]]] = {case: [] for case in cases}
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        for case, survey in surveys.items():
            path = args.folder / f"{case}-{args.method}-{survey.config.sky.nside}-{args.mocks}-{seed}.json"
            if not path.exists():
                path.write_text(json.dumps(trial(survey, seed, args.method, args.mocks)))
            trials[case].append(judge(json.loads(path.read_text()), errors[case]))
    print("| case | surveys | bands within 1σ, 2σ | first band | agree ", end="")
    print("| do not, warned | do not, silent | well cleaned, yet warned |")
    print("|---" * 8 + "|")
    trials["all"] = [each for own in trials.values() for each in own]
    for case, own in trials.items():
        print(row(case, own))


if __name__ == "__main__":
    main()
