"""The sky maps of a cleaning's report: what the contamination looked like, and where each part of it lies."""

from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from hybrid_mpi.cleaning.result import CorrectedShell
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.report.sky_map import SkyView, colour_limits
from hybrid_mpi.report.style import BLACK, BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION
from hybrid_mpi.sky.binning import Binning
from hybrid_mpi.sky.footprint import Footprint, large_pieces
from hybrid_mpi.sky.transforms import Transforms

MAP_INCHES = 3.6
BEAMS_ACROSS = 20  # So many beams span the footprint: enough to show a pattern, and few enough to calm noise.
LEAST_BEAM = 3  # pixels
_ZONE_COLOURS = (SKY, "#F0E442", GREEN, "#BBBBEE", ORANGE, "#AADDAA", BLUE, "#EEBBBB")
_CAUSES = {"outliers": "template outliers", "edge": "depleted edge", "hot_pixels": "hot pixels"}


def beam_degrees(footprint: Footprint) -> float:
    """Choose the full width at half maximum with which the density is smoothed."""
    least = LEAST_BEAM * np.degrees(np.sqrt(footprint.pixel_area))
    return float(f"{max(np.sqrt(footprint.square_degrees) / BEAMS_ACROSS, least):.2g}")


def smoothed(footprint: Footprint, *maps: Floats) -> list[Floats]:
    """Take each map's mean within a Gaussian beam, over the observed sky alone."""
    sigma = np.radians(beam_degrees(footprint)) / np.sqrt(8 * np.log(2))
    transforms = Transforms(footprint, min(footprint.lmax, int(5 / sigma)))
    ell = np.arange(transforms.lmax + 1)
    beam = np.exp(-ell * (ell + 1) * sigma**2 / 2)
    observed = transforms.filter(footprint.coverage, beam)
    return [transforms.filter(footprint.coverage * values, beam) / observed for values in maps]


def sky_figures(shell: CorrectedShell) -> dict[str, Figure]:
    """Draw the density before and after, each correction that does something, and the footprint's parts."""
    survey, maps = shell.observed.survey, shell.maps
    assert survey.counts is not None
    binning, expected = Binning(survey.footprint), shell.fit.mean_count * survey.footprint.coverage
    # A figure has no more dots than a binned map has pixels.
    footprint, means = binning.footprint, binning.means
    view = SkyView(footprint.nside, footprint.pixels, survey.frame)
    densities = np.array([means(survey.counts / expected), means(maps.delta)])
    before, after = smoothed(footprint, *footprint.centre(densities))
    label, scale = f"δ in %, smoothed by {beam_degrees(footprint):g}°", colour_limits(100 * before, 0)
    panels = {
        "Before": (100 * before, label, 0, scale),
        "After": (100 * after, label, 0, scale),
        "Removed": (100 * (before - after), label, 0, scale),
        "Multiplicative correction": (means(maps.multiplicative), "divisor", 1, None),
        "Additive correction": (means(maps.additive / expected), "subtracted, over $\\bar n$", 0, None),
    }
    drawn = {
        title: view.figure(values, title, label, centre=centre, limits=limits, width=MAP_INCHES)
        for title, (values, label, centre, limits) in panels.items()
        if not np.allclose(values, centre)
    }
    if len(parts := _parts(shell)) > 1:
        if binning.side > 1:  # the parts are lists of the survey's own pixels
            view = SkyView(survey.footprint.nside, survey.footprint.pixels, survey.frame)
        drawn["Parts of the footprint"] = view.parts(parts, "Parts of the footprint", MAP_INCHES)
    return drawn


def _parts(shell: CorrectedShell) -> dict[str, tuple[Integers, str]]:
    """Name and colour the regions or pieces that the null tests speak of, and the pixels that were masked."""
    survey, record = shell.observed.survey, shell.observed.record
    pixels, zones = survey.footprint.pixels, survey.regions
    names = [f"region {label}" for label in survey.region_labels]
    if zones is None:
        zones = large_pieces(survey.footprint)
        names = [f"piece {number + 1}" for number in range(zones.max() + 1)]
    parts = {"footprint": (pixels, SKY)}
    if len(names) > 1:
        colours = cycle(_ZONE_COLOURS)
        parts = {name: (pixels[zones == zone], next(colours)) for zone, name in enumerate(names)}
        parts["smaller pieces"] = pixels[zones < 0], "#999999"
    for (cause, masked), colour in zip(record.masked_pixels.items(), cycle((VERMILION, PURPLE, BLACK))):
        parts[f"masked: {_CAUSES.get(cause, cause)} ({len(masked):,})"] = masked, colour
    return {name: part for name, part in parts.items() if len(part[0])}
