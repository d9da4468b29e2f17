"""Shells from theory against CAMB, their mocks against GLASS, and their bandpowers against NaMaster."""

import argparse
from collections.abc import Iterable, Mapping
from functools import partial

import glass
import healpy as hp
import numpy as np
import pymaster

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.shells import Cosmology, Shell
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import JointFields, LognormalField
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.spectra import PairSpectra, PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.shell_spectra import load_theory
from tools.support.camb_counts import camb_number_counts

NSIDE = 128
SHELLS = {"a": (0.10, 0.02, 1.2), "b": (0.13, 0.03, 1.3), "c": (0.16, 0.03, 1.5)}  # centre, width, bias
DEEP = {"a": (0.4, 0.05, 1.6), "b": (0.5, 0.06, 2.2)}  # CAMB takes far longer over nearby shells
CROSS = (("a", "b"), ("a", "c"), ("b", "c"))
BANDS = ((2, 20), (21, 80), (81, 160), (161, 256))
WHOLE = Transforms(Footprint.full_sky(NSIDE))
Spectra = Mapping[Pair, np.ndarray]


def theory_of(
    shells: Mapping[str, tuple[float, float, float]], cosmology: Cosmology | None = None
) -> Spectra:
    tables = {name: Shell(redshift=[z, width], bias=bias) for name, (z, width, bias) in shells.items()}
    theory = load_theory(tables, cosmology, NSIDE, InputRecord())
    assert theory is not None
    return theory.spectra


def against_camb() -> None:
    print("Theory over CAMB's number counts, less 1, in per cent: the largest in each band")
    linear = Cosmology(nonlinear=False, m_nu=0)  # CAMB's bias is relative to the cold matter alone
    wanted, top = theory_of(DEEP, linear), BANDS[-1][1]
    theirs, window = camb_number_counts(DEEP, linear, top), pixel_window(NSIDE, top) ** 2
    for pair, spectrum in wanted.items():
        parts = [100 * (spectrum[a : b + 1] / (window * theirs[pair])[a : b + 1] - 1) for a, b in BANDS]
        print(" ", "*".join(pair), *(f"{max(part, key=abs):13.2f}" for part in parts))


def against_wanted(title: str, wanted: Spectra, skies: Iterable[Mapping[str, np.ndarray]]) -> None:
    def banded(spectrum: np.ndarray) -> np.ndarray:
        return np.array([spectrum[a : b + 1] @ (2 * np.arange(a, b + 1) + 1) for a, b in BANDS])

    found = []
    for sky in skies:
        alm = {name: hp.map2alm(values - values.mean(), lmax=256, iter=0) for name, values in sky.items()}
        found.append([banded(hp.alm2cl(alm[a], alm[b])) / banded(wanted[a, b]) for a, b in CROSS])
    print(f"{title} over the wanted cross-spectra, less 1, in per cent")
    for pair, ratios in zip(CROSS, np.swapaxes(found, 0, 1), strict=True):
        errors = 100 * ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
        cells = (f"{x:6.2f} ± {e:.2f}" for x, e in zip(100 * (ratios.mean(axis=0) - 1), errors, strict=True))
        print(" ", "*".join(pair), *cells, flush=True)


def glass_skies(wanted: Spectra, mocks: int) -> Iterable[dict[str, np.ndarray]]:
    names, fields = list(SHELLS), [glass.grf.Lognormal()] * len(SHELLS)
    ordered = [wanted[names[j], names[i]] for i, j in glass.spectra_indices(len(names))]
    with np.errstate(all="ignore"):
        solved = glass.solve_gaussian_spectra(fields, ordered)
    # A lognormal field without a dipole needs a Gaussian one with negative power there.
    gaussian = [np.append([0, 0], spectrum[2:]) for spectrum in solved]
    rng = np.random.default_rng(1)
    return (
        dict(zip(names, glass.generate(fields, gaussian, NSIDE, rng=rng), strict=True)) for _ in range(mocks)
    )


def against_namaster(sky: Mapping[str, np.ndarray], iterations: int) -> None:
    own = builtin_maps(NSIDE, 0)[0]
    coverage = np.clip(3 * (1.1 - hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))[0]), 0, 1)
    footprints = {"a": own, "b": Footprint(NSIDE, np.flatnonzero(coverage), coverage[coverage > 0])}
    spectra = {name: PseudoSpectra(Transforms(each), iterations) for name, each in footprints.items()}
    pairs = PairSpectra(spectra, 2 * NSIDE, None)
    bands = pairs.bandpowers["a", "b"]
    maps = {name: each.centre(sky[name][each.pixels]) for name, each in footprints.items()}
    ours = bands(pairs.pseudo({name: spectra[name].alm(maps[name]) for name in maps})["a", "b"])
    fields = [
        pymaster.NmtField(each.expand(each.coverage), [each.expand(maps[name])], n_iter=iterations)
        for name, each in footprints.items()
    ]
    bins = pymaster.NmtBin.from_edges(bands.all_edges[:-1], bands.all_edges[1:])
    workspace = pymaster.NmtWorkspace.from_fields(*fields, bins)
    theirs = workspace.decouple_cell(pymaster.compute_coupled_cell(*fields))[0, : len(ours)]
    print(
        f"NaMaster, two masks, {iterations} iterations: at most {np.abs(ours / theirs - 1).max():.1e} apart"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=200)
    mocks = parser.parse_args().mocks
    limit_threads(1)
    wanted = theory_of(SHELLS)
    fields = {name: LognormalField(WHOLE, wanted[name, name]) for name in SHELLS}
    joint = JointFields(fields, {pair: wanted[pair] for pair in CROSS})
    print("Bands:", *(f"ℓ {a}–{b}" for a, b in BANDS))
    skies = (joint.draw(partial(stream, 1, "sky", mock)) for mock in range(mocks))
    against_wanted("Our mocks", wanted, skies)
    against_wanted("GLASS's mocks", wanted, glass_skies(wanted, mocks))
    for iterations in (0, 3):
        against_namaster(joint.draw(partial(stream, 1, "sky", 0)), iterations)
    against_camb()


if __name__ == "__main__":
    main()
