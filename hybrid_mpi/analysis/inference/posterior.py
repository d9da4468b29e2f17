"""Sampling a fit's posterior with emcee, the goodness of the fit, and both as text."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
from scipy import stats

from hybrid_mpi.analysis.formats import aligned, csv_text, with_error
from hybrid_mpi.analysis.inference.likelihood import BandpowerLikelihood, best_fit
from hybrid_mpi.analysis.inference.model import BandpowerModel
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.streams import stream

WALKERS, WALKERS_A_PARAMETER = 32, 4
STEPS_AT_ONCE, MAX_STEPS = 100, 3000
CHAIN_LENGTH, BURN_IN = 50, 5  # in autocorrelation times
TAIL_DOF = 6  # of the Student's t that proposes jumps, so that it covers a skewed posterior's tail
QUANTILES = stats.norm.cdf([-1, 0, 1])
BAD_FIT = 0.01  # the p-value below which a fit gets a warning
EDGE, AT_EDGE = 0.05, 0.02  # a posterior is cut if the outer 5% of a prior's range hold 2% of it
PAIRS_NAMED = 8


@dataclass(frozen=True, eq=False)
class ParameterFit:
    """The likelihood around the best fit, and samples of the posterior as (sample, parameter)."""

    likelihood: BandpowerLikelihood
    samples: Floats
    converged: bool

    @property
    def errors(self) -> Floats:
        """(pair, band): those of the bandpowers, under the best-fitting model."""
        return np.sqrt(np.diag(self.likelihood.covariance)).reshape(self.likelihood.residual.shape)

    def summary(self) -> dict[str, Any]:
        """Plain data, as `hybrid_mpi.fit` describes it.

        The value is the best fit, since flat priors push the median of f_NL up by about 0.1σ.
        """
        likelihood, model = self.likelihood, self.likelihood.model
        intervals = np.quantile(self.samples, QUANTILES, axis=0).T.tolist()
        parameters = {
            name: {"value": best, "error": (high - low) / 2, "lower": low, "upper": high, "median": median}
            for name, (low, median, high), best in zip(
                model.names, intervals, likelihood.point.tolist(), strict=True
            )
        }
        white, edges = likelihood.white_residual, model.inputs.edges
        found = {"parameters": parameters} | _goodness(white @ white, len(white) - len(parameters))
        found |= {"pairs": dict(self._pairs()), "ell": [int(edges[0]), int(edges[-1]) - 1]}
        return found | {"warnings": [*_bad_fit(found), *self._doubts()]}

    def _pairs(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each pair alone, under its own block of the covariance."""
        errors, labels = self.errors, self.likelihood.model.inputs.labels
        blocks = np.einsum("papb->pab", self.likelihood.covariance.reshape(errors.shape * 2))
        for label, block, error, residual in zip(
            labels, blocks, errors, self.likelihood.residual, strict=True
        ):
            pulls = residual / error
            yield label, _goodness(pulls @ np.linalg.solve(block / np.outer(error, error), pulls), len(pulls))

    def _doubts(self) -> Iterator[str]:
        model = self.likelihood.model
        if not self.converged:
            yield "The fit has not converged, so its intervals are rough. Fit fewer parameters."
        places = (self.samples - model.lowest) / (model.highest - model.lowest)
        # A bias of zero is a true limit, and no choice of ours.
        outer = (places > 1 - EDGE) | ((places < EDGE) & (model.lowest < 0))
        for name, share, high in zip(model.names, outer.mean(axis=0), model.highest, strict=True):
            if share > AT_EDGE:
                yield (
                    f"The data hardly constrain {name}: its posterior reaches the prior's limit of "
                    f"{high:g} in size, which then sets every error. Leave it out of the fit."
                )


