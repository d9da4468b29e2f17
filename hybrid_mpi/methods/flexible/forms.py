"""Three ways in which the lines may combine at no cost in freedom. Bends make up the rest.

With x_i = β_i δM_i and A = Σ ε_i δM_i, the expected density is the paper's product (1 + A) Π(1 + x_i), the
exponential exp(A + Σ x_i), or the sum (1 + A)(1 + Σ x_i).
"""

import numpy as np

from hybrid_mpi.common.arrays import Floats

PRODUCT, EXPONENTIAL, SUM = range(3)
FORM_ODDS = np.array([0.5, 0.3, 0.2])
KNEE = 0.15  # below this a factor falls exponentially, and so stays positive


def log_factor(x: Floats) -> Floats:
    """ln(1 + x), continued as a straight line below the knee."""
    held = np.maximum(1 + x, KNEE)
    return np.log(held) + (1 + x - held) / KNEE


def _slope(x: Floats) -> Floats:
    return 1 / np.maximum(1 + x, KNEE)


def departures(lines: Floats, templates: Floats) -> Floats:
    """(form, total or additive, pixel): what each form adds to the logarithm, beyond the `lines`."""
    beta = lines[0] - lines[1]
    added, multiplied = np.array([lines[1], beta], templates.dtype) @ templates
    found = np.zeros((len(FORM_ODDS), 2, len(added)), templates.dtype)
    found[[PRODUCT, SUM]] = log_factor(added) - added
    found[SUM, 0] += log_factor(multiplied) - multiplied
    for amplitude, template in zip(beta, templates, strict=True):
        found[PRODUCT, 0] += log_factor(amplitude * template)
    found[PRODUCT, 0] -= multiplied
    return found


def steepness(lines: Floats, templates: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """How much faster than its line each logarithm moves: the total's by template, and the additive one's."""
    beta, epsilon = lines[0] - lines[1], lines[1]
    product, exponential, summed = map(float, chances)
    added = exponential + (product + summed) * _slope(epsilon @ templates)
    multiplied = exponential + summed * _slope(beta @ templates) + product * _slope(beta[:, None] * templates)
    share = float(np.abs(epsilon).sum() / max(np.abs([beta, epsilon]).sum(), 1e-12))
    return share * added + (1 - share) * multiplied, added
