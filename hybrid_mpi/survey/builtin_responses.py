"""Simulated contamination of the built-in survey, of kinds that surveys have and no method's model describes.

Each response is a pair of maps, for n/n̄ = (1 + δ + additive) × multiplicative.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import expit, ndtr

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import Transforms

Templates = Mapping[str, Floats]
Maps = tuple[Floats, Floats]
TRACED_ELL = 70  # in `proxies`, what a template has above about this multipole does not act
SMOOTH_ELL = 35  # the same in `smooth`


def _saturating(t: Templates, footprint: Footprint) -> Maps:
    """Completeness is an error function of the depth that dust and seeing leave."""
    margin = 1.3 + 0.5 * t["depth3as"] - 0.3 * t["ebv"] - 0.25 * t["fwhmg"]
    return 0.1 + 0.9 * ndtr(margin), np.zeros(footprint.size)


def _turnover(t: Templates, footprint: Footprint) -> Maps:
    """Noise scatters faint objects into the sample, until it loses them; dust dims them all."""
    curve = (1 + 0.25 * expit(1.5 * t["noise"])) * (1 - 0.45 * expit(2 * (t["noise"] - 1.5)))
    return curve * np.exp(-0.06 * t["ebvPlanck"]), np.zeros(footprint.size)


def _stars(t: Templates, footprint: Footprint) -> Maps:
    """Stars hide galaxies, and pass for galaxies where the seeing is poor."""
    stars = t["stars"] - t["stars"].min() + 0.5
    return np.exp(-0.05 * stars), 0.14 * stars * expit(1.2 * (t["fwhmg"] - 0.5))


def _regions(t: Templates, footprint: Footprint) -> Maps:
    """Two cameras, told apart by their zero points, each with its own density and slopes."""
    first = 0.06 + 0.10 * t["m50s"] - 0.02 * t["airmass"]
    second = -0.06 + 0.02 * t["m50s"] - 0.08 * t["airmass"]
    return np.exp(np.where(t["zpt"] > 0, first, second) - 0.04 * t["ebv"]), np.zeros(footprint.size)


def _smoothed(values: Floats, footprint: Footprint, ell: int) -> Floats:
    """The local means of a map, without what it has above about this multipole."""
    transforms = Transforms(footprint, min(footprint.lmax, 4 * ell))
    beam = np.exp(-((np.arange(transforms.lmax + 1) / ell) ** 2))
    covered = transforms.filter(footprint.coverage, beam).clip(min=0.1)
    return transforms.filter(footprint.coverage * values, beam) / covered


def _proxies(t: Templates, footprint: Footprint) -> Maps:
    """The templates trace what acts on large scales only: their fine structure is noise."""
    traced = 0.12 * t["depth2fwhm"] - 0.07 * t["ebv"] - 0.06 * t["airmass"]
    return np.exp(_smoothed(traced, footprint, TRACED_ELL)), np.zeros(footprint.size)


def _tails(t: Templates, footprint: Footprint) -> Maps:
    """The density follows the logarithms of two long-tailed templates, and bends where most pixels are."""
    stars, dust = (np.log(t[name] - t[name].min() + 0.1) for name in ("stars", "ebv"))
    stars, dust = (footprint.centre(values) / values.std() for values in (stars, dust))
    return np.exp(0.12 * np.tanh(1.5 * stars) - 0.08 * dust), np.zeros(footprint.size)


def _smooth(t: Templates, footprint: Footprint) -> Maps:
    """A bend of one template's smooth part acts, and so does its product with another's."""
    dust, depth = (_smoothed(t[name], footprint, SMOOTH_ELL) for name in ("ebv", "depth2fwhm"))
    dust, depth = (np.tanh(footprint.centre(values) / values.std()) for values in (dust, depth))
    return np.exp(0.1 * depth - 0.1 * dust - 0.2 * dust**2 + 0.15 * dust * depth), np.zeros(footprint.size)


_RESPONSES: dict[str, tuple[Callable[[Templates, Footprint], Maps], tuple[str, ...]]] = {
    "saturating": (_saturating, ("depth3as", "ebv", "fwhmg")),
    "turnover": (_turnover, ("noise", "ebvPlanck")),
    "stars": (_stars, ("stars", "fwhmg")),
    "regions": (_regions, ("zpt", "m50s", "airmass", "ebv")),
    "proxies": (_proxies, ("depth2fwhm", "ebv", "airmass")),
    "tails": (_tails, ("stars", "ebv")),
    "smooth": (_smooth, ("ebv", "depth2fwhm")),
}
RESPONSE_NAMES = tuple(_RESPONSES)


def builtin_response(name: str, templates: Templates, footprint: Footprint) -> Maps:
    """The multiplicative map, of mean 1, and the additive one, of mean 0, from standardised `templates`."""
    if name not in _RESPONSES:
        raise InputError(f"There is no built-in response {name!r}. {suggest(name, RESPONSE_NAMES)}")
    respond, needed = _RESPONSES[name]
    if missing := [template for template in needed if template not in templates]:
        raise InputError(
            f"The response {name!r} is made of the built-in survey's templates, and lacks "
            f"{', '.join(missing)}. Use that survey, or give maps of your own as multiplicative and additive."
        )
    multiplicative, additive = respond(templates, footprint)
    return multiplicative / footprint.mean(multiplicative), footprint.centre(additive)
