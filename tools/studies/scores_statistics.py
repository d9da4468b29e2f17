"""From the benchmark's result files to ratios of errors, with a bootstrap that keeps mocks paired."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results, read_layout, read_provenance
from tools.support.reference_setup import BANDS, BUILTIN, SYNTHETIC

RESAMPLES = 200


@dataclass(frozen=True, eq=False)
class Run:
    """One method's file, up to the last mock that is done in every scenario."""

    path: Path
    scenarios: tuple[str, ...]
    errors: np.ndarray  # |ΔC/C|: (scenario, mock, column), a column being a multipole or a bandpower
    columns: np.ndarray  # (band, column): which columns each band averages
    reference: np.ndarray  # (scenario, mock, bandpower)
    survey: str = BUILTIN

    @property
    def mocks(self) -> int:
        return self.errors.shape[1]


def read_run(path: Path) -> Run:
    with open_results(path) as file:
        labels = read_layout(file).labels
        states = audit(file).states
        if failed := np.count_nonzero(states == State.FAILED):
            raise InputError(f"{failed} tasks of {path} have failed; `hybrid-mpi status` says why.")
        done = np.s_[:, : int(np.cumprod((states == State.DONE).all(axis=0)).sum())]
        reference = file["reference_bandpower"][done]
        sky = read_provenance(file)["config"]["sky"]
        if "mean_count" in sky:
            # Less its shot noise, a single multipole can cross zero.
            errors = file["bandpower"][done][:, :, 0] / reference - 1
            ell = (file["band_lower"][:] + file["band_upper"][:]) / 2
        else:
            errors, ell = file["rel_error"][done][:, :, 0], labels["ell"]
    columns = np.array([(low <= ell) & (ell <= high) for low, high in BANDS])
    used = columns.any(axis=0)
    errors = np.where(np.isfinite(errors), np.abs(errors), np.inf)[..., used]
    survey = SYNTHETIC if "mask" in sky else f"{BUILTIN}, seed {sky['survey_seed']}"
    return Run(path, labels["scenario"], errors, columns[:, used], reference, survey)


@cache
def band_errors(run: Run, mocks: int) -> np.ndarray:
    """The median over the first `mocks` mocks, averaged over each band: (sample, scenario, band).

    Sample 0 is the mocks as they are. The others are bootstrap resamples, the same for every run.
    """
    samples = [np.arange(mocks), *np.random.default_rng(mocks).integers(mocks, size=(RESAMPLES, mocks))]
    medians = np.array([np.median(run.errors[:, sample], axis=1) for sample in samples])
    return np.stack([medians[..., band].mean(axis=-1) for band in run.columns], axis=-1)


def error_ratios(run: Run, other: Run) -> np.ndarray:
    """`band_errors` of `run` over those of `other`, on the mocks that both have."""
    mocks = min(run.mocks, other.mocks)
    ours, theirs = run.reference[:, :mocks], other.reference[:, :mocks]
    if run.scenarios != other.scenarios or not np.allclose(ours, theirs, rtol=1e-3, atol=1e-5 * ours.mean()):
        raise InputError(
            f"{run.path} and {other.path} hold different mocks. Delete the older and run it again."
        )
    return band_errors(run, mocks) / band_errors(other, mocks)


def geometric_mean(ratios: np.ndarray) -> np.ndarray:
    """Over every axis but the first, which counts the samples."""
    return np.exp(np.log(ratios).reshape(len(ratios), -1).mean(axis=1))


def with_sigma(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measured value and its bootstrap σ."""
    return samples[0], samples[1:].std(axis=0, ddof=1)
