"""The tables of a result file's report, beyond its summary."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product

from hybrid_mpi.analysis import Results
from hybrid_mpi.analysis.chi2 import SPARE_MOCKS
from hybrid_mpi.analysis.formats import ABSENT, with_error
from hybrid_mpi.analysis.summary import of_pair
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.store.layout import State

COST_HEADING = ("method", "Δχ²", "slope with ℓ", "flags")
FAILURE_HEADING = ("scenario", "cause", "rows", "first mocks")
MOCKS_NAMED = 5
MAX_CAUSES = 20


def cost_table(
    views: Mapping[str, Results], scenarios: Sequence[str], methods: Sequence[str], skip_diverged: bool
) -> list[list[str]]:
    rows = []
    for (label, results), scenario in product(views.items(), scenarios):
        rows.append([of_pair(label, scenario)])
        for method in methods:
            try:
                chi2 = results.delta_chi2(scenario, method, skip_diverged=skip_diverged)
                cost = ABSENT if chi2.diverged else with_error(chi2.value, chi2.error)
            except InputError:
                cost = f"needs {len(results.bandpower_ranges) + SPARE_MOCKS} mocks"
            slope = results.slope(scenario, method, skip_diverged=skip_diverged)
            diverged = results._diverged(scenario, method).sum()
            rows.append(
                [
                    method,
                    cost,
                    with_error(slope.value, slope.error),
                    f"{diverged} diverged" if diverged else "",
                ]
            )
    return rows


def failure_table(results: Results) -> list[list[str]]:
    """Failed rows by cause, commonest first, and damaged rows."""
    rows, mocks = [], results._labels["mock"]
    for scenario, states in zip(results.scenarios, results._states, strict=True):
        groups = {"damaged: the seal does not match the data": mocks[states == State.DAMAGED]}
        failed = mocks[states == State.FAILED]
        if len(failed):
            causes = results._read("cause", scenario, state=State.FAILED)
            rest = len(failed)
            for cause, count in Counter(causes).most_common(MAX_CAUSES):
                groups[cause.decode(errors="replace")] = failed[causes == cause]
                rest -= count
            if rest:
                rows.append([scenario, "rarer causes: see `hybrid-mpi status --json`", str(rest), ""])
        rows += [
            [scenario, cause, str(len(own)), ", ".join(map(str, own[:MOCKS_NAMED]))]
            for cause, own in groups.items()
            if len(own)
        ]
    return rows
