"""The figure and the tables of a fitted dipole."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hybrid_mpi.cleaning.dipole import DipoleVector, amplitude_chi2, direction_chi2
from hybrid_mpi.cleaning.result import CleanedShell
from hybrid_mpi.report.style import BLACK, BLUE, COLUMN_INCHES, GREY, VERMILION
from hybrid_mpi.sky.dipole import unit_vectors
from hybrid_mpi.sky.footprint import AXIS_NAMES

LEVELS = 2.30, 6.18, 11.83  # the χ² that hold 68%, 95% and 99.7% in two dimensions
CAUSES = {
    "shot_noise": "shot noise",
    "clustering": "the dipole of the clustering itself",
    "mask": "higher multipoles, through the mask",
    "templates": "the templates' slopes",
    "method": "the method's bends and bias, in the mocks",
    "mean_count": "the external n̄",
}
_MARKS: dict[str, dict[str, Any]] = {
    "before": {"color": VERMILION, "marker": "x", "markersize": 5, "label": "plain fit before cleaning"},
    "fitted": {"color": BLUE, "marker": "o", "label": "fitted, with 1, 2 and 3σ"},
    "expected": {"color": BLACK, "marker": "*", "markersize": 7, "label": "expected"},
}


def dipole_figure(summary: Mapping[str, Any]) -> Figure:
    """The direction on the sky and the likelihood of the amplitude, from the summary of one map."""
    found = summary["dipole"]
    marked = {key: own for key in _MARKS if (own := found if key == "fitted" else found[key])}
    figure = Figure(figsize=(2 * COLUMN_INCHES, 2.7), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(3, 2))
    _direction(figure.add_subplot(grid[0], projection="mollweide"), marked, summary["footprint"]["frame"])
    _amplitude(figure.add_subplot(grid[1]), marked)
    handles = [Line2D([], [], linestyle="none", **_MARKS[key]) for key in marked]
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    return figure


def _direction(axes: Axes, marked: Mapping[str, Any], frame: str | None) -> None:
    """The map is centred near the dipole, and longitude rises to the left, as on the sky."""
    found = marked["fitted"]
    middle = 60 * round(found["lon"] / 60)
    x, y = np.meshgrid(np.linspace(-180, 180, 721), np.linspace(-90, 90, 361))
    chi2 = direction_chi2(
        np.array(found["vector"]), np.array(found["covariance"]), unit_vectors(middle - x, y)
    )
    shades = [(BLUE, alpha) for alpha in (0.55, 0.3, 0.12)]
    axes.contourf(np.radians(x), np.radians(y), chi2, [-1, *LEVELS], colors=shades)
    for key, own in marked.items():
        axes.plot(*np.radians([(middle - own["lon"] + 180) % 360 - 180, own["lat"]]), **_MARKS[key])
    ticks = np.arange(-120, 121, 60)
    axes.set_xticks(np.radians(ticks), [f"{(middle - tick) % 360}°" for tick in ticks], color=GREY)
    axes.set_yticks(np.radians(np.arange(-60, 61, 30)))
    axes.grid(linewidth=0.3)
    axes.set_title(f"Direction, in ({', '.join(AXIS_NAMES.get(frame or '', ('lon', 'lat')))})")


def _amplitude(axes: Axes, marked: Mapping[str, Any]) -> None:
    found = marked["fitted"]
    vector, covariance = np.array(found["vector"]), np.array(found["covariance"])
    reach = 4 * found["amplitude_error"]
    sizes = np.linspace(max(found["amplitude"] - reach, 0), found["amplitude"] + reach, 41)
    likelihood = np.exp([-amplitude_chi2(vector, covariance, size) / 2 for size in sizes])
    axes.fill_between(sizes, likelihood, color=BLUE, alpha=0.3, linewidth=0)
    for key, own in marked.items():
        axes.plot([own["amplitude"]] * 2, [0, 1], markevery=[1], linewidth=0.8, **_MARKS[key])
    axes.set(title="Amplitude, with the direction free", ylabel="likelihood", xlim=(0, None), ylim=(0, 1.1))


def dipole_tables(shell: CleanedShell) -> dict[str, list[list[str]]]:
    """Build the dipole's "fits", "errors" and "templates" tables as rows of text, heading first."""
    dipole, frame = shell.dipole, shell.observed.survey.frame
    assert dipole is not None
    compared = {name: own.dipole for name, own in shell.comparison.items() if not isinstance(own, str)}
    fits: dict[str, DipoleVector | None] = {
        **{f"fitted with {name}": own for name, own in ({shell.fit.method: dipole} | compared).items()},
        "expected": dipole.expected,
        "plain fit before cleaning": dipole.before,
        "plain fit of the cleaned map": dipole.after,
    }
    alike = {name: dipole.templates[name] for name in dipole.resembling}
    return {
        "fits": [
            ["dipole", "amplitude", *AXIS_NAMES.get(frame or "", ("lon", "lat"))],
            *(
                [name, f"{x.amplitude:.3g}", f"{x.lon:.0f}°", f"{x.lat:.0f}°"]
                for name, x in fits.items()
                if x
            ),
        ],
        "errors": [
            ["cause", "error of the amplitude"],
            *([CAUSES[cause], f"{error:.2g}"] for cause, error in dipole.errors.items() if error),
            ["all, in quadrature", f"{dipole.amplitude_error:.2g}"],
        ],
        "templates": [
            ["template", "correlation", "towards", "added error", "error grows by", "shift without it"],
            *(
                [
                    *(name, f"{x.correlation:.2f}", f"{x.lon:.0f}°, {x.lat:.0f}°", f"{x.added_error:.2g}"),
                    *(f"{x.error_ratio - 1:.0%}", f"{np.linalg.norm(x.shift):.2g}"),
                ]
                for name, x in alike.items()
            ),
        ],
    }
