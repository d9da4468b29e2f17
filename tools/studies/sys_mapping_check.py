"""Our `isd`, `enet` and `likelihood` beside sys_mapping's, on the same maps of the built-in survey.

sys_mapping is no dependency of the project, so it gets an environment of its own:

    tools/env python -m venv --system-site-packages FOLDER
    FOLDER/bin/pip install sys-mapping==1.1.0
    FOLDER/bin/python -m tools.studies.sys_mapping_check [--mocks N]
"""

import argparse
import copy
import sys
import warnings
from collections import defaultdict
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.optimize import minimize
from sklearn.model_selection import KFold

from hybrid_mpi import Correction, Method, Observation
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.methods.peers import enet
from hybrid_mpi.sky.observation import observe
from hybrid_mpi.workflows.loading import load_pipeline
from tools.studies.scores_tables import table
from tools.support.reference_setup import BUILTIN, SEVEN, announce

MEAN_COUNT = 30
CASES = {"none": {}, "one, β = 0.1": {"fwhmg": 0.1}, "seven, β = 0.03": dict.fromkeys(SEVEN, 0.03)}
SAME_FIT = 1e-3  # the most that two codes may differ in the rms of a fitted map when they are set up alike
Pair = tuple[np.ndarray, np.ndarray]  # a fitted map of ours and theirs


def their_maximum(delta: np.ndarray, templates: np.ndarray) -> np.ndarray:
    """a and b at the maximum of sys_mapping's likelihood, from SciPy's search and JAX's gradient."""
    import jax
    from sys_mapping import make_log_likelihood

    likelihood = make_log_likelihood(len(templates), "combined")
    cost = jax.value_and_grad(lambda theta: -likelihood(theta, delta, templates) / len(delta))
    start = np.append(np.zeros(2 * len(templates)), delta.std())
    # The first step is short, so that no factor 1 + b·δM changes its sign.
    options = {"gtol": 1e-7, "hess_inv0": 0.01 * np.eye(len(start))}
    return minimize(cost, start, jac=True, method="BFGS", options=options).x[:-1].reshape(2, -1)


def enet_like_theirs(method: Any, observation: Observation) -> Correction:
    """Five folds that are runs of pixels, one L1 ratio, and scikit-learn's grid of penalties."""
    method = copy.copy(method)
    method.options = method.options.model_copy(update={"folds": 5})
    method.fold = np.concatenate([[k] * len(rows) for k, (_, rows) in enumerate(KFold(5).split(method.fold))])
    with patch.multiple(enet, L1_RATIOS=(0.5,), PENALTIES=100, PENALTY_RANGE=1e-3):
        return method.clean(observation, np.random.default_rng(0))


def fitted_maps(
    methods: dict[str, Method], observation: Observation, templates: np.ndarray
) -> dict[str, Pair]:
    from sys_mapping import run_decontamination

    mean = observation.density.mean()
    delta = observation.density / mean - 1
    ours = {name: method.clean(observation, np.random.default_rng(0)) for name, method in methods.items()}
    theirs = {
        name: 1 / run_decontamination(name, delta, templates)["weights"] for name in ("ISD-1", "ElasticNet")
    }
    a, b = their_maximum(delta, templates)
    return {
        "`isd`; ISD-1": (ours["isd"].multiplicative, theirs["ISD-1"]),
        "`enet`; ElasticNet": (ours["enet"].multiplicative, theirs["ElasticNet"]),
        "`enet` with their folds and grid; ElasticNet (alike)": (
            enet_like_theirs(methods["enet"], observation).multiplicative,
            theirs["ElasticNet"],
        ),
        "`likelihood`; their maximum: a·δM (alike)": (
            1 + ours["likelihood"].zeta / mean @ templates,
            1 + a @ templates,
        ),
        "`likelihood`; their maximum: b·δM (alike)": (ours["likelihood"].multiplicative, 1 + b @ templates),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--mocks", type=int, default=10)
    mocks = parser.parse_args().mocks
    if find_spec("sys_mapping") is None:
        sys.exit(f"sys_mapping is not installed here. {__doc__}")
    limit_threads(1)
    announce(BUILTIN)
    warnings.filterwarnings("ignore", message="ISD-1")
    config = {"methods": ["isd", "enet", "likelihood"], "sky": {"mean_count": MEAN_COUNT}}
    pipeline = load_pipeline(config_from_table(config | {"scenarios": {"uncontaminated": {}}}))
    pipeline.calibrate()
    survey, (method_set,) = pipeline.survey, pipeline.method_sets.values()
    assert (survey.footprint.coverage == 1).all(), "sys_mapping weights no pixel by its coverage"

    squares = defaultdict(list)
    for case, beta in CASES.items():
        slopes = np.array([beta.get(name, 0) for name in survey.names])
        response = np.prod(1 + slopes[:, None] * survey.templates, axis=0)
        for mock in range(mocks):
            seen = observe(
                pipeline.sky(mock) * response, survey.footprint, MEAN_COUNT, np.random.default_rng(mock)
            )
            truth = response / response.mean()
            for pair, (ours, theirs) in fitted_maps(method_set.methods, seen, survey.templates).items():
                squares[pair, case].append(np.var([ours - theirs, ours - truth, theirs - truth], axis=1))
    rms = {key: np.sqrt(np.mean(values, axis=0)) for key, values in squares.items()}
    pairs = dict.fromkeys(pair for pair, _ in rms)
    rows = (
        [pair, *("{:.2g} / {:.2g} / {:.2g}".format(*100 * rms[pair, c]) for c in CASES)] for pair in pairs
    )
    title = f"{mocks} mocks. Rms in per cent: ours − theirs / ours − truth / theirs − truth"
    print(table(title, ["ours; theirs", *CASES], rows), end="")
    if any(values[0] > SAME_FIT for (pair, _), values in rms.items() if pair.endswith("(alike)")):
        sys.exit("Two codes that were set up alike disagree.")


if __name__ == "__main__":
    main()
