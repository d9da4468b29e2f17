"""The last rounds of a large map's fit, which evaluate the cells' terms on every pixel.

Each term becomes its mean over a cell's pixels, and the differences within the cells add to the likelihood.
Where those contradict the cells, as when a template's finest structure is noise, *fine terms* act within the
cells alone.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import chdtri

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.averaging import TermLikelihood, TermPosterior
from hybrid_mpi.methods.flexible.design import INDEX, Design
from hybrid_mpi.methods.flexible.priors import Prior
from hybrid_mpi.methods.flexible.residuals import MapResiduals
from hybrid_mpi.methods.flexible.resolution import Refinement
from hybrid_mpi.methods.flexible.terms import TermLibrary
from hybrid_mpi.methods.flexible.within_cells import CellRegression, Run, Scores

MAPS = ("columns", "additive_lines", "offsets", "parted")  # those of a Design
SLOPE_RUNS = 32  # of cells; they are enough for one number
NEGLIGIBLE = 2e-4  # the amplitude of a term that is left as it is on the cells


class PixelPass:
    """One pass over the pixels, about a fit's `amplitudes` and `chances`, and the fine terms of the `last`.

    Its columns are the design's terms, and then the offsets of the forms. A fine term is a sum of columns.
    `design` has the cells' means of the columns.
    """

    def __init__(
        self,
        regression: CellRegression,
        library: TermLibrary,
        design: Design,
        amplitudes: Floats,
        chances: Floats,
        last: "FineTerms | None",
    ) -> None:
        self.regression, self.library = regression, library
        self.names = [*design.terms, *range(len(chances))]
        self.amplitudes, self.chances = amplitudes, chances
        self.fine = np.array([last.by_name.get(name, 0.0) if last else 0.0 for name in self.names])
        averaged: dict[str, Any] = {name: np.copy(getattr(design, name)) for name in MAPS}

        jensen = self._jensen = np.zeros(design.columns.shape[1], np.float32)

        def model(run: Run) -> tuple[Floats, Floats]:
            own = design.expansion.design(library.at(regression.cells.templates(run)))
            for name, whole in averaged.items():
                whole[..., run.cells] = run.means(getattr(own, name))
            logarithms = _with_fine(own.logarithms(amplitudes, chances), amplitudes, self.fine, own)
            jensen[run.cells] = _jensen(run, logarithms[0])
            return logarithms, np.vstack([own.columns, own.offsets[:, 0]])

        cells, response = regression.cells, np.exp(_limited(design.logarithms(amplitudes, chances)[0]))
        found = regression.scores(cells.uneven, model, cells.grid.footprint.mean(response))
        self.scores = replace(found, pull=found.pull + found.gram @ self.fine)  # as if without fine terms
        smoothings = [term[0][1] < 0 for term in design.terms]
        averaged["columns"][smoothings] = design.columns[smoothings]
        averaged["offsets"][:, 0] += jensen
        self.design = replace(design, **averaged)
        ridged = found.gram + np.eye(len(found.pull))
        self._misfit = (
            found.pull @ np.linalg.solve(ridged, found.pull) - len(found.pull)
        ) / cells.grid.fine.size

    def added_to(self, residuals: MapResiduals, logarithms: Floats) -> MapResiduals:
        """The cells' `residuals` under the (total, additive) `logarithms`, with what the pixels tell.

        They get no contrast within the cells if this pass's fit missed so much of the response that the rest
        would pass for roughness.
        """
        unevenness, within = 2 * self._jensen.clip(min=0), None
        if self._misfit <= tuning.MOST_MISFIT:
            added = self.design.logarithms(self.amplitudes, self.chances)[1] - logarithms[1]
            within = self.regression.contrast(added, unevenness)
        return replace(residuals, within=within, unevenness=unevenness)

    def step_to(self, amplitudes: Floats, chances: Floats) -> Floats:
        """The change, by column, from this pass's fit to one with these total `amplitudes`."""
        return np.concatenate([amplitudes - self.amplitudes[0], chances - self.chances])


