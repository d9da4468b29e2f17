"""The report of a cleaning, as one self-contained page."""

from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.analysis.observed.null_tests import FALSE_ALARMS
from hybrid_mpi.analysis.shifts.outcome import from_summary
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.report.cleaning import figures, tables
from hybrid_mpi.report.page import embed, render
from hybrid_mpi.report.shifts import ShiftSection
from hybrid_mpi.report.sky_map import SkyView, colour_limits
from hybrid_mpi.report.style import figure_style
from hybrid_mpi.survey.prepared import Survey

MAP_INCHES = 4.4


def shell_report(name: str, summary: tables.Summary, survey: Survey, maps: CorrectedMaps) -> str:
    templates = summary["templates"]
    used = [template for template, found in templates.items() if found["active"]]
    with figure_style():
        images = {key: embed(figure) for key, figure in figures.summary_figures(summary).items()}
        return render(
            __package__,
            "shell.html",
            title=f"Cleaned galaxy map{f': {name}' if name else ''}",
            summary=summary,
            tables=tables,
            used=used,
            level=FALSE_ALARMS / len(templates),
            maps=_maps(survey, maps, summary["mean_count"]["value"]),
            figures=images,
            shifts=ShiftSection.of(from_summary(summary["shifts"], SCENARIO), summary["warnings"]),
            drawn=lambda start: {k.removeprefix(start): x for k, x in images.items() if k.startswith(start)},
        )


def _maps(survey: Survey, maps: CorrectedMaps, mean_count: float) -> dict[str, str]:
    footprint = survey.footprint
    assert survey.counts is not None
    view, expected = SkyView(footprint.nside, footprint.pixels, survey.frame), mean_count * footprint.coverage
    before = footprint.centre(survey.counts / expected)
    reach = colour_limits(before, 0)[1]
    panels = {
        "Before": (before, "δ", 0, (-reach, reach)),
        "After": (maps.delta, "δ", 0, (-reach, reach)),
        "Multiplicative correction": (maps.multiplicative, "divisor", 1, None),
        "Additive correction": (maps.additive / expected, "subtracted, over $\\bar n$", 0, None),
    }
    return {
        title: embed(view.figure(values, title, label, centre=centre, limits=limits, width=MAP_INCHES))
        for title, (values, label, centre, limits) in panels.items()
        if limits or (values != centre).any()
    }
