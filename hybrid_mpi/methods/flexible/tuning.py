"""Every constant of `flexible` and `adaptive` that was chosen by its effect on a score.

Unless a comment says otherwise, they were tuned on the simulated cases of tools/studies/realistic.py, on
other seeds than those reported. tools/studies/ablation.py measures what each heuristic is worth. Constants
that only set a table's size, or guard against rounding, stand beside their code.
"""

from typing import NamedTuple

import numpy as np

# ---- Measuring a map

SOFT_LOG_RATES = np.array([0.5, 2.5])  # Σ (1 − exp(−k s)) follows ln s from about 0.2 to 3
DEEPEST = 1.2  # the most for the soft logarithm's bend × the lowest pixel's distance below 1
SPARSEST = 0.995  # up to this quantile of one galaxy's share of a pixel, the soft logarithm has no bias
NUGGET = 0.05  # white variance, as a share of the field's: unlike a mock, a real map has no highest multipole
CHANCE_EXCESS = 2.0  # a scale has the mocks' variance, unless the map's lies so many σ above it
LEAST_GAIN = 0.7  # of the contrast's response to the split; less would make a step overshoot
STRONGEST = 1.7  # a contrast that responds more is the contamination's; a Gaussian field's gives √2
ROUGHEST_SPLIT = 1.4  # what a pixel-scale template adds to that response, as measured at the true amplitudes
NOISE_DOUBT = 0.05  # how far the shot noise may be from Poisson's; an allowance, not tuned

# ---- The test of whether a map is contaminated

# The shares of the chance of a false alarm: a line's level; that and its contrast; two bends; a smoothing.
ALARM_SHARES = np.array([0.45, 0.2, 0.15, 0.2])
ALARM_SMOOTHING = 2
FINE_ALARM = 0.2  # on a large map, the share that goes to the differences within cells

# ---- The terms

BENDS, LINK_BENDS = 8, 6  # of a template, and of the lines' sum
LOGARITHM_WEIGHT = 10.0  # the prior variance of a skewed template's logarithm, over its smoothest bend's
SMOOTHINGS, WIDEST_ELL = 4, 10  # so many Gaussian beams, from ℓ ≈ Nside down to this multipole
TAME = 4.0  # in products, a template levels off at so many σ
KNEE = 0.15  # below this a factor 1 + x falls exponentially, and so stays positive
STEEPEST = 3.0  # the most by which the link changes a line's slope
LINKED = 0.4  # the lines' sum may bend once it has this share of the effect's rms
NEW_TERMS = 24  # in a round, of those that the residuals point to, and again of those that are expected
PROMISING = 2.0  # the σ at which the residuals point to a term
RETAINED = 0.1  # the probability with which a term stays on offer

# ---- The prior

FORM_ODDS = np.array([0.5, 0.3, 0.2])  # that the lines combine as a product, an exponential or a sum
# About how many terms of each `Family` act. Small numbers ask for strong evidence of the first.
EXPECTED = np.array([1.0, 0.3, 0.05, 0.3, 0.1, 0.1, 0.05, 0.4, 0.05])
# A family's typical size is lognormal, about LINE_SIZE or else about that share of the whole effect.
LINE_SIZE, OTHER_SIZE, SIZE_WIDTH = 0.05, 0.15, 1.2
SMALLEST_EFFECT = 0.02
RARER, SMALLER = 1.5, 1.2  # the powers of its order by which a bend's odds and size fall
# The Dirichlet prior on how a term acts: not at all, with the shared split, multiplying, adding or freely.
KIND_WEIGHTS = np.array([0, 1.0, 0.15, 0.1, 1.5])
SHARED_CHANCES = np.array([0.6, 0.15, 0.25])  # that the shared split is multiplicative, additive, or between
ADDITIVE_GAIN = 6.0  # the contrast's χ² that an additive part must gain; else the whole effect is divided out
# The odds for the paper's n̄ are e^PLAIN_ODDS given lines alone, and fall once other terms have this share.
PLAIN_ODDS, PLAIN = 1.5, 0.1

# ---- The rounds

FEWEST_ROUNDS, GROWING_ROUNDS, MAX_ROUNDS = 3, 9, 14  # rounds after the second number try no new terms
QUICK_SWEEPS = 20
FARTHEST, LONGEST = 0.995, np.array([2.0, 0.7])  # that quantile of a step in each logarithm is at most this
WORSE = 1.15  # a step that raises the map's variance by this factor is shortened
SETTLED = 8.0  # the χ², and 1 for each term, of a step after which the map need not be measured again

# ---- The limits of a correction, which are guards and not tuned

LIMITS = np.log([[0.02, 50], [0.05, 5]])  # of the expected density and of 1 + a, over the median pixel's
FACTOR_FLOOR = 0.05  # of each of `adaptive`'s factors 1 + β δM
RULED_OUT = 4.0  # the σ at which the map's curvature overrules `adaptive`'s split
SPLIT_SIGMA = 3.0  # with less, the split into additive and multiplicative counts as unknown

# ---- The surfaces


class SurfaceKind(NamedTuple):
    """A Gaussian process whose kernel is exp(−`sharpness` × the mean square distance along its axes)."""

    smoothing: int  # which of the templates' smoothings are its axes; 0 for the templates themselves
    centres: int
    sharpness: float
    log_evidence: float  # it is kept above this
    fewest_curved: float  # it is tried if so many bends and products act
    fewest_axes: int  # idle templates make up this number


# The second and its flattening were tuned on the five maps of tools/studies/observed_scores.py.
SURFACES = (SurfaceKind(0, 240, 1.5, 3.0, 2.5, 0), SurfaceKind(3, 120, 2.5, 0.3, 0, 4))
# Where the lines explain a map, with under one bend or product, weak evidence for a surface is mostly true
# structure, so it needs this much. Tuned on the linear cases.
LINES_LOG_EVIDENCE = 3.0
# In the second surface's weights the spectrum is flat below this ℓ, or as nearly as that factor allows.
# A higher ℓ leaves less contamination, and takes more true power.
FLAT_BELOW, MOST_FLATTENING = 14, 30.0
MOST_AXES, MINOR_AXIS = 6, 0.15  # the first is also tried without templates below this share of the top
TRIAL_CENTRES, TRIAL_LOG_EVIDENCE = 48, -0.2  # a trial on so few centres must reach this
SURFACE_SIZES = np.geomspace(0.002, 0.3, 30)  # its rms; each is as likely as the next

# ---- Large maps. These were chosen by reasoning, but for the last two

# Pixels are joined while there are more than this number, and their shot noise has over that share of the
# clustering's variance.
FEW_CELLS, NOISY = 50_000, 0.25
# The mocks of its cells that calibrate a large map. With 100 modes a scale, a variance is then good to 3%.
LARGE_MAP_MOCKS = 20
CELL_ROUNDS = 6  # the most that see the cells alone
MOST_BENT = 10  # so many of the templates that act are offered every bend on the pixels
FINE_CHANCE = 0.05  # that some fine term is taken where the pixels agree with their cells
MOST_MISFIT = 0.01  # of the variance within cells; it would pass for an additive map of half as much
# A response of variance u within a cell makes it up to 1 + u times as rough, as would a split of this × u.
UNEVEN_DOUBT = 0.5
FINE_LIMIT = 4.0  # of the logarithm of the response in a pixel
# As SETTLED, for a round that takes a pass over the pixels. That share of the effect is a small step, too.
# Tuned on the bends of tests/methods/test_flexible_on_cells.py, which further passes fit no better.
PIXELS_SETTLED, SMALL_STEP = 30.0, 0.02
