"""Weaverdyck & Huterer's elastic net: a penalised fit of all templates, cross-validated by sky patch."""

import warnings

import numpy as np

from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.peers.cross_validation import PatchOptions, patch_folds
from hybrid_mpi.methods.peers.floor import floored
from hybrid_mpi.sky.observation import Observation

L1_RATIOS = (0.01, 0.1, 0.5, 1.0)  # from nearly ridge to lasso
PENALTIES = 30
PENALTY_RANGE = 1e-4
MAX_SWEEPS = 10_000


class Enet(Method):
    Options = PatchOptions
    slow_imports = ("sklearn.linear_model",)

    def __init__(self, context: Context, options: PatchOptions) -> None:
        super().__init__(context, options)
        self.fold = patch_folds(context.footprint, options.folds, options.patch_area)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        # Imported here because listing the methods imports this module, and scikit-learn takes a second.
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import ElasticNetCV
        from sklearn.model_selection import PredefinedSplit

        footprint, templates = self.context.footprint, self.context.templates
        table = np.vstack([templates, footprint.centre(observation.density)]) * np.sqrt(footprint.coverage)
        # A fold's triangular factor has the same sums of squares as its pixels, in a few rows.
        blocks = [np.linalg.qr(table[:, self.fold == k].T, mode="r") for k in range(self.options.folds)]
        fold = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        areas = (np.bincount(self.fold, footprint.coverage) / np.bincount(fold))[fold]
        rows = np.vstack(blocks) / np.sqrt(areas)[:, None]
        model = ElasticNetCV(
            l1_ratio=L1_RATIOS,
            alphas=PENALTIES,
            eps=PENALTY_RANGE,
            fit_intercept=False,
            max_iter=MAX_SWEEPS,
            cv=PredefinedSplit(fold),
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # flagged below
            model.fit(rows[:, :-1], rows[:, -1], sample_weight=areas)
        zeta = model.coef_
        beta = zeta / footprint.mean(observation.density)
        divisor, flags = floored(1 + beta @ templates)
        if model.n_iter_ >= MAX_SWEEPS:
            flags |= Flag.NOT_CONVERGED
        return Correction(
            divisor, np.zeros_like(divisor), active=zeta != 0, zeta=zeta, beta=beta, flags=flags
        )


METHOD = Enet
