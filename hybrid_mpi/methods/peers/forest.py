"""A random forest as in regressis: each patch's density is predicted by trees that never saw the patch."""

from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.resources import Demand
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.peers.cross_validation import Learner, PatchOptions, Region

MIN_SAMPLE = 1500  # pixels a tree, or a small map's trees could not split at all
REGRESSIS = {"trees": 200, "min_leaf": 20, "sample_fraction": 1.0, "min_coverage": 0.9}


class ForestOptions(PatchOptions):
    """The defaults take seconds a map at Nside 128, and `setup = "regressis"` takes minutes."""

    setup: Literal["regressis"] | None = None
    """`"regressis"` takes that package's settings: 200 trees, leaves of 20, all pixels with a coverage over
    0.9, and weights of 1/√density."""
    trees: int = Field(default=40, ge=1, le=10_000)
    """The number of trees for each fold."""
    min_leaf: int = Field(default=50, ge=1)
    """The fewest pixels in a leaf."""
    sample_fraction: float = Field(default=0.1, gt=0, le=1)
    """The share of the training pixels that each tree draws, but at least 1,500 pixels."""
    min_coverage: float | None = Field(default=None, ge=0, lt=1)
    """Only pixels with more coverage are trained on."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in_the_setup(cls, table: Any) -> Any:
        return REGRESSIS | table if isinstance(table, dict) and table.get("setup") == "regressis" else table


class Forest(Learner):
    Options = ForestOptions
    options: ForestOptions
    slow_imports = ("sklearn.ensemble",)

    def __init__(self, context: Context, options: ForestOptions) -> None:
        super().__init__(context, options)
        if any(len(set(region.fold[self._well_covered(region)])) < 2 for region in self.regions):
            raise InputError(
                f"forest.min_coverage = {options.min_coverage} leaves too few pixels to train on; lower it."
            )

    def demand(self, options: ForestOptions, active: int) -> Demand:
        training = np.array([region.footprint.size for region in self.regions]) * (1 - 1 / options.folds)
        samples = np.maximum(options.sample_fraction * training, np.minimum(MIN_SAMPLE, training))
        nodes = 1 + samples / options.min_leaf
        tree = 2e-3 + 4.5e-8 * len(self.context.templates) * samples * np.log2(nodes)
        return Demand(options.folds * options.trees * tree.sum(), options.trees * 72 * nodes.max())

    def predict(
        self, region: Region, features: np.ndarray, density: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Flag]:
        # Imported here because listing the methods imports this module, and scikit-learn takes a second.
        from sklearn.ensemble import RandomForestRegressor

        options = self.options
        usable, weights = self._well_covered(region), region.footprint.coverage
        if options.setup == "regressis":
            usable &= density > 0
            weights = 1 / np.sqrt(np.where(usable, density, 1))
        predicted = np.empty_like(density)
        for fold in range(options.folds):
            train, held_out = np.flatnonzero(usable & (region.fold != fold)), region.fold == fold
            forest = RandomForestRegressor(
                options.trees,
                min_samples_leaf=options.min_leaf,
                max_samples=max(round(options.sample_fraction * len(train)), min(MIN_SAMPLE, len(train))),
                random_state=rng.integers(2**32),
            )
            forest.fit(features[train], density[train], sample_weight=weights[train])
            predicted[held_out] = forest.predict(features[held_out])
        return predicted, Flag.NONE

    def _well_covered(self, region: Region) -> Booleans:
        return region.footprint.coverage > (self.options.min_coverage or 0)


METHOD = Forest
