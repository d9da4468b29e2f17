"""Scores methods on observed maps, beside a plain spline fit. docs/validation/observed.md explains the score.

tools/env python -m tools.studies.observed_scores [METHOD …] [--maps NAME …] [--seed N] [--figure FILE]
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.interpolate import BSpline
from scipy.stats import gmean

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.workflows.clean import loaded
from hybrid_mpi.workflows.clean_steps import fit
from hybrid_mpi.workflows.job import Job, Workers
from tools.studies.observed_skies import observed_maps

MAPS = ("wisc-09", "wisc-21", "wisc-33", "catwise", "gaia")
LOWEST, HIGHEST = 2, 11
Templates = dict[str, np.ndarray]


def cleaned(
    counts: np.ndarray,
    factor: np.ndarray | float,
    mask: np.ndarray,
    templates: Templates,
    method: str,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The contrast of `counts` × `factor` as `clean` corrects it, and the mask that it uses."""
    tallies = {"COUNTS": counts * factor, "COUNTS_VAR": counts * factor**2}
    config = {
        "seed": seed,
        "sky": {"nside": hp.get_nside(mask), "counts": {"array": tallies}, "mask": {"array": mask}},
        "templates": {name: {"array": values} for name, values in templates.items()},
        "hybrid": {"null_mocks": 40},
        "clean": {"method": method},
    }
    workers = Workers(Job(World(), Console(quiet=True), in_process=True))
    (shell,) = fit(loaded(config_from_table(config), workers), workers, for_tests=False)
    footprint = shell.maps.footprint
    return footprint.expand(shell.maps.delta), footprint.expand(footprint.coverage)


def without(columns: list[np.ndarray], values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A map less its least-squares fit by these `columns`, which are given inside the mask."""
    inside, left = mask > 0, np.zeros(len(mask))
    design = np.column_stack(columns)
    weighted = design.T * mask[inside]
    amplitudes = np.linalg.pinv(weighted @ design, hermitian=True, rcond=1e-12) @ weighted @ values[inside]
    left[inside] = values[inside] - design @ amplitudes
    return left


def contrast(counts: np.ndarray, mask: np.ndarray) -> np.ndarray:
    density = counts / np.where(mask > 0, mask, np.inf)
    return density / np.average(density, weights=mask) - 1


def after_splines(counts: np.ndarray, mask: np.ndarray, templates: Templates) -> np.ndarray:
    """The yardstick: a cubic spline with two inner knots in each template's logarithm is subtracted."""
    columns = []
    for template in templates.values():
        x = template[mask > 0]
        if len(np.unique(x)) < 10:
            columns.append(x)
            continue
        x = np.log(x) if x.min() > 0 else x
        knots = np.pad(np.quantile(x, np.linspace(0, 1, 4)), 3, "edge")
        columns.append(BSpline.design_matrix(x, knots, 3).toarray())
    return without(columns, contrast(counts, mask), mask)


def large_scale_power(delta: np.ndarray, mask: np.ndarray) -> float:
    """The variance at the lowest multipoles, once the mean and the dipole are gone."""
    directions = hp.pix2vec(hp.get_nside(mask), np.flatnonzero(mask))
    flat = without([np.ones(len(directions[0])), *directions], delta, mask)
    power = hp.anafast(mask * flat, lmax=HIGHEST, iter=0) * (2 * np.arange(HIGHEST + 1) + 1)
    return power[LOWEST:].sum() / (4 * np.pi * mask.mean())


def random_pattern(nside: int, seed: int) -> np.ndarray:
    """A Gaussian field of unit rms at those multipoles, with C_ℓ ∝ 1/(1 + ℓ)."""
    ell = hp.Alm.getlm(HIGHEST)[0]
    deviates = np.random.default_rng(seed).standard_normal(2 * len(ell)).view(complex)
    pattern = hp.alm2map(np.where(ell >= LOWEST, deviates, 0) / np.sqrt(1 + ell), nside)
    return pattern / pattern.std()


def share_kept(change: np.ndarray, pattern: np.ndarray, mask: np.ndarray) -> float:
    inside = mask > 0
    return np.polyfit(pattern[inside], change[inside], 1, w=np.sqrt(mask[inside]))[0]


def score(name: str, method: str, seed: int) -> tuple[float, float, list[np.ndarray]]:
    """The score, the share of the injected pattern that is kept, and the maps: mask, yardstick and ours."""
    templates = observed_maps(name)
    counts, mask = templates.pop("counts"), templates.pop("mask")
    ours, used = cleaned(counts, 1.0, mask, templates, method, seed)
    plain = after_splines(counts, used, templates)
    pattern = np.sqrt(large_scale_power(plain, used)) * random_pattern(hp.get_nside(mask), seed)
    again, also_used = cleaned(counts, 1 + pattern, mask, templates, method, seed)
    both = used * (also_used > 0)
    kept = share_kept(again - ours, pattern, both)
    plain_kept = share_kept(after_splines(counts * (1 + pattern), used, templates) - plain, pattern, both)
    ratio = large_scale_power(ours, used) / large_scale_power(plain, used)
    return ratio * plain_kept / kept, kept, [used, plain, ours]


def draw(maps: dict[str, list[np.ndarray]], path: Path) -> None:
    """Each map after the yardstick and after the method, smoothed to 3°."""
    import matplotlib.pyplot as plt

    plt.figure(figsize=(10, 2.7 * len(maps)))
    for row, (name, (mask, *both)) in enumerate(maps.items()):
        covered, *smooth = (hp.smoothing(mask * x, sigma=np.radians(3), iter=0) for x in (1, *both))
        limit = 3 * np.std((smooth[0] / covered)[mask > 0])
        for column, (label, values) in enumerate(zip(("splines", "cleaned"), smooth, strict=True)):
            shown, place = (
                np.where(mask > 0, values / covered, hp.UNSEEN),
                (len(maps), 2, 2 * row + column + 1),
            )
            hp.mollview(shown, sub=place, title=f"{name}, {label}", min=-limit, max=limit, cmap="RdBu_r")
    plt.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("methods", nargs="*", default=["flexible"])
    parser.add_argument("--maps", nargs="+", default=MAPS)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--figure", type=Path, help="of the first method's maps")
    args = parser.parse_args()
    limit_threads(1)
    for method in args.methods:
        found = {}
        for name in args.maps:
            found[name] = score(name, method, args.seed)
            print("{} on {}: score {:.2f}, kept {:.2f}".format(method, name, *found[name]), flush=True)
        print(f"{method}: geometric mean {gmean([each[0] for each in found.values()]):.2f}", flush=True)
        if args.figure and method == args.methods[0]:
            draw({name: each[2] for name, each in found.items()}, args.figure)


if __name__ == "__main__":
    main()
