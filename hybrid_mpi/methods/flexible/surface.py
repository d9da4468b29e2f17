"""A Gaussian process over a few templates, or over their smooth parts, for what the terms leave."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.likelihood import level_products
from hybrid_mpi.methods.flexible.residuals import LevelResiduals
from hybrid_mpi.methods.flexible.whitening import Whitener

SAMPLE = 4000  # pixels among which the centres are chosen
BLOCK = 512


def _bumps(points: Floats, centres: Floats) -> Floats:
    """exp(−distance²) of each point from each centre, by one matrix product."""
    ours, theirs = (np.square(each).sum(axis=1) for each in (points, centres))
    exponent = np.column_stack([points, ours, np.ones_like(ours)]) @ np.vstack(
        [2 * centres.T, -np.ones_like(theirs), -theirs]
    )
    return np.exp(np.maximum(exponent, -30, out=exponent), out=exponent)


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
    log_evidence: float  # against no surface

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
    coordinates: Floats,
    terms: Floats,
    residuals: LevelResiduals,
    whitener: Whitener,
    kind: tuning.SurfaceKind,
    rng: np.random.Generator,
) -> Surface | None:
    """A surface over the maps `coordinates`, beside the `terms` in use, if the residuals ask for one."""
    # The far tails are drawn in.
    points = (2 * np.arcsinh(coordinates.T / 2) * np.sqrt(kind.sharpness / len(coordinates))).astype(
        np.float32
    )
    centres = _spread_out(points[:: 1 + len(points) // SAMPLE], kind.centres, rng)
    # Most maps need no surface, and a trial on the first few centres shows that at a fraction of the cost.
    for count in sorted({min(tuning.TRIAL_CENTRES, len(centres)), len(centres)}):
        surface = _fitted(points, centres[:count], terms, residuals, whitener, kind)
        if surface.log_evidence < tuning.TRIAL_LOG_EVIDENCE:
            return None
    return surface if surface.log_evidence >= kind.log_evidence else None


def _fitted(
    points: Floats,
    centres: Floats,
    terms: Floats,
    residuals: LevelResiduals,
    whitener: Whitener,
    kind: tuning.SurfaceKind,
) -> Surface:
    """The surface with bumps at these `centres`."""
    count = len(centres)
    maps = np.zeros((len(points), count + len(terms) + 1), np.float32)
    for start in range(0, len(points), BLOCK):
        maps[start : start + BLOCK, :count] = _bumps(points[start : start + BLOCK], centres)
    maps[:, count:-1] = terms.T
    products, (largest, dipole) = level_products(maps, 1, residuals, whitener)
    # Nyström's approximation: these combinations of the bumps have independent priors of one size.
    variances, shapes = np.linalg.eigh(_bumps(centres, centres).astype(float))
    kept = variances > 1e-4 * variances[-1]
    modes = shapes[:, kept] / np.sqrt(variances[kept])

    def diagonalised(products: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The terms' own step; and the modes that are independent of them, their information and pull."""
        own = products[count:-1, count:-1] + np.eye(len(terms))
        basis = np.vstack([modes, -np.linalg.solve(own, products[count:-1, :count] @ modes)])
        information, rotation = np.linalg.eigh(basis.T @ products[:-1, :-1] @ basis)
        step = np.append(np.zeros(count), np.linalg.solve(own, products[-1, count:-1]))
        return step, basis @ rotation, information.clip(min=0), products[-1, :-1] @ basis @ rotation

    def log_evidences(information: Floats, pull: Floats) -> Floats:
        precisions = information + tuning.SURFACE_SIZES[:, None] ** -2
        return (
            np.sum(pull**2 / precisions - np.log(precisions * tuning.SURFACE_SIZES[:, None] ** 2), axis=1) / 2
        )

    step, basis, information, pull = diagonalised(products)
    evidences = log_evidences(information, pull)
    size = softmax(evidences) @ tuning.SURFACE_SIZES
    if kind.smoothing:
        # A spectrum that was measured from the map holds whatever the terms leave on the largest scales, and
        # would excuse it as cosmic variance. It has set the surface's size, but does not weight the fit.
        flat, inflation = whitener.flattening @ largest, max(residuals.level_roots[-1] ** -2, 1)
        products += flat.T @ flat - largest.T @ largest + (np.sqrt(inflation) - 1) * dipole.T @ dipole
        step, basis, information, pull = diagonalised(products)
        evidences = log_evidences(information, pull)
    precision = information + size**-2
    mean, spread = step + basis @ (pull / precision), basis / np.sqrt(precision)
    return Surface(points, centres, terms, mean, spread, float(logsumexp(evidences, b=1 / len(evidences))))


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
