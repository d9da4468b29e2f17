"""A Gaussian process over the templates that act, for what the terms leave of an intricate response."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.flexible.likelihood import level_products
from hybrid_mpi.methods.flexible.residuals import LevelResiduals
from hybrid_mpi.methods.flexible.whitening import Whitener

CENTRES = 240
SAMPLE = 4000  # pixels among which the centres are chosen
MOST_VALUES = 2e8  # centres × pixels: large maps get fewer centres
SHARPNESS = 1.5  # the kernel is exp(−SHARPNESS × the mean square distance along the axes)
SIZES = np.geomspace(0.002, 0.3, 30)  # the process's rms, each as likely as the next
LOG_EVIDENCE = 3.0  # that the surface needs
# Most maps need no surface, and a trial on the first few centres shows that at a quarter of the cost.
TRIAL_CENTRES, TRIAL_LOG_EVIDENCE = 64, 0.0
BLOCK = 512


def _coordinates(values: Floats) -> Floats:
    """(point, axis), from (axis, point). The far tails are drawn in."""
    return (2 * np.arcsinh(values.T / 2) * np.sqrt(SHARPNESS / len(values))).astype(np.float32)


def _bumps(points: Floats, centres: Floats) -> Floats:
    exponent = points @ (2 * centres.T)
    exponent -= np.square(points).sum(axis=1)[:, None]
    exponent -= np.square(centres).sum(axis=1)
    return np.exp(exponent.clip(min=-30, out=exponent), out=exponent)


@dataclass(frozen=True, eq=False)
class Surface:
    """A sum of bumps at `centres`, less what the `terms` already say of it.

    The heights of the bumps, then the terms' amplitudes, are `mean` + `spread` @ (standard normal numbers).
    """

    points: Floats  # (pixel, axis)
    centres: Floats
    terms: Floats  # (term, pixel)
    mean: Floats
    spread: Floats

    def best(self) -> Floats:
        return self._map(self.mean)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._map(self.mean + self.spread @ rng.standard_normal(self.spread.shape[1]))

    def _map(self, amplitudes: Floats) -> Floats:
        heights, others = np.split(amplitudes.astype(np.float32), [len(self.centres)])
        blocks = np.array_split(self.points, 1 + len(self.points) // BLOCK)
        return (
            np.concatenate([_bumps(block, self.centres) @ heights for block in blocks]) + others @ self.terms
        )


def fit_surface(
    templates: Floats, terms: Floats, residuals: LevelResiduals, whitener: Whitener, rng: np.random.Generator
) -> Surface | None:
    """Over these `templates`, beside the `terms` in use. None unless the residuals ask for it."""
    points = _coordinates(templates)
    most = min(CENTRES, int(MOST_VALUES / len(points)))
    centres = _spread_out(points[:: 1 + len(points) // SAMPLE], most, rng)
    surface, log_evidence = _fitted(points, centres[:TRIAL_CENTRES], terms, residuals, whitener)
    if len(centres) > TRIAL_CENTRES and log_evidence >= TRIAL_LOG_EVIDENCE:
        surface, log_evidence = _fitted(points, centres, terms, residuals, whitener)
    return surface if log_evidence >= LOG_EVIDENCE else None


def _fitted(
    points: Floats, centres: Floats, terms: Floats, residuals: LevelResiduals, whitener: Whitener
) -> tuple[Surface, float]:
    """The surface with bumps at these `centres`, and the logarithm of its evidence against none."""
    count = len(centres)
    maps = np.zeros((len(points), count + len(terms) + 1), np.float32)
    for start in range(0, len(points), BLOCK):
        maps[start : start + BLOCK, :count] = _bumps(points[start : start + BLOCK], centres)
    maps[:, count:-1] = terms.T
    products = level_products(maps, 1, residuals, whitener)

    # Nyström's approximation: these combinations of the bumps have independent priors of one size.
    variances, shapes = np.linalg.eigh(_bumps(centres, centres).astype(float))
    kept = variances > 1e-4 * variances[-1]
    basis = shapes[:, kept] / np.sqrt(variances[kept])
    fitted = np.linalg.lstsq(products[count:-1, count:-1], products[count:-1, :count] @ basis, rcond=1e-8)[0]
    basis = np.vstack([basis, -fitted])
    information, rotation = np.linalg.eigh(basis.T @ products[:-1, :-1] @ basis)
    basis = basis @ rotation
    pull = products[-1, :-1] @ basis
    precisions = information.clip(min=0) + SIZES[:, None] ** -2
    evidences = np.sum(pull**2 / precisions - np.log(precisions * SIZES[:, None] ** 2), axis=1) / 2
    precision = precisions[evidences.argmax()]
    surface = Surface(points, centres, terms, basis @ (pull / precision), basis / np.sqrt(precision))
    return surface, float(np.logaddexp.reduce(evidences) - np.log(len(SIZES)))


def _spread_out(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draws points one by one, the likelier the farther they are from those drawn so far."""
    chosen: list[int] = []
    nearest, axes, total = np.ones(len(points)), np.ascontiguousarray(points.T), float(len(points))
    while len(chosen) < count and total > 1e-6:
        index, total = _draw_next(axes, nearest, rng.random() * total)
        chosen.append(index)
    return points[chosen]


@kernel(fastmath={"reassoc"})
def _draw_next(axes: Floats, nearest: Floats, share: float) -> tuple[int, float]:
    """The point at that `share` of the running sum of `nearest`, and the sum once that is updated."""
    drawn = 0
    while drawn < len(nearest) - 1 and share > nearest[drawn]:
        share -= nearest[drawn]
        drawn += 1
    squares, total = np.zeros(len(nearest)), 0.0
    for axis in range(len(axes)):
        centre = axes[axis, drawn]
        for point in range(len(nearest)):
            squares[point] += (axes[axis, point] - centre) ** 2
    for point in range(len(nearest)):
        nearest[point] = min(nearest[point], squares[point])
        total += nearest[point]
    return drawn, total