def fit_parameters(model: BandpowerModel, seed: int) -> ParameterFit:
    """Finds the best fit, and samples until the chains are `CHAIN_LENGTH` autocorrelation times long."""
    likelihood, settled = best_fit(model)
    size, rng = len(model.names), stream(seed, "posterior")
    scale = np.sqrt(np.diag(covariance := np.linalg.inv(likelihood.fisher())))
    # The sampler works in units of the errors, since biases and f_NL differ by decades.
    guess = stats.multivariate_t(np.zeros(size), covariance / np.outer(scale, scale), df=TAIL_DOF)

    def jump(old: Floats, random: np.random.RandomState) -> tuple[Floats, Floats]:
        new = guess.rvs(len(old), random_state=random).reshape(old.shape)
        return new, guess.logpdf(old) - guess.logpdf(new)

    def log_posterior(steps: Floats) -> Floats:
        return likelihood(likelihood.point + scale * steps)

    walkers = max(WALKERS, WALKERS_A_PARAMETER * size)
    moves = [(emcee.moves.MHMove(jump), 0.6), (emcee.moves.DEMove(), 0.4)]
    sampler = emcee.EnsembleSampler(walkers, size, log_posterior, moves=moves, vectorize=True)
    start = guess.rvs(walkers, random_state=rng).reshape(walkers, size)
    while (outside := np.isinf(log_posterior(start))).any():
        start[outside] = guess.rvs(outside.sum(), random_state=rng).reshape(-1, size) * rng.random()
    state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    correlation_time = np.inf
    while sampler.iteration < min(CHAIN_LENGTH * correlation_time, MAX_STEPS):
        state = sampler.run_mcmc(state, STEPS_AT_ONCE)
        correlation_time = np.nan_to_num(sampler.get_autocorr_time(tol=0), nan=MAX_STEPS).max()
    burn_in = int(min(BURN_IN * correlation_time, sampler.iteration / 2))
    chain = sampler.get_chain(discard=burn_in, thin=max(int(correlation_time / 3), 1), flat=True)
    mixed = sampler.iteration >= CHAIN_LENGTH * correlation_time
    return ParameterFit(likelihood, likelihood.point + scale * chain, bool(settled and mixed))


def _goodness(chi2: Any, dof: int) -> dict[str, Any]:
    return {"chi2": float(chi2), "dof": dof, "p_value": float(stats.chi2.sf(chi2, dof)) if dof else None}


def _bad_fit(found: Mapping[str, Any]) -> Iterator[str]:
    pairs = sorted(found["pairs"].items(), key=lambda pair: (pair[1]["p_value"], -pair[1]["chi2"]))
    bad = [pair for pair in pairs if pair[1]["p_value"] < BAD_FIT]
    alone = pairs[0][1]["p_value"] < BAD_FIT / len(pairs)  # one of many pairs is often bad by chance
    if not found["dof"] or (found["p_value"] >= BAD_FIT and not alone):
        return
    named = ", ".join(f"{label} ({describe(own)})" for label, own in (bad or pairs[:1])[:PAIRS_NAMED])
    more = f" and {len(bad) - PAIRS_NAMED} more" if len(bad) > PAIRS_NAMED else ""
    which = f"It misses {named}{more}" if bad else f"No pair is bad alone, and the worst is {named}"
    yield (
        f"The model does not fit, so the errors are too small. Overall, {describe(found)}. {which}. "
        "An excess at low ℓ suggests contamination, one at high ℓ a non-linear bias, and one in a "
        "cross-spectrum a wrong n(z). Try another range of ℓ, or fewer shells."
    )


def describe(goodness: Mapping[str, Any]) -> str:
    chance = "" if goodness["p_value"] is None else f", p = {goodness['p_value']:.2g}"
    return f"χ² = {goodness['chi2']:.1f} for {goodness['dof']}{chance}"


def table_cells(summary: Mapping[str, Any]) -> tuple[list[list[str]], list[list[str]]]:
    """The parameters and the pairs, each with its heading."""
    parameters = [
        [name, with_error(own["value"], own["error"]), f"{own['lower']:.4g} to {own['upper']:.4g}", ""]
        for name, own in summary["parameters"].items()
    ]
    pairs = [
        [
            label,
            f"{own['chi2']:.1f}",
            str(own["dof"]),
            f"{own['p_value']:.2g}",
            "bad" * (own["p_value"] < BAD_FIT),
        ]
        for label, own in summary["pairs"].items()
    ]
    return [["parameter", "best fit", "68% interval", ""], *parameters], [
        ["pair", "χ²", "bands", "p", ""],
        *pairs,
    ]


def as_text(summary: Mapping[str, Any], form: str) -> str:
    """Format a fit as "table", "csv" or "json". Each CSV row has a parameter and the goodness of fit."""
    if form == "json":
        return json.dumps(summary, indent=1, allow_nan=False) + "\n"
    if form == "csv":
        overall = {key: summary[key] for key in ("chi2", "dof", "p_value")}
        rows = [{"parameter": name} | own | overall for name, own in summary["parameters"].items()]
        return csv_text(list(rows[0]), rows)
    parameters, pairs = map(aligned, table_cells(summary))
    overall_line = "In ℓ {}–{}, {}.".format(*summary["ell"], describe(summary))
    return "\n".join([*parameters, "", overall_line, "", *pairs]) + "\n"
