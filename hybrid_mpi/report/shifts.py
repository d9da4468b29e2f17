"""A report's section on parameter shifts: its figure, its words and its table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from hybrid_mpi.analysis.shifts.outcome import GOOD, HEADING, LEGEND, MARGINAL, Shift, Shifts, table_cells
from hybrid_mpi.report.style import BLACK, COLUMN_INCHES, GREEN, GREY, ORANGE, literal, method_style

MAX_PANELS = 6
REACH = 300  # in σ; what lies beyond is drawn at the edge


def shift_figure(shifts: Shifts, scenario: str, all_methods: Sequence[str] = ()) -> Figure:
    """Draw a panel for each parameter. The shells' biases share one, which shows each method's worst."""
    methods, band = shifts[scenario], shifts.band
    panels = list(_panels(methods, shifts.biases).items())[:MAX_PANELS]
    height = 0.95 + len(panels) * (0.32 + 0.17 * len(methods))
    longer = any(shift.skipped for shift in panels[0][1].values())  # the verdicts then hold a count
    figure = Figure(figsize=(COLUMN_INCHES + 0.6 * longer, height), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (heading, own) in zip(column, panels, strict=True):
        _draw(axes, own, all_methods or list(methods))
        axes.set_title(heading, fontsize=8)
    reach = min(max(3.0, *(1.6 * _extent(shift) for _, own in panels for shift in own.values())), REACH)
    last = column[-1]
    last.set_xscale("symlog", linthresh=MARGINAL, linscale=1.5)
    ticks = (1, 100 if reach >= 100 else 10 if reach >= 10 else 3)
    last.xaxis.set_major_locator(FixedLocator([0, *ticks, *(-tick for tick in ticks)]))
    last.xaxis.set_minor_locator(NullLocator())
    last.xaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "−"))
    last.set(xlim=(-reach, reach), xlabel="shift ± extra scatter, in σ")
    last.tick_params(axis="x", labelsize=7)
    figure.suptitle(f"{literal(scenario, 32)}, $\\ell$ {band[0]}–{band[1]}", fontsize=8.5)
    figure.legend(*last.get_legend_handles_labels(), loc="outside lower center", ncols=2, handlelength=1.5)
    return figure


def _panels(methods: Mapping[str, Mapping[str, Shift]], biases: Sequence[str]) -> dict[str, dict[str, Shift]]:
    panels = {}
    for name, first in next(iter(methods.values())).items():
        if name not in biases:
            error = f", σ = {first.sigma:.2g}" if math.isfinite(first.sigma) else ""
            panels[literal(name, 18) + error] = {method: own[name] for method, own in methods.items()}
        elif name == biases[0] and len(biases) > 1:  # a lone shell's bias repeats the amplitude
            panels["bias, in the worst shell"] = {
                method: max((own[bias] for bias in biases), key=lambda shift: shift.cost)
                for method, own in methods.items()
            }
    return panels


def _drawn(shift: Shift) -> bool:
    return not shift.diverged and math.isfinite(shift.cost)


def _extent(shift: Shift) -> float:
    return (abs(shift.shift) + shift.scatter) / shift.sigma if _drawn(shift) else 0.0


def _draw(axes: Axes, shifts: Mapping[str, Shift], all_methods: Sequence[str]) -> None:
    axes.axvspan(-GOOD, GOOD, color=GREEN, alpha=0.3, lw=0, label=f"good: within {GOOD:g}σ")
    for side, label in ((1, f"marginal: within {MARGINAL:g}σ"), (-1, None)):
        axes.axvspan(side * GOOD, side * MARGINAL, color=ORANGE, alpha=0.13, lw=0, label=label)
    axes.axvline(0, color=GREY, linewidth=0.6)
    for row, (method, shift) in enumerate(shifts.items()):
        verdict = shift.remark
        if _drawn(shift):
            look = method_style(method, all_methods, marker=True)
            del look["label"]
            ends = (shift.shift + shift.scatter * np.array([-1, 0, 1])) / shift.sigma
            ends = ends.clip(-0.7 * REACH, 0.7 * REACH)
            axes.errorbar(ends[1], row, xerr=np.diff(ends)[:, None], elinewidth=1, **look)
            cost = (
                f"{shift.cost:.2f}"
                if shift.cost < 10
                else f"{shift.cost:.0f}"
                if shift.cost < 999
                else ">999"
            )
            verdict = f"{cost} {verdict}"
        good = shift.verdict == "good"
        axes.annotate(
            verdict,
            (1.02, row),
            xycoords=("axes fraction", "data"),
            verticalalignment="center",
            fontsize=7,
            fontweight="bold" if good else "normal",
            color=BLACK if good else GREY,
        )
    axes.set_yticks(range(len(shifts)), [literal(method, 16) for method in shifts])
    axes.set_ylim(len(shifts) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


@dataclass(frozen=True)
class ShiftSection:
    notes: list[str]
    warnings: list[str]
    cells: list[list[str]]
    heading = HEADING
    key = (
        f"A point is the shift, and its bar the extra scatter. The axis is linear within ±{MARGINAL:g}σ and "
        f"logarithmic beyond. On the right is the cost. {LEGEND}"
    )

    @classmethod
    def of(cls, shifts: Shifts, told: list[str]) -> "ShiftSection":
        """Build the report's section on the shifts, leaving out the warnings already `told` on the page."""
        return cls(shifts.notes, [text for text in shifts.warnings if text not in told], table_cells(shifts))
