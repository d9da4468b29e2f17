"""What a file of format 1 holds, since it does not say so itself. This never changes."""

from collections.abc import Iterable

_PARAMETERS = ("active", "zeta", "epsilon", "beta", "epsilon_error", "beta_error")
OWNERS = dict.fromkeys(("xi2", "chain_gap", "chain_acceptance"), "hybrid")
# With their axes, in the order in which the seals of every format take them.
MEASURED: dict[str, tuple[str, ...]] = {
    "rel_error": ("method", "ell"),
    "bandpower": ("method", "band"),
    **dict.fromkeys(_PARAMETERS, ("method", "template")),
    "flags": ("method",),
    "redshift/rel_error": ("method", "estimator", "ell"),
    **dict.fromkeys(OWNERS, ()),
    "true_epsilon": ("template",),
    "true_beta": ("template",),
    "reference_spectrum": ("ell",),
    "reference_bandpower": ("band",),
    "redshift/reference_spectrum": ("estimator", "ell"),
    "clipped_fraction": (),
}
CONSTANTS: dict[str, tuple[str, ...]] = {
    "band_lower": ("band",),
    "band_upper": ("band",),
    "band_window": ("band", "window_ell"),
    "survey/coverage": ("survey/pixel",),
    "survey/templates": ("template", "survey/pixel"),
    "survey/monopole": ("template",),
    "survey/power_law_index": ("template",),
    "survey/spectrum": ("window_ell",),
    "survey/achieved_spectrum": ("window_ell",),
}
SHAPING_KEYS = ("seed", "sky", "templates", "spectra", "redshift", "hybrid")


def holds(measured: Iterable[str], constants: Iterable[str]) -> bool:
    return set(measured) <= MEASURED.keys() and set(constants) == CONSTANTS.keys()
