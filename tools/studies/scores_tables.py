"""The benchmark's Markdown tables."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hybrid_mpi.common.errors import InputError
from tools.studies.scores_setups import BASELINE, CHALLENGERS, MOCKS, PEERS, SCORES, SETUPS, SURVEYS
from tools.studies.scores_statistics import Run, error_ratios, geometric_mean, read_run, with_sigma
from tools.support.reference_setup import BANDS

CEILING = 1.25
MIN_MOCKS = 3
BAND_NAMES = [f"ℓ {low}–{high}" for low, high in BANDS]
Runs = dict[tuple[str, str], Run]  # by set-up and method


def read_runs(folder: Path) -> Runs:
    paths = {(setup, path.stem): path for setup in SETUPS for path in sorted((folder / setup).glob("*.h5"))}
    runs = {key: run for key, path in paths.items() if (run := read_run(path)).mocks >= MIN_MOCKS}
    if not any(method == BASELINE for _, method in runs):
        raise InputError(f"{folder} holds no run of {BASELINE}, which every score is relative to.")
    return runs


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    body = "\n".join(["| " + " | ".join(header) + " |", "|---" * len(header) + "|", *lines])
    return f"### {title}\n\n{body if lines else 'None.'}\n"


def all_tables(runs: Runs) -> Iterator[str]:
    found = {method for _, method in runs} - {BASELINE}
    methods = [name for name in dict.fromkeys([*MOCKS, *sorted(found)]) if name in found]
    surveys = ([setup, run.survey] for (setup, method), run in runs.items() if method == BASELINE)
    yield table("The survey of each set-up", ["set-up", "survey"], surveys)
    yield _scores(runs, methods, BASELINE)
    yield table(
        "Score / hard score on each survey",
        ["method", *SURVEYS],
        ([f"`{method}`", *(_survey_scores(runs, method, s) for s in SURVEYS)] for method in methods),
    )
    for challenger in CHALLENGERS:
        if challenger in found:
            yield from _details(runs, challenger, [name for name in methods if name in PEERS])


def _details(runs: Runs, challenger: str, peers: Sequence[str]) -> Iterator[str]:
    yield _scores(runs, peers, challenger)
    yield table(
        f"`{challenger}` over `{BASELINE}` in each scenario",
        ["score", "scenario", *BAND_NAMES],
        _scenario_rows(runs, challenger),
    )
    yield table(
        f"Cases in which `{challenger}` is above {CEILING}× `{BASELINE}` by more than 2σ",
        ["set-up", "scenario", "band", "ratio"],
        (
            [setup, scenario, band, _number(samples)]
            for setup, scenario, band, samples in cases(runs, challenger, BASELINE)
            if samples[0] - 2 * with_sigma(samples)[1] > CEILING
        ),
    )
    yield table(
        f"Cases that a peer wins: its error over that of `{challenger}`, in bold if 2σ below 1",
        ["peer", "set-up", "scenario", "where"],
        (row for peer in peers for row in _wins(runs, peer, challenger)),
    )


def cases(runs: Runs, method: str, other: str) -> Iterator[tuple[str, str, str, np.ndarray]]:
    """The samples of one method's error over another's, for each set-up, scenario and band."""
    for setup in SETUPS:
        if (setup, method) in runs and (setup, other) in runs:
            ratios = error_ratios(runs[setup, method], runs[setup, other])
            for row, scenario in enumerate(runs[setup, method].scenarios):
                for column, band in enumerate(BAND_NAMES):
                    yield setup, scenario, band, ratios[:, row, column]


def _ratios(
    runs: Runs, method: str, other: str, setups: Sequence[str], scenarios: Sequence[str]
) -> np.ndarray:
    """(sample, band, case), which is empty unless both methods have run every set-up."""
    if any((setup, name) not in runs for setup in setups for name in (method, other)):
        return np.empty((0, len(BANDS), 0))
    parts = []
    for setup in setups:
        rows = [runs[setup, method].scenarios.index(name) for name in scenarios]
        parts.append(error_ratios(runs[setup, method], runs[setup, other])[:, rows])
    return np.concatenate(parts, axis=1).swapaxes(1, 2)


def _number(samples: np.ndarray) -> str:
    return "{:.2f} ± {:.2f}".format(*with_sigma(samples))


def _mean(ratios: np.ndarray) -> str:
    return _number(geometric_mean(ratios)) if ratios.size else "not run"


def _scores(runs: Runs, methods: Sequence[str], other: str) -> str:
    def mocks(method: str) -> str:
        counts = {
            min(run.mocks, runs[setup, other].mocks)
            for (setup, name), run in runs.items()
            if name == method and (setup, other) in runs
        }
        return "–".join(map(str, sorted({min(counts, default=0), max(counts, default=0)})))

    return table(
        f"Error over that of `{other}`: geometric means ± paired bootstrap σ",
        ["method", "mocks", *SCORES],
        (
            [f"`{name}`", mocks(name), *(_mean(_ratios(runs, name, other, *s)) for s in SCORES.values())]
            for name in methods
        ),
    )


def _survey_scores(runs: Runs, method: str, survey: str) -> str:
    scores = (SCORES[name][1] for name in ("score", "hard score"))
    return " / ".join(_mean(_ratios(runs, method, BASELINE, [survey], scenarios)) for scenarios in scores)


def _scenario_rows(runs: Runs, challenger: str) -> Iterator[list[str]]:
    for score, (setups, scenarios) in SCORES.items():
        for scenario in scenarios:
            ratios = _ratios(runs, challenger, BASELINE, setups, [scenario])
            yield [score, scenario, *(_mean(ratios[:, band]) for band in range(len(BANDS)))]


def _wins(runs: Runs, peer: str, challenger: str) -> Iterator[list[str]]:
    wins: dict[tuple[str, str], list[str]] = {}
    for setup, scenario, band, samples in cases(runs, peer, challenger):
        value, sigma = with_sigma(samples)
        if value < 1:
            text = f"**{_number(samples)}**" if value + 2 * sigma < 1 else _number(samples)
            wins.setdefault((setup, scenario), []).append(f"{band}: {text}")
    return ([f"`{peer}`", *case, "; ".join(bands)] for case, bands in wins.items())