class FineTerms:
    """The fine terms that a pass `seen` asks for, whichever terms act in the cells' `likelihood`."""

    def __init__(self, seen: PixelPass, likelihood: TermLikelihood, prior: Prior) -> None:
        self.seen, self.by_name, found = seen, dict[object, float](), seen.scores
        # The level that the likelihood describes holds a share of the additive amplitudes.
        level, size = likelihood.mixing[0] @ seen.amplitudes, len(seen.design.terms)
        precision = likelihood.grams[0] + np.diag((prior.typical[prior.families] * prior.sizes) ** -2.0)
        step = np.linalg.solve(precision, seen.chances @ likelihood.pulls[:, 0] - likelihood.grams[0] @ level)
        spread = np.pad(np.linalg.inv(np.linalg.cholesky(precision)), [(0, 0), (0, len(found.pull) - size)])
        owners, offered = _on_offer(seen)
        self._chosen = _standing_out(found, found.pull - step @ found.gram[:size], spread, offered)
        self._shapes = shapes = offered[self._chosen]
        self._covariance = np.linalg.inv(shapes @ found.gram @ shapes.T + np.eye(len(shapes)))
        self.templates = [index for k in self._chosen for index in owners[k] if index != INDEX]

        blind = np.eye(len(found.pull)) - found.gram @ shapes.T @ self._covariance @ shapes
        gram, pull = blind @ found.gram, blind @ found.pull
        idle = np.array([seen.step_to(seen.amplitudes[0] - level, x) for x in np.eye(len(seen.chances))])
        grams, pulls = likelihood.grams.copy(), likelihood.pulls.copy()
        grams[0] += (gram + gram.T)[:size, :size] / 2
        pulls[:, 0] += (pull - idle @ gram)[:, :size]
        constants = likelihood.constants + np.sum(idle * (pull - idle @ gram / 2), axis=1)
        # That of the cells times that of the pixels, whatever the amplitudes of the fine terms.
        self.likelihood = replace(likelihood, grams=grams, pulls=pulls, constants=constants)

    def _amplitudes(self, posterior: TermPosterior) -> Floats:
        found, step = self.seen.scores, self.seen.step_to(posterior.mean[0], posterior.forms)
        return self._covariance @ self._shapes @ (found.pull - found.gram @ step)

    def settle(self, posterior: TermPosterior) -> bool:
        """Take the amplitudes that go with this fit, and say whether another pass would add nothing."""
        seen, fine = self.seen, self._amplitudes(posterior) @ self._shapes
        self.by_name = dict(zip(seen.names, fine, strict=True))
        step = seen.step_to(posterior.mean[0], posterior.forms) + fine - seen.fine
        whole = np.concatenate([posterior.mean[0], posterior.forms]) + fine
        allowed = tuning.PIXELS_SETTLED + tuning.SMALL_STEP**2 * whole @ seen.scores.gram @ whole
        return bool(step @ seen.scores.gram @ step < allowed)

    def lines(self, posterior: TermPosterior) -> tuple[Floats, Floats]:
        """What the fine terms add to each template's slope, and the error of that."""
        shapes = self._shapes[:, : len(self.seen.library.templates)]
        return self._amplitudes(posterior) @ shapes, np.sqrt(
            np.sum(self._covariance @ shapes * shapes, axis=0)
        )

    def on_pixels(self, posterior: TermPosterior, rows: int) -> tuple[Floats, Floats, Floats]:
        """The fit's `within`, `on_cells` and `jensen`, as in a Refinement, for so many of the logarithms."""
        seen, cells, library = self.seen, self.seen.regression.cells, self.seen.library
        expansion, size = seen.design.expansion, len(seen.design.terms)
        fine = self._amplitudes(posterior) @ self._shapes[:, :size]
        # Most of the terms on offer are all but idle, and need not be evaluated.
        kept, first = np.ones(size, bool), len(library.templates)
        extras = slice(first, first + len(expansion.extras))
        kept[extras] = abs(np.vstack([posterior.mean, fine])[:, extras]).max(axis=0) > NEGLIGIBLE
        expansion = replace(expansion, extras=list(compress(expansion.extras, kept[extras])))
        fit, fine = (posterior.mean[:, kept], posterior.forms), fine[kept]
        on_cells = expansion.design(library.at(library.templates)).logarithms(*fit)
        within, jensen = np.zeros((rows, cells.grid.fine.size), np.float32), np.zeros(on_cells.shape[1])
        for run in cells.runs(cells.uneven):
            design = expansion.design(library.at(cells.templates(run)))
            own = design.logarithms(*fit)[:rows]
            on_cells[:rows, run.cells] = run.means(own)
            own = _with_fine(own, posterior.mean, fine, design)
            jensen[run.cells], within[:, run.pixels] = _jensen(run, own[0]), own - run.spread(run.means(own))
        on_cells[0] += jensen
        return within, on_cells, jensen


