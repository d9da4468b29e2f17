"""The figures of a cleaning's report, from its summary."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hybrid_mpi.analysis.shifts.outcome import from_summary
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.experiment.measurements import ESTIMATORS
from hybrid_mpi.report.cleaning.dipole import dipole_figure
from hybrid_mpi.report.cleaning.tables import SYMBOLS
from hybrid_mpi.report.shifts import shift_figure
from hybrid_mpi.report.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    VERMILION,
    add_legend,
    legend_height,
    literal,
    method_style,
    new_figure,
)

Summary = Mapping[str, Any]
MAX_TREND_FIGURES = 30
_URGENCY = ("worse", "remains", "removed", "none")
_STAGES: dict[str, dict[str, Any]] = {
    "before": {"color": VERMILION, "marker": "x", "label": "before"},
    "after": {"color": BLUE, "marker": "o", "label": "after"},
    "debiased": {"color": BLACK, "marker": "D", "fillstyle": "none", "label": "after, debiased"},
}
_KINDS = {"zeta": (BLACK, "D"), "epsilon": (BLUE, "o"), "beta": (GREEN, "^")}
_BARS: dict[str, Any] = {"linestyle": "none", "elinewidth": 0.8, "markeredgewidth": 0.8}


def _array(values: Any) -> Floats:
    return np.array(values, float)  # None becomes NaN


def _zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)


def _ell(summary: Summary) -> Floats:
    return (_array(summary["bandpowers"]["lower"]) + summary["bandpowers"]["upper"]) / 2


def summary_figures(summary: Summary) -> dict[str, Figure]:
    """All that need nothing but the summary. Of many trends, the most urgent are drawn."""
    templates = summary["templates"]
    urgent = sorted(templates, key=lambda name: _URGENCY.index(templates[name]["trend"]))
    drawn = {f"trend-{name}": trend(name, templates[name]) for name in urgent[:MAX_TREND_FIGURES]}
    if any(found["active"] for found in templates.values()):
        drawn["amplitudes"] = amplitudes(summary)
    curves = [name for name, found in templates.items() if found["active"] and "response" in found]
    drawn |= {f"response-{name}": response(name, templates[name]) for name in curves[:MAX_TREND_FIGURES]}
    if len(summary.get("comparison", ())) > 1:
        drawn["comparison"] = comparison(summary)
    if "dipole" in summary:
        drawn["dipole"] = dipole_figure(summary)
    if summary.get("leave_out"):
        drawn["leave_out"] = leave_out(summary)
    if "redshift_fluctuations" in summary:
        drawn |= {f"redshift-{name}": redshift_spectra(summary, name) for name in ESTIMATORS}
    if "shifts" in summary:  # an older summary has none
        drawn["shifts"] = shift_figure(from_summary(summary["shifts"], SCENARIO), SCENARIO)
    return drawn | {
        "spectra": spectra(summary),
        "change": change(summary),
        "correlation": correlation(summary),
        "forecast": forecast(summary),
    }


def trend(name: str, found: Mapping[str, Any]) -> Figure:
    figure, axes = new_figure(height=2.5)
    centres = _array(found["bin_centres"])
    for stage, shift in (("before", -0.008), ("after", 0.008)):
        contrast, error = (100 * _array(found[stage][key]) for key in ("contrast", "contrast_error"))
        axes.errorbar(centres + shift * np.ptp(centres), contrast, error, **_STAGES[stage], **_BARS)
    _zero_line(axes)
    axes.set(title=literal(name), xlabel="template, in σ from its mean", ylabel="density contrast, %")
    add_legend(figure)
    return figure


def response(name: str, found: Mapping[str, Any]) -> Figure:
    figure, axes = new_figure(height=2.5)
    at, change, error = (_array(found["response"][key]) for key in ("at", "change", "error"))
    axes.fill_between(at, 100 * (change - error), 100 * (change + error), color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(at, 100 * change, color=BLUE, label="fitted ± 1σ")
    axes.plot(at, 100 * (found["epsilon"] + found["beta"]) * at, "--", color=GREY, label="linear part, ε + β")
    _zero_line(axes)
    axes.set(title=literal(name), xlabel="template, in σ from its mean", ylabel="change in density, %")
    add_legend(figure)
    return figure


def comparison(summary: Summary) -> Figure:
    others = {
        name: x
        for name, x in summary["comparison"].items()
        if name != summary["method"] and "difference" in x
    }
    looks = ((method_style(name, list(others)), found["difference"]) for name, found in others.items())
    return _in_errors(summary, list(looks), f"difference from {literal(summary['method'], 16)}, in σ")


def leave_out(summary: Summary) -> Figure:
    looks = [
        ({"label": literal(" + ".join(found["templates"]), 22), "marker": "osD^v<"[place // 2 % 6]}, found)
        for place, found in enumerate(summary["leave_out"])
    ]
    return _in_errors(summary, looks, "change when left out, in σ")


def _in_errors(summary: Summary, curves: Sequence[tuple[dict[str, Any], Summary]], label: str) -> Figure:
    figure, axes = new_figure(height=2.3 + legend_height(len(curves)))
    axes.axhspan(-1, 1, color=GREY, alpha=0.15, linewidth=0)
    for look, found in curves:
        axes.plot(_ell(summary), _array(found["in_errors"]), **dict(look, marker=look.get("marker", ".")))
    axes.set(xlabel="$\\ell$", ylabel=label)
    if curves:
        add_legend(figure)
    return figure


def redshift_spectra(summary: Summary, estimator: str) -> Figure:
    figure, axes = new_figure()
    bands, ell = summary["redshift_fluctuations"][estimator]["bandpowers"], _ell(summary)
    for stage in ("before", "debiased"):
        errors = ell * _array(bands["debiased_error"]) if stage == "debiased" else None
        axes.errorbar(ell, ell * _array(bands[stage]), errors, markersize=2.5, **_STAGES[stage], **_BARS)
    _zero_line(axes)
    axes.set(title=f"estimator {estimator}", xlabel="$\\ell$", ylabel="$\\ell\\,C_\\ell$")
    add_legend(figure)
    return figure


def amplitudes(summary: Summary) -> Figure:
    used = {name: found for name, found in summary["templates"].items() if found["active"]}
    figure, axes = new_figure(height=1.1 + 0.35 * len(used))
    for place, (kind, (colour, marker)) in enumerate(_KINDS.items()):
        values, errors = (_array([found[key] for found in used.values()]) for key in (kind, f"{kind}_error"))
        if np.isfinite(values).any():
            heights = np.arange(len(used)) + 0.22 * (place - 1)
            axes.errorbar(
                values, heights, xerr=errors, color=colour, marker=marker, label=SYMBOLS[kind], **_BARS
            )
    axes.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    axes.set_yticks(range(len(used)), [literal(name, 16) for name in used])
    axes.set(xlabel="amplitude", ylim=(len(used) - 0.5, -0.5))
    figure.legend(loc="outside lower center", ncols=len(_KINDS))
    return figure


def spectra(summary: Summary) -> Figure:
    figure, axes = new_figure()
    bands, ell = summary["bandpowers"], _ell(summary)
    for place, (stage, look) in enumerate(_STAGES.items()):
        values, errors = (ell * _array(bands[key]) for key in (stage, f"{stage}_error"))
        shifted = ell + 0.2 * (place - 1) * (_array(bands["upper"]) - bands["lower"] + 1)
        axes.errorbar(shifted, values, errors, markersize=2.5, **look, **_BARS)
    _zero_line(axes)  # a linear axis, since shot noise can leave a band below zero
    axes.set(xlabel="$\\ell$", ylabel="$\\ell\\,C_\\ell$")
    figure.legend(loc="outside lower center", ncols=len(_STAGES), handlelength=1)
    return figure


def correlation(summary: Summary) -> Figure:
    figure, axes = new_figure()
    bins = summary["correlation"]
    theta = _array(bins["theta"])
    for place, (stage, look) in enumerate(_STAGES.items()):
        values, errors = (theta * _array(bins[key]) for key in (stage, f"{stage}_error"))
        axes.errorbar(theta * 1.05 ** (place - 1), values, errors, markersize=2.5, **look, **_BARS)
    axes.plot(
        theta, -theta * _array(bins["integral_constraint"]), ":", color=GREEN, label="integral constraint"
    )
    _zero_line(axes)
    axes.set(xlabel="θ, degrees", ylabel="θ w(θ), degrees", xscale="log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    add_legend(figure)
    return figure


def change(summary: Summary) -> Figure:
    figure, axes = new_figure()
    bands = summary["bandpowers"]
    for stage in ("after", "debiased"):
        shift = (_array(bands[stage]) - bands["before"]) / bands[f"{stage}_error"]
        axes.plot(_ell(summary), shift, linewidth=0.6, **_STAGES[stage])
    _zero_line(axes)
    low, high = axes.get_ylim()
    axes.set(xlabel="$\\ell$", ylabel="change from before, in σ", ylim=(min(low, -1), max(high, 1)))
    add_legend(figure)
    return figure


def forecast(summary: Summary) -> Figure:
    figure, axes = new_figure(height=3.0)
    ell = _ell(summary)
    bias, scatter, uncorrected, statistical = (
        100 * _array(summary["forecast"][key])
        for key in ("bias", "scatter", "uncorrected_bias", "statistical_error")
    )
    axes.fill_between(ell, -statistical, statistical, color=GREY, alpha=0.2, lw=0, label="statistical error")
    axes.plot(ell, uncorrected, "x:", color=VERMILION, label="uncorrected")
    axes.errorbar(ell, bias, scatter, color=BLUE, marker="o", label="cleaned: bias ± scatter", **_BARS)
    _zero_line(axes)
    axes.set_yscale("symlog", linthresh=10, linscale=1.5)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "−"))
    axes.set(xlabel="$\\ell$", ylabel="$\\Delta C_\\ell / C_\\ell$, %")
    add_legend(figure)
    return figure
