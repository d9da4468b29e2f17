"""Scores methods on observed maps, beside a plain spline fit. docs/validation/observed.md explains the score.

tools/env python -m tools.studies.observed_scores [METHOD …] [--maps NAME …] [--seed N] [--figure FILE]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.interpolate import BSpline
from scipy.stats import gmean

from hybrid_mpi.cleaning.fit import CorrectedMaps, ShellFit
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


def fitted(
    counts: np.ndarray,
    factor: np.ndarray | float,
    mask: np.ndarray,
    templates: Templates,
    method: str,
    seed: int,
) -> ShellFit:
    """`counts` × `factor` as `clean` fits them."""
    tallies = {"COUNTS": counts * factor, "COUNTS_VAR": counts * factor**2}
    config = {
        "seed": seed,
        "sky": {"nside": hp.get_nside(mask), "counts": {"array": tallies}, "mask": {"array": mask}},
        "templates": {name: {"array": values} for name, values in templates.items()},
        "hybrid": {"null_mocks": 40},
        "clean": {"method": method},
    }
    workers = Workers(Job(World(), Console(quiet=True), in_process=True))
    return fit(loaded(config_from_table(config), workers), workers, for_tests=False)[0]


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


class ScoredMap:
    """An observed map, which is fitted as it is and once more with an injected pattern."""

    def __init__(self, name: str, method: str, seed: int) -> None:
        templates = observed_maps(name)
        counts, mask = templates.pop("counts"), templates.pop("mask")
        first = fitted(counts, 1.0, mask, templates, method, seed)
        self.mask = used = _used(first)
        self.plain = after_splines(counts, used, templates)
        size = np.sqrt(large_scale_power(self.plain, used))
        self._pattern = pattern = size * random_pattern(hp.get_nside(mask), seed)
        self.fits = first, fitted(counts, 1 + pattern, mask, templates, method, seed)
        self._both = used * (_used(self.fits[1]) > 0)
        change = after_splines(counts * (1 + pattern), used, templates) - self.plain
        self._unit = size**2 / share_kept(change, pattern, self._both)

    def score(self, maps: Sequence[CorrectedMaps]) -> tuple[float, float]:
        """The score of these corrections of the two `fits`, and the share of the pattern that they keep."""
        ours, again = (own.footprint.expand(own.delta) for own in maps)
        kept = share_kept(again - ours, self._pattern, self._both)
        return large_scale_power(ours, self.mask) / kept / self._unit, kept


def _used(fit: ShellFit) -> np.ndarray:
    return fit.maps.footprint.expand(fit.maps.footprint.coverage)


def draw(maps: dict[str, list[np.ndarray]], path: Path) -> None:
    """Each map after the yardstick and after the method, smoothed to 3°."""
    import matplotlib.pyplot as plt

    plt.figure(figsize=(10, 2.7 * len(maps)))
    for row, (name, (mask, *both)) in enumerate(maps.items()):
        covered, *smooth = (hp.smoothing(mask * x, sigma=np.radians(3), iter=0) for x in (1, *both))
        covered = covered.clip(min=1e-9)  # far from the footprint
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
        scores, maps = [], {}
        for name in args.maps:
            own = ScoredMap(name, method, args.seed)
            score, kept = own.score([each.maps for each in own.fits])
            print(f"{method} on {name}: score {score:.2f}, kept {kept:.2f}", flush=True)
            scores.append(score)
            maps[name] = [own.mask, own.plain, (ours := own.fits[0].maps).footprint.expand(ours.delta)]
        print(f"{method}: geometric mean {gmean(scores):.2f}", flush=True)
        if args.figure and method == args.methods[0]:
            draw(maps, args.figure)


if __name__ == "__main__":
    main()