def refinement(
    regression: CellRegression,
    fine: FineTerms | None,
    posterior: TermPosterior,
    logarithms: Floats,
    beta: Floats,
) -> Refinement:
    """Carry the final fit to the pixels. `logarithms` are the cells', and `beta` the templates' slopes."""
    cells, grid = regression.cells, regression.cells.grid
    within, on_cells, jensen = (
        fine.on_pixels(posterior, 1 + logarithms[1].any())
        if fine
        else (np.empty((0, grid.fine.size), np.float32), 0 * logarithms, 0 * logarithms[0])
    )
    # The rest need not slope across the cells: its templates may be as coarse as they are.
    grid.add_interpolated(change := np.zeros(grid.fine.size, np.float32), 0, logarithms[0] - on_cells[0])

    def model(run: Run) -> tuple[Floats, Floats]:
        own = np.zeros((2, len(run.pixels)), np.float32)
        own[: len(within)] = within.take(run.pixels, axis=1)
        return own, change[None, run.pixels]

    found = regression.scores(cells.everywhere[:: 1 + len(cells.everywhere) // SLOPE_RUNS], model)
    slope = float(np.clip(found.pull[0] / max(found.gram[0, 0], 1e-300), 0, 1))
    return Refinement(grid, within, on_cells, jensen, slope, cells.product_mean(beta))


def _limited(logarithms: Floats) -> Floats:
    return logarithms.clip(-tuning.FINE_LIMIT, tuning.FINE_LIMIT).astype(np.float32)


def _with_fine(logarithms: Floats, amplitudes: Floats, fine: Floats, design: Design) -> Floats:
    """Add the `fine` terms, which are additive by the same share as the fit's `amplitudes`."""
    if fine.any():
        total, added = amplitudes
        shares = [1, np.clip(total @ added / max(total @ total, 1e-300), 0, 1)]
        logarithms = logarithms + np.outer(
            shares[: len(logarithms)], fine[: len(design.terms)].astype(np.float32) @ design.columns
        )
    return _limited(logarithms)


def _jensen(run: Run, logarithm: Floats) -> Floats:
    response, mean = run.means(np.array([np.exp(logarithm), logarithm]))
    return np.log(response) - mean


def _on_offer(seen: PixelPass) -> tuple[list[list[int]], Floats]:
    """The templates of each fine term, and the terms as (term, column).

    They are the design's own terms, and all that the fit has of one template or of the link.
    """
    owners = [[index for index, _ in term] for term in seen.design.terms]
    parts = np.zeros((len(seen.library.templates) + 1, len(seen.names)))
    for column, templates in enumerate(owners):
        parts[templates, column] = seen.amplitudes[0, column]
    parts /= np.linalg.norm(parts, axis=1, keepdims=True).clip(min=1e-300)
    offered = np.vstack([np.eye(len(owners), len(seen.names)), parts])
    return [*owners, *([index] for index in range(len(parts) - 1)), [INDEX]], offered


def _standing_out(found: Scores, pull: Floats, spread: Floats, offered: Floats) -> list[int]:
    """Choose, one by one, those of the terms `offered` that the cells' own uncertainty cannot explain.

    That uncertainty is standard normal numbers times `spread`.
    """
    least, chosen = chdtri(1, tuning.FINE_CHANCE / len(offered)), list[int]()
    while True:
        free = np.vstack([spread, offered[chosen]])
        mixed = free @ found.gram
        probes = offered - np.linalg.solve(mixed @ free.T + np.eye(len(free)), mixed @ offered.T).T @ free
        variances = np.sum(probes @ found.gram * offered, axis=1)
        squares = (probes @ pull) ** 2 / variances.clip(min=1e-6)
        squares[chosen] = 0
        if not squares.max() > least:
            return chosen
        chosen.append(int(squares.argmax()))
