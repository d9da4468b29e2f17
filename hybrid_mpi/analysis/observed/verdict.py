"""What the null tests say as a whole, what they cannot say, and the warnings that follow from them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.experiment.trends import LARGE_SCALE_ELL, MAX_FACTORS

Summary = Mapping[str, Any]
FAILED = ("remains", "worse")
TITLES = {"large_scales": "large scales", "products": "products", "span": "span of the templates"}
_NOT_ALLOWED_FOR = "The errors and the forecast do not allow for it."


def zones_of(tests: Summary) -> Iterator[tuple[str, Summary]]:
    yield from ((f"region {label}", found) for label, found in tests.get("regions", {}).items())
    yield from tests.get("pieces", {}).items()


def remnants(tests: Summary) -> list[str]:
    """The names of the tests that the cleaned map fails."""
    named = [*tests["templates"].items(), *((TITLES[key], x) for key, x in tests["null_tests"].items())]
    named += [(f"{kind} of {zone}", x[kind]) for zone, x in zones_of(tests) for kind in ("density", "slopes")]
    return [name for name, found in named if found["trend"] in FAILED]


def verdict(tests: Summary, fit: Fit, *, every_product: bool) -> dict[str, Any]:
    untested = [
        "contamination that has no template",
        "a contaminant's mean",
        "terms in three or more templates",
    ]
    if not every_product:
        untested.append(f"products beyond those of the templates' first {MAX_FACTORS} principal components")
    correction = fit.correction
    if not correction.changes_nothing and (correction.epsilon is None or correction.beta is None):
        assumed = "multiplies" if np.ptp(correction.multiplicative) else "adds"
        untested.append(f"whether the contamination {assumed}, which this method takes for granted")
    remaining = remnants(tests)
    return {"passed": not remaining, "remaining": remaining, "not_tested": untested}


def trend_warnings(summary: Summary) -> Iterator[str]:
    for name, found in summary["templates"].items():
        before, after = found["before"], found["after"]
        if found["trend"] == "worse":
            yield (
                f"Cleaning made the trend with {name} worse: the density varied with it by "
                f"{before['rms']:.1%} rms, and now by {after['rms']:.1%}. Do not use this map as it is. "
                "Look for extreme pixels in the templates, or try another method."
            )
        elif found["trend"] == "remains":
            cause = (
                "The method may miss the shape of the response, or a template may be missing."
                if found["active"]
                else "The method found no sign of this template, or fits none; try another method."
            )
            yield (
                f"A trend with {name} remains: the cleaned density still varies with it by "
                f"{after['rms']:.1%} rms ({before['rms']:.1%} before), which chance does not explain "
                f"(p = {after['p_value']:.1g}). {cause} {_NOT_ALLOWED_FOR}"
            )
    yield from _term_warnings(summary["null_tests"])
    yield from _zone_warnings(summary)


def _by(test: Summary) -> str:
    return f"{test['term']}, by {abs(test['significance']):.1f}σ (p = {test['p_value']:.1g})"


def _term_warnings(tests: Summary) -> Iterator[str]:
    left = {key: found["after"] for key, found in tests.items() if found["trend"] in FAILED}
    if after := left.get("products"):
        yield (
            f"The cleaned density still follows the product {_by(after)}. The method misses a bend or an "
            f"interaction, or a template is missing. {_NOT_ALLOWED_FOR}"
        )
    if after := left.get("large_scales"):
        yield (
            f"Below ℓ ≈ {LARGE_SCALE_ELL} the cleaned density still follows {_by(after)}. Its slope may "
            f"depend on scale; the first bandpowers are then too high. {_NOT_ALLOWED_FOR}"
        )
    if after := left.get("span"):
        yield (
            f"Power is left in the span of the templates and their products: together they explain "
            f"{after['rms']:.1%} rms of the cleaned density, where chance gives {after['rms_by_chance']:.1%} "
            f"(p = {after['p_value']:.1g}). The bandpowers are too high. {_NOT_ALLOWED_FOR}"
        )


def _zone_warnings(summary: Summary) -> Iterator[str]:
    named = "regions" in summary
    subject = "The regions disagree" if named else "The footprint falls into separate pieces that disagree"
    zones = list(zones_of(summary))
    if any(found["density"]["trend"] in FAILED for _, found in zones):
        densities = ((zone, found["density"]["after"]) for zone, found in zones)
        listed = ", ".join(
            f"{zone} {x['contrast']:+.1%} ± {x['contrast_error']:.1%}" for zone, x in densities
        )
        advice = (
            "Set sky.regions.offsets = true" if named else "Give them as sky.regions, with offsets = true,"
        )
        yield (
            f"{subject} in their cleaned density: {listed}. {advice} if that is no real structure. "
            "It adds to the first bandpowers."
        )
    for zone, found in zones:
        if found["slopes"]["trend"] in FAILED:
            after = found["slopes"]["after"]
            advice = "Try another method." if named else "sky.regions gives each its own response."
            yield (
                f"{subject}: within {zone} ({found['area']:.0%} of the area) the cleaned density follows "
                f"{_by(after)}. {advice}"
            )
