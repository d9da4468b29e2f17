"""A random forest as in regressis: each patch's density is predicted by trees that never saw the patch."""

import numpy as np
from pydantic import Field

from hybrid_mpi.methods.base import Correction
from hybrid_mpi.methods.peers.floor import floored
from hybrid_mpi.methods.peers.folds import FoldedMethod, PatchOptions
from hybrid_mpi.sky.observation import Observation

MIN_SAMPLE = 1500  # pixels a tree, or a small map's trees could not split at all


class ForestOptions(PatchOptions):
    """regressis has 200 trees, leaves of 20 and a fraction of 1: minutes a map at Nside 128."""

    trees: int = Field(default=40, ge=1, le=10_000)
    min_leaf: int = Field(default=50, ge=1)
    sample_fraction: float = Field(default=0.1, gt=0, le=1)


class Forest(FoldedMethod):
    Options = ForestOptions
    options: ForestOptions

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        # Imported here because listing the methods imports this module, and scikit-learn takes a second.
        from sklearn.ensemble import RandomForestRegressor

        footprint, options = self.context.footprint, self.options
        features = self.context.templates.T.astype(np.float32)
        predicted = np.empty_like(observation.density)
        for fold in range(options.folds):
            train, held_out = np.flatnonzero(self.fold != fold), self.fold == fold
            forest = RandomForestRegressor(
                options.trees,
                min_samples_leaf=options.min_leaf,
                max_samples=max(round(options.sample_fraction * len(train)), min(MIN_SAMPLE, len(train))),
                random_state=rng.integers(2**32),
            )
            forest.fit(features[train], observation.density[train], sample_weight=footprint.coverage[train])
            predicted[held_out] = forest.predict(features[held_out])
        divisor, flags = floored(predicted / footprint.mean(predicted))
        return Correction(divisor, np.zeros_like(divisor), flags=flags)


METHOD = Forest
